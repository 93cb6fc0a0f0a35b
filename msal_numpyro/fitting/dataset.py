"""The user's table, checked, with what every candidate model needs to know of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msal_numpyro.fitting import gathering
from msal_numpyro.fitting.gathering import Overview
from msal_numpyro.fitting.intake import OF_TABLE, Intake, read_input
from msal_numpyro.fitting.options import Options
from msal_numpyro.model.prior import within_spread
from msal_numpyro.model.variants.scales import WITH_FEWER_ROWS
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.problems import Problem
from msal_numpyro.runtime.hosts import Peers
from msal_numpyro.tables import censoring, checks, rounding, ties
from msal_numpyro.tables.frame_labels import FrameLabels
from msal_numpyro.tables.observed import Observed
from msal_numpyro.tables.scales import SUBSAMPLE_ROWS, centre_and_scale
from msal_numpyro.tables.table import Table
from msal_numpyro.tables.transforms import Transform

# Repeated rows are blurred over a width that suits a column's typical values. On a transformed
# scale it would swamp the small ones, so there it is limited to this, which under logs is 10%.
_MAX_TRANSFORMED_BLUR = 0.1


@dataclass(frozen=True)
class Dataset:
    """A checked table. The `known` of its rows indexes `whole.classes`.

    `given` and `rounding` are in the user's units, and the rest on the transformed scale, if any.

    Attributes:
        given: this host's rows as they were given.
        own: those that are fitted, each repeated as often as `counts` says.
        sample: a subsample of all hosts' rows, of bounded size.
        whole: a summary of all hosts' rows.
        names: the columns' names.
        named: whether those are the user's, and not made up.
        frame_labels: a frame's index and columns.
        settings: what a result must keep in order to treat new rows alike, or to be extended.
        centre, scale: what standardises each column, of shape (p,).
        log_jacobian: what takes the log-likelihood from the transformed scale to the user's.
        rounding: each column's resolution, or 0 where it is exact.
        repeated_rows: the number of repeated rows, if rounding does not explain them.
        problems: what to warn of.
    """

    given: Observed
    own: Observed
    sample: Observed
    whole: Overview
    names: tuple[str, ...]
    named: bool
    frame_labels: FrameLabels
    settings: dict[str, Any]
    centre: np.ndarray
    scale: np.ndarray
    log_jacobian: float
    rounding: tuple[float, ...]
    repeated_rows: int
    problems: tuple[Problem, ...]

    @property
    def n_groups(self) -> int:
        """The number of groups with weights of their own, or 0 if the rows have no groups."""
        return len(self.settings.get("groups", ()))

    def check_rows_for(self, n_components: int, correlated: bool) -> None:
        """Refuse a model that has too few rows."""
        checks.check_row_count(self.whole.num_rows, n_components)
        if correlated:
            checks.check_more_rows_than_columns(
                self.whole.num_rows, len(self.names), WITH_FEWER_ROWS
            )


def prepare(data: object, options: Options, peers: Peers) -> Dataset:
    """Check the table and what goes with it, and find its scales and its rounding."""
    with peers.together():
        intake = read_input(data, options, peers.count > 1)
    peers.require_same(
        "columns and limits, and labels in all or none",
        [intake.table.names, [options.labels is None, options.limits is None], intake.settings],
    )
    return _surveyed(intake, options, peers)


def restore(result: Fitted, options: Options) -> Dataset:
    """Return the table of a finished fit, as `prepare` gave it to that fit."""
    rows = result._observed._replace(resolution=None)
    table = Table(rows.x, result.feature_names, result._named, result._frame_labels)
    # In a result, `known` indexes all the components. Here it must index only the known classes.
    is_known = result._known_components
    if rows.known is not None:
        rows = rows._replace(known=np.append(np.cumsum(is_known) - 1, -1)[rows.known])
    classes = result.classes[is_known].tolist()
    settings = {name: result.settings[name] for name in OF_TABLE if name in result.settings}
    intake = Intake(table, rows, classes, result._transform, settings, [])
    return _surveyed(intake, options, Peers(None))


def _surveyed(intake: Intake, options: Options, peers: Peers) -> Dataset:
    """Pool what the hosts have read, check it, and put it on the scale of the model."""
    table, given, distinct, transform, settings, problems = intake
    names = table.names
    is_whole = given.counts is None and given.used is None
    copies = slice(None) if is_whole else np.repeat(np.arange(len(given.x)), given.fitted_copies)
    own = given._replace(counts=None, used=None, stray=None).take(copies)
    whole, known = gathering.gather_overview(peers, own, given.known, distinct)
    checks.check_row_count(whole.num_rows, 1)
    checks.check_ranges(whole.lowest, whole.highest, names)
    # All hosts must run the same compiled program, so if any host has a censored cell, every host
    # needs a `censored` array.
    if whole.censored_cells and own.censored is None:
        own = own._replace(censored=np.zeros(own.x.shape, np.int8))
    own = own._replace(
        known=None if known is None else known[copies],
        censored=own.censored if whole.censored_cells else None,
    )
    size = SUBSAMPLE_ROWS * len(own.x) // whole.length
    chosen = gathering.sample_index(own._replace(x=transform.forward(own.x)), size)
    sample = Observed._make(gathering.gather_sample(peers, field, chosen) for field in own)

    modelled = whole._replace(
        lowest=transform.forward(whole.lowest), highest=transform.forward(whole.highest)
    )
    centre, scale = _standardisation(transform.forward(sample.x), modelled)
    standard = (transform.forward(given.x) - centre) / scale
    with peers.together():
        checks.check_distance(standard, given.x, names)
    checks.check_uncensored(sample.uncensored(), names, bool(whole.censored_cells))
    if any(variant.scales.correlated for variant in options.variants):
        exact = (own if peers.count == 1 else sample).uncensored()
        checks.check_rank((transform.forward(exact) - centre) / scale, names)
    # A point mass at the end of a column's range is reported once, as a likely detection limit.
    at_ends = censoring.point_masses_at_ends(sample.x, sample.censored, names)
    problems += (checks.point_masses(sample.uncensored(), names) | at_ends).values()
    if not (options.contaminated or options.recipe.sets_strays_aside):
        expects_gaps = any(variant.mixing.has_power_tails for variant in options.variants)
        problems += checks.far_rows(standard, None if expects_gaps else given.stray, names)

    stated = rounding.given_resolutions(options.rounding, names)
    settings["rounding"] = ["auto" if np.isnan(step) else step for step in stated.tolist()]
    cells = _rounded_cells(own, sample, whole, stated, transform, options, peers)
    anchor = np.fmin.reduce(sample.uncensored())
    own = own.with_resolution(cells.resolution, cells.steps, anchor)
    sample = sample._replace(resolution=gathering.gather_sample(peers, own.resolution, chosen))
    if is_whole:
        given = own._replace(stray=given.stray)
    else:
        steps = cells.steps if cells.steps.any() else None
        given = given._replace(known=known).with_resolution(steps, cells.steps, anchor)
    return Dataset(
        given=given,
        own=transform.of_rows(own),
        sample=transform.of_rows(sample),
        whole=modelled,
        names=names,
        named=table.named,
        frame_labels=table.frame_labels,
        settings=settings,
        centre=centre,
        scale=scale,
        log_jacobian=float(peers.sum(transform.log_jacobian(own).sum(keepdims=True))[0]),
        rounding=tuple(cells.steps.tolist()),
        repeated_rows=cells.repeated_rows,
        problems=(*problems, *cells.problems),
    )


def _standardisation(sample: np.ndarray, whole: Overview) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's centre and scale. A column may vary only outside the subsample."""
    centre, scale = centre_and_scale(sample)
    centre = np.where(scale > 0, centre, np.clip(centre, whole.lowest, whole.highest))
    return centre, np.where(scale > 0, scale, whole.highest - whole.lowest)


def _rounded_cells(
    own: Observed,
    sample: Observed,
    whole: Overview,
    stated: np.ndarray,
    transform: Transform,
    options: Options,
    peers: Peers,
) -> rounding.Cells:
    """Decide how the cells were rounded, given the `stated` resolutions, in the user's units."""
    centre, scale = _standardisation(sample.x, whole)
    lattice = rounding.Lattice(
        (sample.uncensored() - centre) / scale,
        stated / scale,
        whole.num_rows,
        within_spread,
        transform.changes,
    )
    standard = (own.uncensored() - centre) / scale
    repeats = ties.find_ties(standard, lattice.steps, bool(lattice.matters.all()))
    counts = gathering.gather_ties(peers, repeats)
    cells = lattice.cells(
        repeats.copies, counts, options.method == "gibbs", options.counts is not None
    )
    steps = cells.steps * scale
    resolution = None if cells.resolution is None else cells.resolution * scale
    if resolution is not None and cells.repeated_rows and transform.changes.any():
        widest = np.where(transform.changes, _MAX_TRANSFORMED_BLUR / transform.slope(own.x), np.inf)
        resolution = np.fmin(resolution, np.maximum(steps, widest))
    return cells._replace(steps=steps, resolution=resolution)
