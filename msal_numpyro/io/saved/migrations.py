"""Bring the record of a fit that an earlier release saved up to the current format."""

import os
from argparse import ArgumentParser
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msal_numpyro.data.frame_labels import to_bytes
from msal_numpyro.errors.problems import Cause, Problem
from msal_numpyro.model.learned_prior import LearnedPrior
from msal_numpyro.model.parameters import hyper_among
from msal_numpyro.model.prior import Prior
from msal_numpyro.model.variant import variant_named
from msal_numpyro.posterior import prediction
from msal_numpyro.posterior.criteria import pointwise
from msal_numpyro.posterior.record import Fit
from msal_numpyro.runtime.files import path_from

# A row's log-likelihood is worked out again to within this, whatever its rounding or censoring.
_LOG_LIKELIHOOD_ERROR = 0.1
# Format 2 warned of a prior that supplied more than this share of a sigma.
_LARGE_PRIOR_SHARE = 0.25
# Format 5 doubled the score of a row that had half of an axis. This ratio does nearly that.
_SIGNAL_TO_NOISE = 10.0
_LOST_TRANSFORM = (
    "This fit was saved after an extend() that lost its transform, a fault of earlier releases. "
)
_MENDED = (
    "Its labels were wrong, and have been worked out again from its draws. Save it again, and "
    "replace anything that was made from the old labels."
)
_SPOILED = (
    "It was then extended again on the wrong scale, so its draws, labels and tables are wrong and "
    "cannot be mended. Fit the table again."
)


def upgrade(record: dict[str, Any], groups: dict[str, dict[str, np.ndarray]], version: int) -> None:
    """Add to a file's JSON record and its arrays whatever the formats after `version` brought."""
    if version < 2:  # There was only one family.
        record["settings"] = {"family": "sal"} | record["settings"]
        if record["named"]:
            columns = to_bytes(pd.Index(record["feature_names"]))
            groups["estimates"].setdefault("column_labels", columns)
    if version < 3:  # Problems and close candidates were saved only as text.
        record["diagnostics"]["problems"] = _problems(record["diagnostics"])
        table = record["selection"] or {"index": [], "data": []}
        record["as_good"] = [
            key
            for key, (*_, note) in zip(table["index"], table["data"], strict=True)
            if note.endswith("as good")
        ]
    # Formats 4 and 5 only added fields, whose absence means that the fit has none of them.
    if version < 6:
        _with_settings(record, groups["estimates"])
        _with_present_codes(record["diagnostics"])
        _with_merging(record, groups)
        if source := record.get("source"):
            source["relations"] = []
            if (axes := groups["source"].get("axes")) is not None:
                groups["source"]["signal_to_noise"] = np.full(axes.shape[1], _SIGNAL_TO_NOISE)
        if command := record["settings"].get("command"):
            _with_relative_paths(command)


def prior_of(fit: Fit) -> Prior | LearnedPrior | None:
    """Return the prior under which a fit goes on. Format 2 only summarised a learned one."""
    return fit.learned_prior or (None if hyper_among(fit.sites) else fit.prior)


def _with_relative_paths(command: dict[str, Any]) -> None:
    """Format 5 has the command's working directory, and the paths as they were typed there."""
    parser = ArgumentParser(allow_abbrev=False)
    for flag in ("--out", "--conditions", "--panel", "--pairs"):
        parser.add_argument(flag)
    typed = vars(parser.parse_known_args(command["words"])[0])
    directory = command.pop("directory")
    out = Path(directory, os.path.expanduser(typed.pop("out") or "msal-clusters"))

    def relative(path: str) -> str:
        return path if path == "-" else path_from(out, Path(directory, os.path.expanduser(path)))

    command.update(files=list(map(relative, command["files"])), pairs=typed.pop("pairs"))
    command.update(sheets={name: relative(x) for name, x in typed.items() if x}, within=None)


def _with_present_codes(diagnostics: dict[str, Any]) -> None:
    """A problem that no longer arises keeps its message, under the nearest code."""
    for problem, text in zip(diagnostics["problems"], diagnostics["messages"], strict=True):
        if problem["code"] == "sigma_hidden_by_skewness":
            problem.update(code="large_prior_share", fields={"text": text})
        if problem["code"] in ("misaligned_index", "lost_transform"):
            problem["fields"]["text"] = text


