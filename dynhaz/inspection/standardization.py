"""Curves averaged over a cohort in which one column is set to each of some values."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.base.wrappers import capabilities
from dynhaz.exceptions import DataWarning, ExtrapolationWarning, PastFollowUpWarning
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.labels import as_list
from dynhaz.inputs.reference_rows import ColumnTable
from dynhaz.inputs.target import first_few
from dynhaz.inputs.validation import check_times, check_weights
from dynhaz.inspection.adjusted import AdjustedCurves, adjusted_curves
from dynhaz.inspection.averages import AverageSpec, HazardOutcomes, ParametricOutcomes, average
from dynhaz.inspection.comparison import compared_tables, uneven_values
from dynhaz.interface.capabilities import Capabilities
from dynhaz.interface.models import Model
from dynhaz.interface.reach import UnevenStrata
from dynhaz.interface.training import Training
from dynhaz.support.arrays import Floats
from dynhaz.support.memory import fits_in_memory
from dynhaz.support.params import Seed, as_generator, check_number
from dynhaz.support.warning import warn

_N_TIMES, _MOST_TIMES, _MOST_VALUES = 40, 1000, 100
_FEWEST_SETS = 10
# Over this share of follow-up, an effect can be trusted past the last time of its value.
_JUST_PAST = 0.02


def standardize(
    model: Model,
    X: ArrayLike,
    column: str | int,
    values: ArrayLike,
    times: ArrayLike | None = None,
    *,
    horizon: float | None = None,
    given: float | None = None,
    sample_weight: ArrayLike | None = None,
    level: float = 0.95,
    n_draws: int = 500,
    random_state: Seed = 0,
) -> AdjustedCurves:
    """Average a model's curves over a cohort, with one column set to each of some values.

    This is regression standardization, or the g-formula. The curves differ only by that column,
    so they are adjusted for all others in the model. Random effects are averaged out.

    Parameters
    ----------
    model : fitted estimator of dynhaz, or a pipeline or search that ends in one
    X : array-like of shape (n_subjects, n_features)
        The cohort, with one row for each subject. It is often the training data.
    column : str or int
        A column of X. Every factor, spline and interaction that is built on it follows.
    values : list
        Numbers, or labels that the column holds. The others are compared with the first.
    times : array-like of shape (n_times,), optional
        The default is a grid up to ``horizon``.
    horizon : float, optional
        The end of the restricted means. The default is the last of ``times``, or of the model's.
        If some strata end early, the model's last time gives way to the first of their ends.
    given : float, optional
        A time at which everyone is still free of events. Curves and restricted means start there.
        The default is the first entry in the training data; or if some strata enter late, the
        time by which all have entered. ``values`` count as strata here and for ``horizon``, if the
        column's effect moves over time. A Cox model starts after a risk set that empties early on.
    sample_weight : array-like of shape (n_subjects,), optional
        How many subjects each row stands for. They are sampling weights for a robust model, and
        for one with ``weights="sampling"``.
    level : float, default=0.95
    n_draws : int, default=500
        Draws of the parameters. Cox models, `FineGray` and `ClusteredCompetingRisks` need none.
    random_state : int, Generator or None, default=0

    Returns
    -------
    AdjustedCurves
        Its errors allow for those of the model, and for the cohort being a sample.

    Examples
    --------
    >>> from dynhaz import CoxPoisson
    >>> from dynhaz.datasets import load_veteran
    >>> from dynhaz.inspection import standardize
    >>> X, y = load_veteran(return_X_y=True, as_frame=True)
    >>> adjusted = standardize(CoxPoisson().fit(X, y), X, "trt", [0, 1], times=[90, 180])
    >>> adjusted.risk_difference.estimate.shape
    (2, 2)
    """
    check_number("level", level, 0, 1, strict=True)
    check_number("n_draws", n_draws, 2, whole=True)
    offered = capabilities(model)
    if offered.visits is not None:
        raise ValueError(
            "A Landmark predicts from readings that a treatment may have moved, so it cannot say "
            "what the treatment does. Fit another model to what was known at entry."
        )
    hazards = offered.causes.hazards(population=True)
    if (incidence := offered.causes.parametric_incidence()) is None and not hazards:
        raise ValueError(f"`model` must be an estimator of dynhaz, but is {model!r}.")
    table = ColumnTable(X)
    j = find_column(column, table.names, "column")
    chosen = _check_values(table, j, values)
    times, weight = _check_times(times), _check_weight(sample_weight, len(table.frame))
    n_times = 2 * _N_TIMES + 1 if times is None else len(times)
    _check_size(offered, len(chosen), table.frame.shape, n_times)
    tables = [offered.rows(table.with_value(j, value)) for value in chosen]
    focus = partial(compared_tables, offered, table, j, chosen, tables)
    strata = _uneven_strata(offered, tables, weight)
    if offered.reach.columns:
        strata = uneven_values(offered, focus(), table.names[j], chosen)
    spec, note = _average_spec(offered, times, horizon, given, weight, strata)
    hazards = offered.causes.hazards(population=True, focus=focus)
    source = (
        HazardOutcomes(hazards, offered.causes.discrete_bin_edges(), tables)
        if incidence is None
        else ParametricOutcomes(incidence, tables)
    )
    if (times is not None or horizon is not None) and (
        reason := source.beyond_reach(spec.wanted.max())
    ):
        warn(reason, PastFollowUpWarning)
    first = offered.first_fit()
    _warn_of_pieces(offered.training, len(table.frame))
    _warn_of_matched_sets(first.training)
    units = None
    if first.training.is_robust or first.training.weights == "sampling":
        units = first.training.robust_units(first.rows(table.with_value(j, chosen[0])))
    causes, shape = offered.causes.labels, (len(chosen), offered.causes.count)
    mean, variance, of_changes = average(
        source, spec, units, shape, n_draws, as_generator(random_state)
    )
    if len(set(chosen)) > 1 and np.allclose(mean, mean[0], rtol=1e-13, atol=0) and mean.any():
        warn(
            f"The curves are the same for all `values` of {table.names[j]!r}. The model leaves "
            "that column out, holds it flat by `monotonic_cst`, or takes it as clusters, whose "
            "effects are averaged out here.",
            DataWarning,
        )
    return adjusted_curves(
        table.names[j], chosen, causes, spec, (mean, variance, of_changes), level, note
    )


def _check_values(table: ColumnTable, j: int, values: Any) -> list[Any]:
    chosen = [
        v.item() if isinstance(v, np.number | np.str_ | np.bool_) else v for v in as_list(values)
    ]
    if not 0 < len(chosen) <= _MOST_VALUES:
        raise ValueError(
            f"`values` must list 1 to {_MOST_VALUES} values to give everyone in turn, but has "
            f"{len(chosen):,}."
        )
    table.check(j, chosen, "values")
    if j not in table.labelled and len(seen := table.observed(j)[1]):
        low, high = seen.min(), seen.max()
        if low < high and (outside := [value for value in chosen if not low <= value <= high]):
            warn(
                f"`values` has {first_few(outside)}, but {table.names[j]!r} runs from {low:g} to "
                f"{high:g} in X. The model may be extrapolating.",
                ExtrapolationWarning,
            )
    return chosen


def _check_size(model: Capabilities, n_values: int, shape: tuple[int, int], n_times: int) -> None:
    """Refuse more copies of X, or covariances between more times, than memory holds."""
    n_causes, width = model.causes.count, max(shape[1], model.training.n_terms())
    cells = 3 * n_causes * shape[0] * (width + 6) + (n_causes + 6) * n_causes * (n_times + 100) ** 2
    if not fits_in_memory(size := 8 * n_values * cells):
        raise ValueError(
            f"{n_values} values for {shape[0]:,} rows at {n_times:,} times would need "
            f"{size / 2**30:,.1f} GiB, which is more memory than there is. Give fewer `values` or "
            "`times`, or a sample of the rows."
        )


def _check_times(times: Any) -> Floats | None:
    if times is not None and not 0 < len(times := check_times(times)) <= _MOST_TIMES:
        raise ValueError(f"`times` must hold 1 to {_MOST_TIMES:,} times, but has {len(times):,}.")
    return None if times is None else np.asarray(times)


def _check_weight(sample_weight: Any, n_rows: int) -> Floats:
    if sample_weight is not None and np.ndim(sample_weight) and len(sample_weight) != n_rows:
        raise ValueError(f"`sample_weight` has {len(sample_weight)} values for {n_rows} rows of X.")
    if not (weight := check_weights(sample_weight, n_rows)).any():
        raise ValueError("`sample_weight` is zero in all rows.")
    return weight


def _uneven_strata(
    model: Capabilities, tables: list[ArrayLike], weight: Floats
) -> UnevenStrata | None:
    """Return the strata that the averages draw on, if some of the model's are late or short."""
    found = [strata for X in tables if (strata := model.reach.strata(X))]
    if not found:
        return None
    return found[0]._replace(of_rows=np.unique([each.of_rows[weight > 0] for each in found]))


