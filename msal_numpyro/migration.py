"""Bring the record of a fit that an earlier release saved up to the current format."""

from typing import Any

from msal_numpyro.problems import Cause

# Format 2 warned of a prior that supplied more than this share of a sigma.
_LARGE_PRIOR_SHARE = 0.25


def upgraded(record: dict[str, Any], version: int) -> dict[str, Any]:
    """Add to a file's JSON record whatever the formats after its `version` brought."""
    if version < 2:  # There was only one family.
        record["settings"] = {"family": "sal"} | record["settings"]
    if version < 3:  # Problems and close candidates were saved only as text.
        record["diagnostics"]["problems"] = _problems(record["diagnostics"])
        table = record["selection"] or {"index": [], "data": []}
        record["as_good"] = [
            key
            for key, (*_, note) in zip(table["index"], table["data"], strict=True)
            if note.endswith("as good")
        ]
    return record


def _problems(diagnostics: dict[str, Any]) -> list[dict[str, object]]:
    """Work out the code of each saved message from the other diagnostics.

    The messages about the data came first. The others followed in the order of `present` below,
    and the cause of non-convergence was last.
    """
    cause = diagnostics["cause"] and Cause(diagnostics["cause"])
    has_extra_component = cause in (Cause.EMPTY_COMPONENT, Cause.REDUNDANT_COMPONENT)
    prior_share = max(diagnostics.get("prior_shares", ()), default=0)
    present = {
        "rival_mode": diagnostics["rival_mode"],
        "large_prior_share": prior_share > _LARGE_PRIOR_SHARE and not has_extra_component,
        "at_singularity": diagnostics["at_pole"],
    }
    codes = [code for code, found in present.items() if found]
    if cause:
        codes.append(cause.code)
    codes = ["data"] * (len(diagnostics["messages"]) - len(codes)) + codes
    return [
        {"code": code, "fields": {"text": text}}
        for code, text in zip(codes, diagnostics["messages"], strict=True)
    ]