def _with_merging(record: dict[str, Any], groups: dict[str, dict[str, np.ndarray]]) -> None:
    """Restate how any clusters were merged and named."""
    if clusters := record.get("clusters"):
        names = clusters.setdefault("names", None)
        clusters["merging"] = {name: clusters[name] for name in ("n_clusters", "method")}
        clusters["merging"]["is_pooled"] = bool(clusters.get("shallow"))
        clusters["naming"] = None
        # Renamed clusters were saved under their new names alone.
        if clusters.get("is_named"):
            clusters["naming"] = {"target": list(range(len(names))), "names": names}
        if "consensus" in record:
            _with_ballots(record, groups["consensus"])
            groups["posterior"].pop("group_concentration", None)  # These were all 1.


def _with_settings(record: dict[str, Any], estimates: dict[str, np.ndarray]) -> None:
    """Add what some earlier formats lack, or kept elsewhere."""
    settings = record["settings"]
    n_free = variant_named(settings).count_free(*estimates["mu"].shape)
    record["criteria"].setdefault("n_parameters", settings.get("n_parameters", n_free))
    # Repeated rows may have been blurred, and a fit with counts did not store their intervals.
    settings.setdefault("rounding", "auto" if {"resolution", "counts"} & set(estimates) else None)
    # Steps are now found by another rule, and `extend` must go on with those of the old draws.
    if any(steps := record["diagnostics"]["rounding"]):
        settings["rounding"] = steps
    if column := settings.get("reading", {}).get("groups"):
        settings.setdefault("group_column", column)
    # A column had its limits by row if it has censored cells on a side with no constant limit.
    sides = estimates.get("censored", np.zeros((0, len(record["feature_names"]))))
    for name, column in zip(record["feature_names"], sides.T, strict=True):
        constant = settings.get("limits", {}).get(name, [None, None])
        by_row = (
            end is None and side in column for end, side in zip(constant, (-1, 1), strict=True)
        )
        if any(by_row) and name not in settings.get("limits_by_row", ()):
            settings.setdefault("limits_by_row", []).append(name)


def _with_ballots(record: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Restate a consensus in which each cluster of a run voted for one cluster."""
    choices = record["consensus"]["choices"]
    del choices["n_smoothed"]
    for name in ("regularisation", "common_unit"):
        record["clusters"]["merging"][name] = choices.pop(name)
    ballots = []
    for run in record["consensus"]["runs"]:
        run["size"] = run["draws"]  # The number of components was saved under this key.
        ballot = np.zeros((run["size"], len(arrays["cluster_stability"])))
        for members, cluster in zip(run["members"], run["cluster_of"], strict=True):
            ballot[members, cluster] = run["weight"]
        ballots.append(ballot)
    arrays["ballots"] = np.vstack(ballots)
    arrays["sample_weights"] = np.ones(len(arrays["sample"]))


def with_its_transform(fit: Fit) -> Fit:
    """Mend a fit with groups that `extend` labelled without its transform, and warn of it.

    In format 4, `extend` dropped the transform of such a fit once it had made its draws. Any other
    fit is returned as it is.
    """
    if not all(fit.settings.get(name) for name in ("groups", "transform", "extensions")):
        return fit
    rows = fit.modelled
    memberships = prediction.memberships(fit.ensemble, rows)
    if np.allclose(memberships, fit.memberships, atol=1e-3):
        return fit
    # One such extension drew on the right scale. A second one did not, and then the saved
    # log-likelihood is that of the untransformed rows.
    terms = pointwise(fit.params, rows)[:, 0] + fit.table.transform.log_jacobian(fit.table.rows)
    error = abs(rows.fitted_copies @ terms - fit.criteria.log_likelihood) / fit.table.total_rows
    is_mended = bool(error < _LOG_LIKELIHOOD_ERROR)
    text = _LOST_TRANSFORM + (_MENDED if is_mended else _SPOILED)
    problem = Problem("lost_transform", {"mended": is_mended, "text": text})
    problem.warn()
    problems = [one for one in fit.diagnostics.problems if one.code != "cluster_in_one_group"]
    problems += [] if is_mended else [problem]
    diagnostics = replace(fit.diagnostics, problems=tuple(problems))
    return replace(fit, diagnostics=diagnostics, stated_memberships=memberships)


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
