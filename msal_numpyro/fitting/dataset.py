"""The user's table, checked, with what every candidate model needs to know of it."""

from dataclasses import dataclass, replace

import numpy as np

from msal_numpyro.data import detection_limits, rounding, table_checks, ties
from msal_numpyro.data.input_table import InputTable
from msal_numpyro.data.known_labels import Label
from msal_numpyro.data.observed import Observed
from msal_numpyro.data.standardisation import SUBSAMPLE_ROWS, centre_and_scale
from msal_numpyro.errors.problems import Problem
from msal_numpyro.fitting import gathering
from msal_numpyro.fitting.gathering import Overview
from msal_numpyro.fitting.intake import Intake, intake_of, read_given
from msal_numpyro.fitting.options import Options
from msal_numpyro.model.prior import within_spread
from msal_numpyro.runtime.hosts import Peers

# Repeated rows are blurred over a width that suits a column's typical values. On a transformed
# scale it would swamp the small ones, so there it is limited to this, which under logs is 10%.
_MAX_TRANSFORMED_BLUR = 0.1


@dataclass(frozen=True)
class Dataset:
    """A checked table. All but `table` is on the transformed scale, if there is one.

    Attributes:
        table: this host's rows as they were given. Their `known` indexes `overview.classes`.
        local: those that are fitted, each repeated as often as `counts` says.
        sample: a subsample of all hosts' rows, of bounded size.
        overview: a summary of all hosts' rows.
        peers: the hosts.
        centre, scale: what standardises each column, of shape (p,).
        log_jacobian: what takes the log-likelihood from the transformed scale to the user's.
        rounding: the argument `rounding`, with an entry for each column.
        repeated_rows: the number of repeated rows, if rounding does not explain them.
        problems: what to warn of.
    """

    table: InputTable
    local: Observed
    sample: Observed
    overview: Overview
    peers: Peers
    centre: np.ndarray
    scale: np.ndarray
    log_jacobian: float
    rounding: list[float | str]
    repeated_rows: int
    problems: tuple[Problem, ...]


def prepare(data: object, options: Options, peers: Peers) -> Dataset:
    """Check the table and what goes with it, and find its scales and its rounding."""
    with peers.together():
        given = read_given(data, options, peers.count > 1)
        options = given.options
        if options.limits is None and options.method == "gibbs" and peers.count == 1:
            options = replace(
                options, limits=detection_limits.noted_limits(data, given.table.names)
            )
        intake = intake_of(given._replace(options=options))
    are_given = [options.labels is None, options.limits is None]
    peers.require_same(
        "columns and limits, and labels in all or none",
        [intake.table.names, are_given, intake.table.as_settings()],
    )
    return surveyed(intake, options, peers)


def without_predictors(data: Dataset) -> Dataset:
    """Return the table with the same weights for all its rows."""
    table = replace(data.table, rows=data.table.rows._replace(predictors=None), predictors=[])
    local, sample = (rows._replace(predictors=None) for rows in (data.local, data.sample))
    return replace(data, table=table, local=local, sample=sample)


def restored_intake(table: InputTable, classes: list[Label]) -> Intake:
    """Return the table of a finished fit, whose `known` indexes these classes, as it was read."""
    return Intake(replace(table, rows=table.rows._replace(resolution=None)), classes, [])


