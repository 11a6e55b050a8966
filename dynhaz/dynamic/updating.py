"""Join new follow-up to a fitted model, without the rows that it was fitted to."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dynhaz import links
from dynhaz.base.progress import Progress
from dynhaz.base.separation import range_of_ridge, weak_ridge, with_ridge
from dynhaz.dynamic.axis import Axis
from dynhaz.dynamic.coordinates import Coordinates
from dynhaz.dynamic.cost import check_size
from dynhaz.dynamic.fitting import finds_modes
from dynhaz.dynamic.held import Carried, Held
from dynhaz.dynamic.overall import with_updated_effects
from dynhaz.dynamic.past import JoinedRows
from dynhaz.dynamic.paths import Paths
from dynhaz.dynamic.priors import Start, warmed
from dynhaz.dynamic.problem import Moments, Packed, Problem, fit_static, pack_usable
from dynhaz.dynamic.solving import Solver, algebra_for
from dynhaz.dynamic.surprise import as_fields, judge
from dynhaz.exceptions import BreakdownError
from dynhaz.filters import Filter, Laplace
from dynhaz.filters.base import run_on_evidence
from dynhaz.followup.binning import Bins
from dynhaz.followup.later_bins import joined_bins, later_bins, later_edges, refuse_seen
from dynhaz.followup.offsets import allows_for_width, width_offsets
from dynhaz.followup.risksets import RiskSets, Rows
from dynhaz.followup.timeline import Timeline
from dynhaz.followup.usage import Usage
from dynhaz.inputs.target import first_few
from dynhaz.inputs.terms import coded_names
from dynhaz.numerics.linalg import solve_scaled
from dynhaz.numerics.newton import maximize_concave
from dynhaz.statespace.em import Guess
from dynhaz.statespace.evidence import BinBreakdown, Evidence, in_bins, stacked
from dynhaz.statespace.walk import Parameters, RandomWalk
from dynhaz.support.arrays import Bools, Floats, Ints
from dynhaz.support.warning import warn

# A column no longer separates when the data are this many times as precise as its weak prior.
# A level's first event gives 16.
_OUTWEIGHS = 12.0
_FEW_EVENTS = 20.0
# Calendar months are equal enough, and so are weights within this factor.
_UNEQUAL_WIDTHS, _UNEQUAL_WEIGHTS = 1.15, 10.0


class Binned(NamedTuple):
    """New follow-up, in its bins."""

    usage: Usage
    moments: Moments
    n_at_risk: int
    """The total over the bins."""
    subjects_at_risk: Ints | None
    pack: Callable[[Coordinates, Floats], Rows]
    """Takes the bins' offsets too."""


class Period(NamedTuple):
    """New follow-up after its checks, in memory or in partitions."""

    span: tuple[float, float]
    has_start: bool
    counts: dict[str, int]
    timeline: Callable[[], Timeline]
    binned: Callable[[Bins], Binned]


def update(model: Any, held: Held, period: Period, bins: Any, progress: Progress) -> None:
    """Set the attributes of a model whose encoding already has any new levels."""
    varying, old = model._check_terms(), held.paths
    _refuse_changes(model, held, varying)
    refuse_seen(old.axis.bins, model.follow_up_[1], period.span, has_start=period.has_start)
    edges = later_edges(old.axis.bins, bins, period.span)
    check_size(len(old.edges) + len(edges) - 2, max(old.walk.n_states, len(varying)))
    later = later_bins(old.axis.bins, edges, period.timeline if period.counts["events"] else None)
    new = period.binned(later)
    _review(held, new, later, by_default=bins is None)
    if bins is None and period.span[0] - edges[0] > (edges[1] - edges[0]) / 3:
        warn(
            f"The model's bins end at {edges[0]:g}, but the new follow-up starts at "
            f"{period.span[0]:g}. If a period was missed, update the earlier model with it first. "
            f"If nobody was at risk, give bins=[{period.span[0]!r}, {period.span[1]!r}]."
        )
    axis = _longer_axis(old, later, new.usage)
    with algebra_for(len(varying)):
        problem, rows, carried = _joined_problem(model, held, new, axis, varying)
        _solve(
            Solver(model, problem, axis, progress, partial(_sequential_pass, rows)), rows, carried
        )

    model.follow_up_ = (model.follow_up_[0], period.span[1])
    # The same subjects come back each month, so they cannot be counted.
    model._counts = {k: n + period.counts[k] for k, n in model._counts.items() if k != "subjects"}
    subjects = model._subjects_at_risk, new.subjects_at_risk
    if any(each is not None for each in subjects):
        counts = zip(subjects, (held.n_at_risk, rows.new.n_at_risk), strict=True)
        model._subjects_at_risk = np.concatenate([n if own is None else own for own, n in counts])


