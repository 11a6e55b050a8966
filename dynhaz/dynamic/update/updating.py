"""Join new follow-up to a fitted model, without the rows that it was fitted to."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dynhaz.base.progress import Progress
from dynhaz.base.separation import range_of_ridge, weak_ridge, with_ridge
from dynhaz.dynamic.fit.axis import Axis
from dynhaz.dynamic.fit.binned import Binned, bin_rows
from dynhaz.dynamic.fit.coordinates import Coordinates
from dynhaz.dynamic.fit.cost import check_size
from dynhaz.dynamic.fit.em_driver import finds_modes
from dynhaz.dynamic.fit.priors import Start, warm_start
from dynhaz.dynamic.fit.problem import Moments, Packed, Problem, fit_static, pack_usable
from dynhaz.dynamic.fit.solver import Solver, algebra_for
from dynhaz.dynamic.results.constant_effects import with_updated_effects
from dynhaz.dynamic.results.paths import Paths
from dynhaz.dynamic.update.checks import (
    refuse_changes,
    review_columns,
    review_gap,
    review_rows,
    review_widths,
)
from dynhaz.dynamic.update.previous_fit import PreviousFit, RebasedFit
from dynhaz.dynamic.update.surprise import as_fields, shift_score_test
from dynhaz.dynamic.update.surrogate import JoinedRows
from dynhaz.exceptions import BreakdownError
from dynhaz.filters import Filter, Laplace
from dynhaz.filters.base import run_on_evidence
from dynhaz.followup.bin_totals import BinTotals
from dynhaz.followup.binning import Bins
from dynhaz.followup.later_bins import joined_bins, later_bins, later_edges, refuse_seen
from dynhaz.followup.offsets import width_offsets
from dynhaz.followup.risksets import RiskSets
from dynhaz.followup.rows import CheckedRows
from dynhaz.inputs.terms import coded_names
from dynhaz.kernels.threads import Workers
from dynhaz.numerics.linalg import solve_scaled
from dynhaz.numerics.newton import maximize_concave
from dynhaz.statespace.em import EMState
from dynhaz.statespace.evidence import BinBreakdown, Evidence, in_bins, stacked
from dynhaz.statespace.walk import Parameters, RandomWalk
from dynhaz.support.arrays import Bools, Floats

if TYPE_CHECKING:
    from dynhaz.dynamic.estimator import DynamicHazard

# A column no longer separates when the data are this many times as precise as its weak prior.
# A level's first event gives 16.
_OUTWEIGHS = 12.0
_FEW_EVENTS = 20.0


def update(
    model: "DynamicHazard",
    previous: PreviousFit,
    period: CheckedRows,
    workers: Workers,
    bins: Any,
    progress: Progress,
) -> None:
    """Set the attributes of a model whose encoding already has any new levels."""
    varying, old, added = model._check_terms(), previous.paths, period.counts()
    refuse_changes(model, previous, varying)
    refuse_seen(old.axis.bins, model.follow_up_[1], period.span, has_start=period.has_start)
    edges = later_edges(old.axis.bins, bins, period.span, discrete=old.link.discrete)
    check_size(len(old.edges) + len(edges) - 2, max(old.walk.n_states, len(varying)))
    later = later_bins(old.axis.bins, edges, period.timeline if added["events"] else None)
    new = bin_rows(period, coded_names(model), old.link, workers, later)
    review_rows(previous, new.usage, later)
    review_columns(previous, new.moments, coded_names(model))
    if bins is None:
        review_gap(later, period.span, seen_to=model.follow_up_[1])
    review_widths(old, later, new.usage, bins)
    axis = _longer_axis(old, later, new.usage)
    with algebra_for(len(varying)):
        problem, rows, rebased = _joined_problem(model, previous, new, axis, varying)
        solver = Solver(model, problem, axis, progress, partial(_sequential_pass, rows))
        _solve(solver, rows, rebased)

    model.follow_up_ = (model.follow_up_[0], period.span[1])
    # The same subjects come back each month, so they cannot be counted.
    model._counts = {k: n + added[k] for k, n in model._counts.items() if k != "subjects"}
    subjects = model._subjects_at_risk, new.subjects_at_risk
    if any(each is not None for each in subjects):
        counts = zip(subjects, (previous.n_at_risk, rows.new.n_at_risk), strict=True)
        model._subjects_at_risk = np.concatenate([n if own is None else own for own, n in counts])


def _longer_axis(old: Paths, later: Bins, usage: BinTotals) -> Axis:
    """Return the axis of all bins. The earlier ones keep their spikes and lulls."""
    bins = joined_bins(old.axis.bins, later)
    offsets = width_offsets(old.link, bins, rigid=not old.varying[0])
    if old.automatic:
        offsets[: len(old.offsets)] += old.jumps
    n_left_out = None if old.n_left_out is None else old.n_left_out + usage.n_left_out
    return Axis.with_offsets(bins, offsets, n_left_out)


def _joined_problem(
    model: "DynamicHazard", previous: PreviousFit, new: Binned, axis: Axis, varying: Bools
) -> tuple[Problem, JoinedRows, RebasedFit]:
    names, n_past = coded_names(model), len(previous.n_events)
    same, shifts = previous.same_terms(names), previous.paths.offsets - axis.offsets[:n_past]
    earlier = previous.moments(names, new.moments.exposure / max(new.n_at_risk, 1))

    def pack(by: Coordinates) -> tuple[JoinedRows, Floats]:
        own = new.pack(by, axis.offsets[n_past:])
        rows = RebasedFit(previous, by, same, shifts).rows(own, earlier.mean)
        # The earlier coefficients are a good start, unless new rows lie far from the earlier ones.
        before = rows.static.evidence.point[0]
        starts = before, (before @ rows.average) * (by.terms == 0)
        with np.errstate(all="ignore"):
            return rows, max(
                starts, key=lambda coef: np.nan_to_num(rows.pooled(coef, False)[2], nan=-np.inf)
            )

    moments = Moments.pool([earlier, new.moments], len(names))
    unknown = previous.tally.unknown @ same > 0
    packed = pack_usable(moments, pack, names, varying, unknown, standardize=model.standardize)
    rebased, rows = RebasedFit(previous, packed.coordinates, same, shifts), packed.rows
    assert isinstance(rows, JoinedRows)
    problem = fit_static(
        packed,
        previous.tally.total_events + float(new.usage.events.sum()),
        _still_separating(packed, rebased.ridge),
        lambda: np.maximum(np.ptp(rows.limits(), axis=0), range_of_ridge(rebased.ridge)),
    )
    # The paths' likelihood is compared with this, so both must come from the same bins.
    return replace(problem, static_log_likelihood=float(problem.static_by_bin.sum())), rows, rebased


def _still_separating(packed: Packed, ridge: Floats) -> Bools:
    """Return the coefficients whose weak prior the data do not yet outweigh."""
    if not ridge.any():
        return ridge > 0
    best = maximize_concave(
        lambda coef: with_ridge(packed.rows.pooled(coef), coef, ridge), packed.start, tol=1e-4
    )
    variance = solve_scaled(best.information, np.eye(len(ridge))).diagonal()
    return variance * ridge * (1 + _OUTWEIGHS) > 1


def _solve(solver: Solver, rows: JoinedRows, rebased: RebasedFit) -> None:
    model, problem, old = solver.model, solver.problem, rebased.previous.paths
    walk = solver.axis.walk(problem.coordinates, old.order, old.half_life).after(rows.n_past)
    limits = rows.limits()
    vague = 1 / weak_ridge(np.where(rebased.is_new, np.ptp(limits, axis=0), 1.0))
    forecast = rebased.forecast(walk, vague)
    try:
        with np.errstate(all="ignore"):
            # A row far out can overflow at the forecast, but not at the fit of all rows.
            path = np.tile(problem.static_coef, (rows.new.n_bins, 1))
            first = Evidence(path, *rows.new.sweep(path)[:2])
            evidence = Laplace()._run(rows.new, walk, EMState(forecast, None, first))
            shift_scores = shift_score_test(
                rows.new, evidence, walk, forecast, problem.coordinates, rebased.is_new, limits
            )
    except BinBreakdown as error:
        raise BreakdownError(
            f"The new rows cannot be joined to the model: {error.cause}. Check that their columns "
            "have the same units as before."
        ) from None

    start = solver.start_with(solver.half_life(old.half_life))
    start, result = solver.run(_start_from_evidence(solver, start, rows, evidence))
    paths = with_updated_effects(solver.paths(start, result), problem.ridge, rows, rebased)
    solver.finish(paths, result)
    expected = walk.prior_path(forecast.a0)
    model._surprise = as_fields(
        shift_scores,
        paths,
        expected,
        rows.new,
        problem.total_events - rebased.previous.tally.total_events,
    )


def _start_from_evidence(solver: Solver, start: Start, rows: JoinedRows, new: Evidence) -> Start:
    evidence = stacked(rows.past.evidence, new)
    if rows.past.fewest_events < _FEW_EVENTS:  # its next events move it too far for a parabola
        with np.errstate(all="ignore"), suppress(BinBreakdown):
            evidence = Laplace()._run(rows, start.walk, start.guess._replace(evidence=evidence))
    # The likelihood of Q can have several peaks. From the last Q, a model could stay on a low one.
    return warm_start(start, evidence, start.guess.parameters.Q, solver.model.tol)


def _sequential_pass(
    rows: JoinedRows, filter: Filter, walk: RandomWalk, guess: EMState
) -> Evidence:
    """Take a filter through the past bins' evidence, and then through the new rows."""
    assert guess.evidence is not None
    past, n_past = rows.past.evidence, rows.n_past
    try:
        last = in_bins(guess.evidence, slice(n_past)) if finds_modes(filter) else past
        path, state = run_on_evidence(walk, guess, last)
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise BinBreakdown(n_past - 1, str(error)) from error
    if finds_modes(filter):  # it would now look at other points, and so can we
        past = Evidence(path, *rows.past.sweep(path)[:2])
    onward = guess._replace(
        parameters=Parameters(*state, guess.parameters.Q),
        initial_state=None,
        evidence=in_bins(guess.evidence, slice(n_past, None)),
    )
    # Partitions give the sums of all bins at once. In one bin, the EKF finds the same mode.
    runner: Any = filter if isinstance(rows.new, RiskSets) else Laplace()
    try:
        return stacked(past, runner._run(rows.new, walk.after(n_past), onward))
    except BinBreakdown as error:
        raise BinBreakdown(n_past + error.index, error.cause) from error