def surveyed(intake: Intake, options: Options, peers: Peers) -> Dataset:
    """Pool what the hosts have read, check it, and put it on the scale of the model."""
    table, distinct, problems = intake
    given = table.rows
    names = table.names
    transform = table.transform
    fits_each_once = given.counts is None and given.used is None
    copies = (
        slice(None) if fits_each_once else np.repeat(np.arange(len(given.x)), given.fitted_copies)
    )
    local = given._replace(counts=None, used=None, stray=None).take(copies)
    overview, known = gathering.gather_overview(peers, local, given.known, distinct)
    table_checks.check_row_count(overview.num_rows, 1)
    table_checks.check_ranges(overview.lowest, overview.highest, names)
    # All hosts must run the same compiled program, so if any host has a censored cell, every host
    # needs a `censored` array.
    if overview.censored_cells and local.censored is None:
        local = local._replace(censored=np.zeros(local.x.shape, np.int8))
    local = local._replace(
        known=None if known is None else known[copies],
        censored=local.censored if overview.censored_cells else None,
    )
    size = SUBSAMPLE_ROWS * len(local.x) // overview.length
    chosen = gathering.sample_index(local._replace(x=transform.forward(local.x)), size)
    sample = Observed._make(gathering.gather_sample(peers, field, chosen) for field in local)

    modelled = overview._replace(
        lowest=transform.forward(overview.lowest), highest=transform.forward(overview.highest)
    )
    centre, scale = _standardisation(transform.forward(sample.x), modelled)
    standard = (transform.forward(given.x) - centre) / scale
    with peers.together():
        table_checks.check_distance(standard, given.x, names)
    table_checks.check_uncensored(sample.uncensored(), names, bool(overview.censored_cells))
    if any(variant.scales.correlated for variant in options.variants):
        exact = (local if peers.count == 1 else sample).uncensored()
        table_checks.check_rank((transform.forward(exact) - centre) / scale, names)
    # A point mass at the end of a column's range is reported once, as a likely detection limit.
    at_ends = detection_limits.point_masses_at_ends(sample.x, sample.censored, names)
    problems += (table_checks.point_masses(sample.uncensored(), names) | at_ends).values()
    source = table.source or table.as_source()._replace(values=sample.x)
    problems += table_checks.never_together(source.values, source.names)
    if not options.contaminated:
        expects_gaps = any(variant.mixing.has_power_tails for variant in options.variants)
        problems += table_checks.far_rows(standard, None if expects_gaps else given.stray, names)

    stated = rounding.given_resolutions(options.rounding, names)
    cells = _rounded_cells(local, sample, overview, stated, table, options, peers)
    anchor = np.fmin.reduce(sample.uncensored())
    local = local.with_resolution(cells.resolution, cells.steps, anchor)
    sample = sample._replace(resolution=gathering.gather_sample(peers, local.resolution, chosen))
    if fits_each_once:
        given = local._replace(stray=given.stray)
    else:
        steps = cells.steps if cells.steps.any() else None
        given = given._replace(known=known).with_resolution(steps, cells.steps, anchor)
    return Dataset(
        table=replace(
            table, rows=given, total_rows=overview.num_rows, steps=tuple(cells.steps.tolist())
        ),
        local=transform.of_rows(local),
        sample=transform.of_rows(sample),
        overview=modelled,
        peers=peers,
        centre=centre,
        scale=scale,
        log_jacobian=float(peers.sum(transform.log_jacobian(local).sum(keepdims=True))[0]),
        rounding=["auto" if np.isnan(step) else step for step in stated.tolist()],
        repeated_rows=cells.repeated_rows,
        problems=(*problems, *cells.problems),
    )


def _standardisation(sample: np.ndarray, overview: Overview) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's centre and scale. A column may vary only outside the subsample."""
    centre, scale = centre_and_scale(sample)
    centre = np.where(scale > 0, centre, np.clip(centre, overview.lowest, overview.highest))
    return centre, np.where(scale > 0, scale, overview.highest - overview.lowest)


def _rounded_cells(
    local: Observed,
    sample: Observed,
    overview: Overview,
    stated: np.ndarray,
    table: InputTable,
    options: Options,
    peers: Peers,
) -> rounding.Cells:
    """Decide how the cells were rounded, given the `stated` resolutions, in the user's units."""
    transform = table.transform
    centre, scale = _standardisation(sample.x, overview)
    lattice = rounding.Lattice(
        (sample.uncensored() - centre) / scale,
        stated / scale,
        overview.num_rows,
        within_spread,
        transform.changes,
    )
    standard = (local.uncensored() - centre) / scale
    repeats = ties.find_ties(standard, lattice.steps, bool(lattice.matters.all()))
    counts = gathering.gather_ties(peers, repeats)
    cells = lattice.cells(
        repeats.copies, counts, options.method == "gibbs", table.rows.counts is not None
    )
    steps = cells.steps * scale
    resolution = None if cells.resolution is None else cells.resolution * scale
    if resolution is not None and cells.repeated_rows and transform.changes.any():
        widest = np.where(
            transform.changes, _MAX_TRANSFORMED_BLUR / transform.slope(local.x), np.inf
        )
        resolution = np.fmin(resolution, np.maximum(steps, widest))
    return cells._replace(steps=steps, resolution=resolution)