def _refuse_changes(model: Any, held: Held, varying: Bools) -> None:
    old, same = held.paths, held.same_terms(coded_names(model))
    link = links.as_link(model.link)
    is_changed = {
        "link": type(link).__name__ != type(old.link).__name__,
        "order": model.order != old.order,
        "fixed": (same @ varying != old.varying)[same.any(axis=1)].any(),
        "formula": (model.formula is None) != ((model._encoding or {}).get("formula") is None),
    }
    if changed := [name for name, differs in is_changed.items() if differs]:
        raise ValueError(
            f"`{changed[0]}` has changed since the fit, and an update cannot follow that. Set it "
            "back, or call fit on all rows."
        )


def _review(held: Held, new: Binned, later: Bins, *, by_default: bool) -> None:
    """Refuse new bins that hold nobody, and warn of what would pass for a shift."""
    old, usage = held.paths, new.usage
    if not usage.exposure.any():
        raise ValueError(
            f"Nobody is at risk through a whole new bin from {later.edges[0]:g}, which this link "
            "needs. Start the rows at that edge, or give `bins` with an edge where they start."
        )
    usage.report(later)
    last, width = np.diff(old.edges[-2:])[0], later.edges[1] - later.edges[0]
    counts_periods = old.link.discrete and not allows_for_width(old.link, later)
    if by_default and counts_periods and max(last / width, width / last) > _UNEQUAL_WIDTHS:
        warn(
            f"The new bin is {width:g} wide and the last was {last:g}, but this link counts each "
            "as one period. Give `bins`, with an edge at the end of each period."
        )
    before = held.tally.total_events / held.n_events.sum()
    now = usage.events.sum() / usage.n_used if usage.n_used else before
    if max(now / before, before / now) > _UNEQUAL_WEIGHTS:
        warn(
            f"The new events have a mean weight of {now:.3g}, and the earlier ones {before:.3g}. "
            "Give `sample_weight` on the same scale in every update."
        )
    if unknown := np.array(held.names)[held.tally.unknown[1:]].tolist():
        warn(
            f"Column {first_few(unknown)} of X was not estimated when an earlier release fitted "
            "this model, so its coefficient stays at 0. To estimate it, call fit on all rows."
        )


def _longer_axis(old: Paths, later: Bins, usage: Usage) -> Axis:
    """Return the axis of all bins. The earlier ones keep their spikes and lulls."""
    bins = joined_bins(old.axis.bins, later)
    offsets = width_offsets(old.link, bins, rigid=not old.varying[0])
    if old.automatic:
        offsets[: len(old.offsets)] += old.offsets - width_offsets(
            old.link, old.axis.bins, rigid=False
        )
    n_left_out = None if old.n_left_out is None else old.n_left_out + usage.n_left_out
    return Axis.with_offsets(bins, offsets, n_left_out)


