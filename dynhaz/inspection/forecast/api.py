"""From a model and the units at risk to a forecast of their events."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.base.wrappers import capabilities
from dynhaz.exceptions import DynhazWarning, ExtrapolationWarning
from dynhaz.inputs.target import RELATIVE_TOLERANCE, first_few, rows_where
from dynhaz.inputs.validation import check_weights
from dynhaz.inspection.forecast.advance import AdvancingUnits, check_advance
from dynhaz.inspection.forecast.chances import UnitsAtRisk
from dynhaz.inspection.forecast.held import review_held_columns
from dynhaz.inspection.forecast.result import EventForecast
from dynhaz.inspection.forecast.schedule import check_schedule
from dynhaz.inspection.forecast.simulation import simulate
from dynhaz.inspection.forecast.visits import VISITS_NOTE, units_at_last_visits
from dynhaz.interface.capabilities import Capabilities, Causes
from dynhaz.interface.hazards import Draws
from dynhaz.interface.models import Model
from dynhaz.interface.reach import Reach
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.memory import fits_in_memory
from dynhaz.support.params import Seed, as_generator, check_number
from dynhaz.support.warning import suppress_warnings, warn


def forecast_events(
    model: Model,
    X: ArrayLike,
    given: ArrayLike | None,
    times: ArrayLike,
    *,
    until: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    ahead: bool | None = None,
    cause: Any = None,
    level: float = 0.9,
    n_draws: int = 1000,
    random_state: Seed = 0,
    advance: str | int | Sequence[str | int] | Mapping[Any, float] | None = None,
) -> EventForecast:
    """Forecast how many of the units that are still at risk have the event, period by period.

    The prediction intervals allow for chance, for the errors of the fit, and with `DynamicHazard`
    for the drift of its coefficients past the last bin. Other models have no drift. A unit has at
    most one event, and its covariates stay as they are, but for those in ``advance``. If others
    changed within subjects in the fit, a warning says so: `Landmark` allows for such changes.

    Parameters
    ----------
    model : fitted estimator, or a pipeline or search that ends in one
        `DynamicHazard`, `HazardGAM`, a multilevel model, or `CauseSpecific` of one of those;
        or a `Landmark` of any of them.
    X : array-like of shape (n_rows, n_features)
        The units that are free of the event, with their latest covariates. For a `Landmark`, all
        their visits so far. Each subject then counts once, and takes ``given``, ``until`` and
        ``sample_weight`` from its last row.
    given : float or array-like of shape (n_rows,)
        The time now, on the model's clock: today's date, or each unit's age. For a `Landmark`,
        None means each subject's last visit.
    times : array-like of shape (n_periods,)
        The ends of the periods; see ``ahead``. They may begin with the start of the first.
    until : float or array-like of shape (n_rows,), optional
        When each unit retires or matures, on the model's clock; ``np.inf`` if it stays.
    sample_weight : array-like of shape (n_rows,), optional
        How many units each row stands for, in whole numbers.
    ahead : bool, optional
        If true, ``times`` count from each row's ``given``. If false, they are on the model's clock,
        and a row joins at its ``given``. The default is false for one ``given``, and true for an
        array.
    cause : label, optional
        For `CauseSpecific`, the cause that is counted. The others remove units.
    level : float, default=0.9
    n_draws : int, default=1000
        How many futures are simulated.
    random_state : int, Generator or None, default=0
    advance : column, list of columns, or dict, optional
        Columns of X that grow with time, such as a loan's age, by name or position. X has their
        values at ``given``. They gain 1 in each unit of time, or what a dict says, as in
        ``{"age_in_years": 1 / 12, "months_left": -1}``.

    Returns
    -------
    EventForecast
        Its expected counts are means over the draws of the parameters. For rare events they exceed
        those of ``predict_survival_function``, which takes the parameters as known.

    Examples
    --------
    >>> from dynhaz import DynamicHazard
    >>> from dynhaz.datasets import make_dynamic_hazard
    >>> from dynhaz.inspection import forecast_events
    >>> X, y, _ = make_dynamic_hazard(1000, n_bins=12, censoring=0, random_state=0)
    >>> model = DynamicHazard(bins=12).fit(X, y)
    >>> forecast = forecast_events(model, X[~y["event"]], given=12, times=[13, 14, 15])
    >>> forecast.by_period.expected.shape
    (3,)
    """
    check_number("level", level, 0, 1, strict=True)
    check_number("n_draws", n_draws, 2, whole=True)
    _check_can_forecast(capabilities(model, may_be_unfitted=True))
    offered = capabilities(model)
    counted, periods = _find_cause(offered.causes, cause), (given, times, until, ahead)
    if offered.visits is None:
        fleet, held = _units_as_they_are(offered, X, periods, counted, advance)
        schedule, counts = fleet.schedule, _check_counts(sample_weight, len(fleet.designs[0]))
    else:
        if advance is not None:
            raise ValueError("A Landmark has learned how columns change. Leave out `advance`.")
        fleet, schedule, rows = units_at_last_visits(offered, X, periods, counted)
        counts, held = _check_counts(sample_weight, np.shape(X)[0])[rows], VISITS_NOTE
    _check_size(n_draws, len(schedule.edges) - 1)
    if not counts.all():
        fleet, counts = fleet.take(np.flatnonzero(counts)), counts[counts > 0]
    _warn_of_new_clusters(fleet.hazards[counted].require_draws(), fleet.designs[counted], counts)
    expected, draws = simulate(fleet, counts, n_draws, as_generator(random_state))
    fit = offered if offered.visits else offered.by_cause().get(cause, offered)
    return EventForecast(
        float(schedule.edges[0]),
        schedule.edges[1:],
        schedule.ahead,
        draws,
        int(counts.sum()),
        level,
        cause,
        expected,
        not offered.visits and any(hazard.require_draws().drifts for hazard in fleet.hazards),
        fit.training.events_in_bins(),
        held,
    )


def _units_as_they_are(
    model: Capabilities,
    X: ArrayLike,
    periods: tuple[Any, Any, Any, Any],
    counted: int,
    advance: Any,
) -> tuple[UnitsAtRisk, str]:
    """Return a unit for each row of X, and a note on the columns that are held still."""
    hazards, rows = model.causes.hazards(), model.rows(X)
    advancing = check_advance(advance, model, X)
    # With columns that advance, it is their last values that the model may warn of.
    with suppress_warnings(*[DynhazWarning] * bool(advancing)):
        designs = [hazard.design(rows) for hazard in hazards]
    schedule = check_schedule(*periods, len(designs[0]))
    _check_start(model.reach, schedule.given)
    fleet = UnitsAtRisk(hazards, designs, schedule, counted, model.causes.discrete_bin_edges())
    if advancing:
        fleet = AdvancingUnits.of(fleet, advancing)
    return fleet, review_held_columns(model, advancing, float(schedule.lengths().max()))


def _check_can_forecast(model: Capabilities) -> None:
    hazards = model.causes.hazards()
    if model.reach.can_forecast and all(hazard.draws for hazard in hazards):
        return
    name = hazards[0].name if hazards else model.name
    fault = "cannot forecast" if hazards and hazards[0].draws else "gives none"
    raise ValueError(
        f"A forecast needs draws of a hazard that goes on after follow-up ends, and {name} "
        f"{fault}. Use DynamicHazard, HazardGAM, MultilevelHazard or MultilevelAFT, or for "
        "competing risks CauseSpecific of one of them."
    )


def _find_cause(offered: Causes, cause: Any) -> int:
    if offered.labels is None:
        if cause is not None:
            raise ValueError(f"`cause` is {cause!r}, but the model has one kind of event.")
        return 0
    causes = offered.labels.tolist()
    if np.ndim(cause) or cause not in causes:
        raise ValueError(
            f"`cause` must name the one to count, of {first_few(causes)}, but is {cause!r}."
        )
    return int(causes.index(cause))


def _check_start(reach: Reach, given: Floats) -> None:
    """Before its follow-up a model has no hazard, so units would pass that time unharmed."""
    first, last = reach.follow_up
    early = given < first - RELATIVE_TOLERANCE * max(abs(first), abs(last))
    if reach.has_early_hazard or not early.any():
        return
    problem = (
        f"`given` is before the model's follow-up, which runs from {first:g} to {last:g}, and "
        "there is no hazard before that"
    )
    if early.all():
        raise ValueError(f"{problem}. Give it on the clock of y: dates for dates, ages for ages.")
    warn(f"In {rows_where(early)}, {problem}, so the forecast is too low.", ExtrapolationWarning)


def _check_counts(sample_weight: Any, n_rows: int) -> Ints:
    if sample_weight is not None and np.ndim(sample_weight) and len(sample_weight) != n_rows:
        raise ValueError(f"`sample_weight` has {len(sample_weight)} values for {n_rows} rows of X.")
    weight = check_weights(sample_weight, n_rows)
    if (broken := np.abs(weight - np.round(weight)) > 1e-9 * weight).any():
        raise ValueError(
            f"`sample_weight` counts units, but is not whole in {rows_where(broken)}. Round it if "
            "it is a count. An amount, such as a balance, would make chance look too small."
        )
    if not 0 < weight.sum() < 2**53:
        raise ValueError(f"`sample_weight` must sum to 1 to 2**53 units, not {weight.sum():g}.")
    return np.round(weight).astype(np.int64)


def _check_size(n_draws: int, n_periods: int) -> None:
    if not fits_in_memory(size := 32 * int(n_draws) * n_periods):
        raise ValueError(
            f"{n_draws:,} draws of {n_periods:,} periods would need {size / 2**30:,.1f} GiB, which "
            "is more memory than there is. Lower `n_draws`."
        )


def _warn_of_new_clusters(draws: Draws, design: Floats, counts: Ints) -> None:
    if (n_new := counts[draws.is_unseen(design)].sum()) > 1:
        warn(
            f"{n_new:,} units are in clusters or levels that the fit has not seen. Each gets an "
            "effect of its own, so if many share one, the intervals are too narrow.",
            ExtrapolationWarning,
        )
