"""The contract that all regression estimators with one kind of event share."""

from abc import abstractmethod
from collections.abc import Iterator
from copy import deepcopy
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.estimator import Estimator
from dynhaz.base.memory import check_curves_fit
from dynhaz.exceptions import PastFollowUpWarning
from dynhaz.followup.binning import Bins
from dynhaz.followup.concordance import concordance
from dynhaz.followup.curves import area_under_survival, crossing, search_crossings
from dynhaz.followup.residuals import COUNT_RESIDUALS, count_residuals
from dynhaz.followup.rows import CheckedRows
from dynhaz.inputs.columns import take_rows
from dynhaz.inputs.target import RELATIVE_TOLERANCE
from dynhaz.inputs.validation import Followup, check_followup, check_times
from dynhaz.interface.capabilities import Causes, Focus
from dynhaz.interface.hazards import Curve, Draws, Hazard, StepBaseline, no_uncertainty
from dynhaz.interface.predictions import Predictions
from dynhaz.interface.reach import Reach, UnevenStrata
from dynhaz.support.arrays import Floats
from dynhaz.support.params import Seed, as_generator, check_choice, check_number
from dynhaz.support.warning import warn

_CELLS_AT_ONCE = 2**20


class HazardEstimator(Estimator):
    """Predictions, residuals and a score, built on a few private methods that each model writes.

    Those methods get ``design``: some rows of what `_design` returns. Their ``times`` have
    shape (1, n_times), or (n_rows, n_times) when each row has its own. A fit sets ``times_``,
    the default times of curves, and ``follow_up_``, the first and last time in the training data.
    """

    times_: Floats
    follow_up_: tuple[float, float]
    _can_forecast = False
    """Whether the hazard goes on after the training follow-up ends."""

    def _design(self, X: Any) -> Floats:
        """Check X, and return one row of numbers for each of its rows."""
        check_is_fitted(self)
        return self._columns(X, reset=False).values

    @abstractmethod
    def _cumulative_hazard(self, design: Floats, times: Floats) -> Floats: ...

    @abstractmethod
    def _hazard(self, design: Floats, times: Floats) -> Floats: ...

    @abstractmethod
    def _knots(self, end: float) -> Floats:
        """Return times from the origin to ``end`` or beyond, between which curves are linear."""

    @abstractmethod
    def _risk(self, design: Floats) -> Floats: ...

    def _draws(self) -> Draws | None:
        """Return the uncertainty of the curves, from which every interval follows."""
        return None

    def _steps(self) -> StepBaseline | None:
        """Return that uncertainty for the delta method instead, if the baseline jumps."""
        return None

    def _population(self) -> Self:
        """Return the model in which every cluster counts as new."""
        return self

    def _as_hazard(self) -> Hazard:
        return Hazard(
            name=self._name,
            origin=self.follow_up_[0],
            design=self._design,
            cumulative=partial(self._curves, self._cumulative_hazard),
            knots=self._knots,
            cells_per_row=self._cells_per_row,
            beyond_reach=self._beyond_reach,
            draws=self._draws(),
            steps=self._steps(),
        )

    @property
    def _name(self) -> str:
        """What messages call the model."""
        return type(self).__name__

    def _causes(self) -> Causes:
        return OneHazard(self, self)

    def _reach(self) -> Reach:
        return Reach(
            self,
            self._can_forecast,
            beyond=lambda X, latest: self._beyond_reach(self._design(X), latest),
            strata=self._uneven_strata_of,
        )

    def _predictions(self) -> Predictions:
        offered = super()._predictions()
        has_own = type(self)._hazard_limits is not HazardEstimator._hazard_limits
        offered.has_survival_limits = has_own or self._draws() is not None
        return offered

    def _hazard_limits(
        self,
        design: Floats,
        times: Floats,
        since: Floats | None,
        level: float,
        n_draws: int,
        rng: np.random.Generator,
    ) -> Floats:
        """Return the lower and upper limits of the hazard from ``since`` to each time, stacked."""
        if (draws := self._draws()) is None:
            raise no_uncertainty(self._name)
        end = (times if since is None else np.append(times, since)).max(initial=self.follow_up_[0])
        curves, limits = draws.curves(end, n_draws, rng), np.empty((2, len(design), times.shape[1]))
        copies = max(1, n_draws // 8) + draws.n_added_columns // max(1, times.shape[1])
        for rows in self._batches(design, times, copies):
            extended = draws.extend(design[rows])
            drawn = [curve(extended, _of_rows(times, rows)) for curve in curves]
            if since is not None:
                for each, curve in zip(drawn, curves, strict=True):
                    each -= curve(extended, _of_rows(since, rows))
            limits[:, rows] = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return limits

    def _bins_for(self, rows: CheckedRows) -> Bins | None:
        """Return the bins that a fit to these rows, with scaled weights, would use, if any."""
        return None

    def _discrete_bin_edges(self) -> Floats | None:
        """Return the edges of the bins, if the model gives the chance of an event in each."""
        return None

    def _beyond_reach(self, design: Floats, latest: Floats | float) -> str | None:
        """Say why, if the model knows nothing of some rows at their latest times."""
        first, last = self.follow_up_
        tolerance = RELATIVE_TOLERANCE * max(abs(first), abs(last))
        if self._can_forecast or np.max(latest) <= last + tolerance:
            return None
        return (
            f"{self._name} was asked about time {np.max(latest):g}, but the training follow-up "
            f"ends at {last:g}, and it cannot forecast. Use earlier times."
        )

    def _uneven_strata(self, design: Floats) -> UnevenStrata | None:
        """Return the rows' strata, if some of the model's enter late or end early."""
        return None

    def _uneven_strata_of(self, X: ArrayLike) -> UnevenStrata | None:
        return None

    def _warn_of_strata(self, design: Floats, times: Any, since: Floats | None) -> None:
        """Warn of curves that start before their strata, or whose default times run past them."""
        if strata := self._uneven_strata(design):
            strata.warn_if_late(None if since is None else since[:, 0])
            if times is None:
                strata.warn_if_short(self.times_[-1])

    def _default_span(
        self, design: Floats, since: Floats | None, horizon: float | None, *, is_mean: bool
    ) -> tuple[Floats | None, float | None]:
        """Return the start and the horizon of medians or means. None stands for ``follow_up_``."""
        return since, horizon

    def _risk_changes(self) -> Floats:
        """Return the times after which the order of the risks may change."""
        return np.empty(0)

    def _risks_in(self, design: Floats, periods: slice) -> Floats:
        """Return the risks between `_risk_changes`, with a column for each period."""
        return self._risk(design)[:, None]

    def _cells_per_row(self, times: Floats) -> int:
        """Return how many numbers a row needs while its curve is worked out."""
        return times.shape[-1]

    def _times(self, design: Floats, times: ArrayLike | None, copies: int = 1) -> Floats:
        """Check the times at which a user wants predictions, and that ``copies`` of those fit."""
        grid = self.times_ if times is None else check_times(times)
        check_curves_fit(len(design), len(grid), copies)
        if times is not None and len(grid) and (reason := self._beyond_reach(design, grid.max())):
            warn(reason, PastFollowUpWarning)
        return grid[None]

    def _batches(self, design: Floats, times: Floats, copies: int = 1) -> Iterator[slice]:
        """Cut rows into batches, so that memory stays in proportion to the output."""
        cells = self._cells_per_row(times) + design.shape[1] + (copies - 1) * times.shape[-1]
        size = max(1, _CELLS_AT_ONCE // cells)
        return (slice(at, at + size) for at in range(0, len(design), size))

    def _curves(self, curve: Curve, design: Floats, times: Floats) -> Floats:
        out = np.empty((len(design), times.shape[1]))
        for rows in self._batches(design, times):
            out[rows] = curve(design[rows], _of_rows(times, rows))
        return out

    def _hazard_since(self, curve: Curve, design: Floats, times: Floats, given: Any) -> Floats:
        hazard = self._curves(curve, design, times)
        if given is not None:
            hazard -= self._curves(curve, design, given)
            np.maximum(hazard, 0.0, out=hazard)
        return hazard

    def predict(self, X: ArrayLike) -> Floats:
        """Return a risk score for each row; higher means an earlier event."""
        design = self._design(X)
        return np.concatenate(
            [self._risk(design[r]) for r in self._batches(design, self.times_[:1])]
        )

    def predict_hazard_function(self, X: ArrayLike, times: ArrayLike | None = None) -> Floats:
        """Return the hazard per unit of time, shape (n_samples, n_times)."""
        design = self._design(X)
        grid = self._times(design, times)
        self._warn_of_strata(design, times, grid.min(axis=1, keepdims=True, initial=np.inf))
        return self._curves(self._hazard, design, grid)

    def predict_cumulative_hazard_function(
        self, X: ArrayLike, times: ArrayLike | None = None
    ) -> Floats:
        """Return the cumulative hazard, shape (n_samples, n_times)."""
        design = self._design(X)
        grid = self._times(design, times)
        self._warn_of_strata(design, times, None)
        return self._curves(self._cumulative_hazard, design, grid)

    def predict_survival_function(
        self, X: ArrayLike, times: ArrayLike | None = None, given: ArrayLike | None = None
    ) -> Floats:
        """Return the chance of no event up to each time, as if the covariates never changed.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        times : array-like of shape (n_times,), optional
            The default is ``times_``.
        given : float or array-like of shape (n_samples,), optional
            A time already survived. ``times`` keep their origin, and survival is 1 up to it.

        Returns
        -------
        ndarray of shape (n_samples, n_times)
        """
        design = self._design(X)
        given = _check_given(given, len(design))
        grid = self._times(design, times)
        self._warn_of_strata(design, times, given)
        hazard = self._hazard_since(self._cumulative_hazard, design, grid, given)
        return np.exp(np.negative(hazard, out=hazard), out=hazard)

    def predict_survival_interval(
        self,
        X: ArrayLike,
        times: ArrayLike | None = None,
        given: ArrayLike | None = None,
        *,
        level: float = 0.95,
        n_draws: int = 1000,
        random_state: Seed = 0,
    ) -> tuple[Floats, Floats]:
        """Return lower and upper pointwise limits for `predict_survival_function`.

        They are quantiles of whole curves under joint draws of the parameters, so they respect
        the dependence between times. Cox models reach the same end by the delta method.
        """
        _check_interval(level, n_draws)
        design = self._design(X)
        grid, since = self._times(design, times, copies=2), _check_given(given, len(design))
        self._warn_of_strata(design, times, since)
        limits = self._hazard_limits(
            design, grid, since, level, n_draws, as_generator(random_state)
        )
        np.negative(np.maximum(limits, 0.0, out=limits), out=limits)
        upper, lower = np.exp(limits, out=limits)
        return lower, upper

    def predict_survival_along(
        self, X: ArrayLike, start: ArrayLike, times: ArrayLike | None = None
    ) -> Floats:
        """Return one subject's survival, shape (n_times,), as its covariates change.

        Row i of X holds from ``start[i]`` until the next row's start, and the last row for
        ever. The subject is known to have survived to ``start[0]``.
        """
        design, starts = self._design(X), check_times(start, "start")
        grid = self._times(design[-1:], times)
        if len(starts) != len(design) or (np.diff(starts) <= 0).any():
            raise ValueError("`start` must hold one time for each row of X, in increasing order.")
        ends = np.append(starts[1:], np.inf)
        if strata := self._uneven_strata(design):
            strata.warn_if_late(starts)
            strata.warn_if_short(np.minimum(ends, grid.max(initial=-np.inf)))
        # Before a first start at the origin, an event at the origin itself still counts.
        since = np.where(starts > self._knots(starts[0])[0], starts, starts - 1 - np.abs(starts))
        whole = np.column_stack([since, np.minimum(ends, np.maximum(starts, grid.max(initial=0)))])
        before, after = self._curves(self._cumulative_hazard, design, whole).T
        passed = np.append(0.0, np.cumsum(np.maximum(after - before, 0.0)))
        # Each time needs only the row that holds then, and the total of those before it.
        out, row = np.ones(grid.shape[1]), np.searchsorted(starts, grid[0], side="right") - 1
        begun, row = np.flatnonzero(row >= 0), row[row >= 0]
        now = self._curves(self._cumulative_hazard, design[row], grid.T[begun])[:, 0]
        out[begun] = np.exp(-passed[row] - np.maximum(now - before[row], 0.0))
        return out

    def _median_horizon(self) -> float | None:
        """Return the default horizon of medians, if it is not the end of follow-up."""
        return None

    def _span(
        self, X: ArrayLike, horizon: float | None, given: ArrayLike | None, *, is_mean: bool = False
    ) -> tuple[Floats, Floats | None, float]:
        """Return the design, the times already survived, and the time at which curves end."""
        design = self._design(X)
        end = None if horizon is None else check_times(horizon, "horizon").item()
        since = _check_given(given, len(design))
        latest = np.maximum(-np.inf if end is None else end, -np.inf if since is None else since)
        if reason := self._beyond_reach(design, np.ravel(latest)):
            warn(reason, PastFollowUpWarning)
        since, end = self._default_span(design, since, end, is_mean=is_mean)
        return design, since, float(self.follow_up_[1] if end is None else end)

    def _knots_until(self, end: float) -> Floats:
        knots = self._knots(end)
        return np.append(knots[: max(1, np.searchsorted(knots, end))], max(end, knots[0]))

    def _summarize_curves(
        self,
        summary: Curve,
        X: ArrayLike,
        horizon: float | None,
        given: ArrayLike | None,
        *,
        is_mean: bool,
    ) -> Floats:
        return self._over_knots(summary, *self._span(X, horizon, given), is_mean=is_mean)

    def _over_knots(
        self, summary: Curve, design: Floats, since: Floats | None, end: float, *, is_mean: bool
    ) -> Floats:
        """Summarise each curve up to ``end``. A mean starts where the training follow-up does."""
        knots, (origin, last) = self._knots_until(end), self.follow_up_
        if is_mean and since is None:
            knots = np.append(origin, np.maximum(np.minimum(knots, end), origin))
            # An event at the origin itself counts.
            before = np.full((1, 1), origin - 4 * RELATIVE_TOLERANCE * (abs(origin) + abs(last)))
        else:
            before = None
        out = np.empty(len(design))
        for rows in self._batches(design, knots):
            grid, begin = knots[None], before
            if since is not None:
                begin = _of_rows(since, rows)
                grid = np.column_stack([begin, np.maximum(knots, begin)])
            out[rows] = summary(
                grid, self._hazard_since(self._cumulative_hazard, design[rows], grid, begin)
            )
        return out

    def _medians(self, design: Floats, since: Floats | None, end: float) -> Floats:
        return self._over_knots(
            partial(crossing, level=np.log(2)), design, since, end, is_mean=False
        )

    def _areas(self, design: Floats, since: Floats | None, end: float) -> Floats:
        return self._over_knots(area_under_survival, design, since, end, is_mean=True)

    def _median_limits(
        self,
        design: Floats,
        since: Floats | None,
        end: float,
        level: float,
        n_draws: int,
        rng: np.random.Generator,
    ) -> Floats:
        """Return the lower and upper limits of the medians, stacked."""

        def limits(times: Floats) -> Floats:
            # Every round of the search must see the same draws.
            return self._hazard_limits(design, times, since, level, n_draws, deepcopy(rng))

        floor = np.full((len(design), 1), -np.inf if since is None else since)
        found = search_crossings(limits, self._knots_until(end), floor, np.log(2))[::-1]
        rng.random()  # a generator that the user gave moves on
        return found

    def predict_median(
        self, X: ArrayLike, horizon: float | None = None, given: ArrayLike | None = None
    ) -> Floats:
        """Return the time at which survival falls to one half, or infinity if not by ``horizon``.

        The default horizon is the end of the training follow-up, but multilevel models extrapolate
        as far as needed. ``given`` is a time already survived; the result keeps the origin of time.
        If the strata of some rows enter late, its default is the time by which all have entered,
        and a warning says so.
        """
        horizon = self._median_horizon() if horizon is None else horizon
        return self._medians(*self._span(X, horizon, given))

    def predict_median_interval(
        self,
        X: ArrayLike,
        horizon: float | None = None,
        given: ArrayLike | None = None,
        *,
        level: float = 0.95,
        n_draws: int = 1000,
        random_state: Seed = 0,
    ) -> tuple[Floats, Floats]:
        """Return lower and upper confidence limits for `predict_median`.

        They are the first times at which the limits of `predict_survival_interval` fall to one
        half, or infinity if not by ``horizon``. They bound the median, and not a subject's time.
        """
        _check_interval(level, n_draws)
        span = self._span(X, self._median_horizon() if horizon is None else horizon, given)
        lower, upper = self._median_limits(*span, level, n_draws, as_generator(random_state))
        return lower, upper

    def predict_restricted_mean(
        self, X: ArrayLike, horizon: float | None = None, given: ArrayLike | None = None
    ) -> Floats:
        """Return the expected time without an event, from ``given`` up to ``horizon``.

        By default, that is over ``follow_up_``: from the first entry in the training data, for
        someone who is free of the event then, to its last time. If the strata of some rows enter
        late or end early, it is over the time that all rows' strata share, and a warning says so.
        """
        return self._areas(*self._span(X, horizon, given, is_mean=True))

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the concordance over risk sets.

        It is the chance that a row with an event has a higher hazard, at that time, than
        another row at risk. With proportional hazards, this is Harrell's C.
        """
        design = self._design(X)
        return concordance(
            check_followup(y, sample_weight, len(design)),
            lambda rows, periods: self._risks_in(take_rows(design, rows), periods),
            self._risk_changes(),
        )

    def _observed_and_expected(self, design: Floats, followup: Followup) -> Floats:
        """Return each row's events, their expected number and its variance, stacked."""
        times = np.column_stack([followup.start, followup.stop])
        hazard = self._curves(self._cumulative_hazard, design[followup.rows], times)
        expected = hazard[:, 1] - hazard[:, 0] * followup.has_start
        return np.array([followup.event, expected, expected])

    def residuals(self, X: ArrayLike, y: ArrayLike, kind: str = "martingale") -> Floats:
        """Return one residual for each row of the training data, or of other data.

        Parameters
        ----------
        kind : {"martingale", "pearson", "deviance", "cox_snell"}, default="martingale"
            Observed less expected events; that over its standard deviation; its symmetrised
            form; or the expected events.
        """
        check_choice("kind", kind, COUNT_RESIDUALS)
        design = self._design(X)
        followup = check_followup(y, None, len(design), needs_events=False)
        out = np.zeros(len(design))
        out[followup.rows] = count_residuals(kind, *self._observed_and_expected(design, followup))
        return out


class OneHazard(Causes):
    """The one cause of a model, whose hazard is that of a `HazardEstimator`."""

    def __init__(self, model: Estimator, hazard: HazardEstimator) -> None:
        super().__init__(model)
        self._hazard = hazard

    def hazards(self, *, population: bool = False, focus: Focus = None) -> list[Hazard]:
        return [(self._hazard._population() if population else self._hazard)._as_hazard()]


def _of_rows(times: Floats, rows: slice) -> Floats:
    return times if len(times) == 1 else times[rows]


def _check_interval(level: float, n_draws: int) -> None:
    check_number("level", level, 0, 1, strict=True)
    check_number("n_draws", n_draws, 2, whole=True)


def _check_given(given: Any, n_rows: int) -> Floats | None:
    """Return times already survived as a column: one for all rows, or one for each."""
    if given is None:
        return None
    times = check_times(given, "given")
    if len(times) not in (1, n_rows):
        raise ValueError(f"`given` must be one time, or one for each of the {n_rows} rows of X.")
    return times[:, None]