def _joined_problem(
    model: Any, held: Held, new: Binned, axis: Axis, varying: Bools
) -> tuple[Problem, JoinedRows, Carried]:
    names, n_past = coded_names(model), len(held.n_events)
    same, shifts = held.same_terms(names), held.paths.offsets - axis.offsets[:n_past]
    earlier = held.moments(names, new.moments.exposure / max(new.n_at_risk, 1))

    def pack(by: Coordinates) -> tuple[JoinedRows, Floats]:
        rows = Carried(held, by, same, shifts).rows(
            new.pack(by, axis.offsets[n_past:]), earlier.mean
        )
        return rows, rows.static.evidence.point[0]

    moments, unknown = (
        Moments.pool([earlier, new.moments], len(names)),
        held.tally.unknown @ same > 0,
    )
    packed = pack_usable(moments, pack, names, varying, unknown, standardize=model.standardize)
    carried, rows = Carried(held, packed.coordinates, same, shifts), packed.rows
    assert isinstance(rows, JoinedRows)
    problem = fit_static(
        packed,
        held.tally.total_events + float(new.usage.events.sum()),
        _still_separating(packed, carried.ridge),
        lambda: np.maximum(np.ptp(rows.limits(), axis=0), range_of_ridge(carried.ridge)),
    )
    # The paths' likelihood is compared with this, so both must come from the same bins.
    return replace(problem, static_log_likelihood=float(problem.static_by_bin.sum())), rows, carried


def _still_separating(packed: Packed, ridge: Floats) -> Bools:
    """Return the coefficients whose weak prior the data do not yet outweigh."""
    if not ridge.any():
        return ridge > 0
    best = maximize_concave(
        lambda coef: with_ridge(packed.rows.pooled(coef), coef, ridge), packed.start, tol=1e-4
    )
    variance = solve_scaled(best.information, np.eye(len(ridge))).diagonal()
    return variance * ridge * (1 + _OUTWEIGHS) > 1


def _solve(solver: Solver, rows: JoinedRows, carried: Carried) -> None:
    model, problem, old = solver.model, solver.problem, carried.held.paths
    walk = solver.axis.walk(problem.coordinates, old.order, old.half_life).after(rows.n_past)
    limits = rows.limits()
    vague = 1 / weak_ridge(np.where(carried.is_new, np.ptp(limits, axis=0), 1.0))
    forecast = carried.forecast(walk, vague)
    try:
        with np.errstate(all="ignore"):
            evidence = Laplace()._run(rows.new, walk, Guess(forecast, None))
            judged = judge(
                rows.new, evidence, walk, forecast, problem.coordinates, carried.is_new, limits
            )
    except BinBreakdown as error:
        raise BreakdownError(
            f"The new rows cannot be joined to the model: {error.cause}. Check that their columns "
            "have the same units as before."
        ) from None

    start = solver.start_with(solver.half_life(old.half_life))
    start, result = solver.run(_warm_start(solver, start, rows, evidence))
    paths = with_updated_effects(
        solver.paths(start, result), problem.ridge, rows, carried.overall()
    )
    solver.finish(paths, result)
    expected = walk.prior_path(forecast.a0)
    model._surprise = as_fields(
        judged, paths, expected, rows.new, problem.total_events - carried.held.tally.total_events
    )


def _warm_start(solver: Solver, start: Start, rows: JoinedRows, new: Evidence) -> Start:
    evidence = stacked(rows.past.evidence, new)
    if rows.past.fewest_events < _FEW_EVENTS:  # its next events move it too far for a parabola
        with np.errstate(all="ignore"), suppress(BinBreakdown):
            evidence = Laplace()._run(rows, start.walk, start.guess._replace(evidence=evidence))
    # The likelihood of Q can have several peaks. From the last Q, a model could stay on a low one.
    return warmed(start, evidence, start.guess.parameters.Q, solver.model.tol)


def _sequential_pass(rows: JoinedRows, filter: Filter, walk: RandomWalk, guess: Guess) -> Evidence:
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
        opening=None,
        evidence=in_bins(guess.evidence, slice(n_past, None)),
    )
    # Partitions give the sums of all bins at once. In one bin, the EKF finds the same mode.
    runner: Any = filter if isinstance(rows.new, RiskSets) else Laplace()
    try:
        return stacked(past, runner._run(rows.new, walk.after(n_past), onward))
    except BinBreakdown as error:
        raise BinBreakdown(n_past + error.index, error.cause) from error