def _average_spec(
    model: Capabilities,
    times: Floats | None,
    horizon: Any,
    given: Any,
    weight: Floats,
    strata: UnevenStrata | None,
) -> tuple[AverageSpec, str]:
    """Return what to average, and a note on any defaults that the strata moved."""
    origin, notes = _origin(model, given), []
    reason = "the first entry" if given is None else "which is `given`"
    if horizon is not None:
        check_number("horizon", horizon, origin)
    if strata:
        used = strata.used
        asked = min(np.inf if end is None else np.max(end) for end in (times, horizon))
        if given is None and used.is_shared and origin < used.start < asked:
            origin = given = used.start
            reason = f"by which all {'values' if strata.column else 'strata'} have entered"
            notes.append(strata.why_late())
        strata.warn_if_late(given)
        if times is None and horizon is None:
            if used.is_shared and origin < used.end < model.reach.times[-1]:
                horizon = used.end
                notes.append(
                    f"{strata.subject(used.is_short)} ends early, so the horizon is {horizon:g}."
                )
            else:
                strata.warn_if_short(max(origin, model.reach.times[-1]))
        elif strata.column:  # a model with true strata knows where each ends
            latest = max(np.max(end) for end in (times, horizon) if end is not None)
            strata.warn_if_short(latest - _JUST_PAST * np.ptp(model.reach.follow_up))
    if times is not None and times.min() < origin:
        where = f"{origin:g}, {reason}"
        if times.max() < origin:
            raise ValueError(
                f"All `times` are before {where}. They must be on the scale of y, such as age."
            )
        warn(
            f"Some `times` are before {where}. Everyone counts as free of events until then.",
            ExtrapolationWarning,
        )
    if horizon is None:
        horizon = max(origin, model.reach.times[-1] if times is None else times.max())
    if times is None:
        times = _default_times(model.reach.times, origin, horizon)
    if strata:
        strata.warn_of_lapses(given, max(horizon, times.max()))
    # An event at time 0 counts, unless `given` rules it out.
    since = origin if origin or given is not None else -np.inf
    return AverageSpec(times, (origin, float(horizon)), weight, since), "\n".join(notes)


