"""What the name of a cytometer's channel says about it."""

import re
from collections.abc import Sequence

# Clocks and event counters go by these names. LSW and MSW are the two halves of a long clock.
BOOKKEEPING = re.compile(
    r"((computed|elapsed|acquisition) )?time\W*([lm]sw|stamp|[0-9]|m?s|sec|\(.*\))?|t[lm]sw"
    r"|hdr-(t|v|ce|se)|event\W*(|count|id|no|num\w*)|index",
    re.IGNORECASE,
)
# Sony calls side scatter back scatter. A pulse's area, height or width may follow with no hyphen,
# but any other letter makes it a marker, such as FSCN1.
SCATTER = re.compile(
    r"(?<![a-z])[bv]?[fsb]sc([ahw]|lin|log|int|peak|tof|area|height|width)?(?![a-z])"
    r"|^[fs]s(?![a-z])|scatter",
    re.IGNORECASE,
)
# A mass cytometer's detector is named as Nd145Di, or as CD4(Nd145)Dd.
_METAL = re.compile(r"([A-Z][a-z]?[0-9]{2,3}|.*\([A-Z][a-z]?[0-9]{2,3}\))D[di]")
# These describe an event's pulse, or tell cells from beads, debris, dead cells and other samples.
_CONTROL = re.compile(
    r"(event|cell)length|center|offset|width|residual|amplitude|mahalanobisdist|ld|empty|blank"
    r"|(((ds)?dna|iridium|intercalator|beads?|dist|eq|bc|barcodes?|bckg|background|viability"
    r"|live|dead|cisplatin)[0-9]*)+"
)
_ISOTOPE = re.compile(r"[0-9]{2,3}[A-Z][a-z]?|[A-Z][a-z]?[0-9]{2,3}(D[di])?")


def scatter_columns(names: Sequence[str]) -> list[bool]:
    """Return whether each column of any table is a cytometer's scatter. A lone ss_total is not."""
    found = [bool(SCATTER.search(name)) for name in names]
    is_plain = any(re.match(r"[FS]SC\b", name) for name in names)
    return found if is_plain or sum(found) > 1 else [False] * len(names)


def controls_of_mass_cytometer(detectors: list[str], markers: list[str]) -> list[bool]:
    """Return whether each channel serves to check a mass cytometer's events, and has no marker."""
    is_metal = [bool(_METAL.fullmatch(detector)) for detector in detectors]
    if 2 * sum(is_metal) < len(detectors):
        return [False] * len(detectors)
    is_unused = [_is_isotope(*pair) for pair in zip(detectors, markers, strict=True)]
    # A file may name no markers at all.
    are_named = any(metal and not unused for metal, unused in zip(is_metal, is_unused, strict=True))
    return [
        _is_control(marker or detector, detector) or (are_named and unused)
        for detector, marker, unused in zip(detectors, markers, is_unused, strict=True)
    ]


def _is_control(name: str, detector: str) -> bool:
    """Return whether a name has only such words, beside its isotope. B220_EQ has a marker too."""
    masses = re.findall("[0-9]+", detector)
    words = [
        word
        for word in re.findall("[A-Za-z0-9]+", name)
        if not (_ISOTOPE.fullmatch(word) and re.sub("[^0-9]", "", word) in masses)
    ]
    return bool(_CONTROL.fullmatch("".join(words).lower()))


def _is_isotope(detector: str, marker: str) -> bool:
    """Return whether a metal's marker is blank or only its isotope, such as 140Ce for Ce140Di."""
    found = re.fullmatch("([A-Z][a-z]?)([0-9]+)D[di]", detector)
    return bool(found and marker in ("", detector, found[1] + found[2], found[2] + found[1]))