def _origin(model: Capabilities, given: Any) -> float:
    first, last = model.reach.follow_up
    if given is None:
        return first
    if not model.causes.is_complete:
        raise ValueError(
            f"{model.name} does not predict every cause, so it cannot tell who is free of them all "
            "at `given`. Use CauseSpecific, or fit it to those who are still followed then."
        )
    check_number("given", given, first)
    if given >= last:
        raise ValueError(f"`given` is {given:g}, but the training follow-up ends at {last:g}.")
    return float(given)


def _default_times(knots: Floats, origin: float, horizon: float) -> Floats:
    """Return even times, and as many again that follow the events, however long the tail."""
    knots = np.r_[origin, knots[(origin < knots) & (knots < horizon)], horizon]
    following = np.quantile(knots, np.linspace(0, 1, _N_TIMES + 1), method="nearest")
    return np.union1d(np.linspace(origin, horizon, _N_TIMES + 1), following)


def _warn_of_pieces(training: Training, n_rows: int) -> None:
    counts = training.counts
    if n_rows == counts.get("rows") and counts["subjects"] < n_rows:
        warn(
            f"X has the {n_rows:,} rows of the fit, which belong to {counts['subjects']:,} "
            "subjects. Each row counts as a subject here, so give each subject's first row.",
            DataWarning,
        )


def _warn_of_matched_sets(training: Training) -> None:
    if (n_sets := training.n_matched_sets()) >= _FEWEST_SETS:
        warn(
            f"None of the {n_sets:,} strata has events at more than one time, as in "
            "matched sets of cases and controls. Risks then reflect how many controls were "
            "drawn, and mean nothing. Report the model's ratios, or use a fit to the cohort.",
            DataWarning,
        )
