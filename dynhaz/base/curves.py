"""Predicted curves: hazards, survival and its limits."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.base.hazard_model import HazardModel, of_rows
from dynhaz.base.memory import check_curves_fit
from dynhaz.inputs.prediction_times import check_given, curve_times, warn_if_past
from dynhaz.inputs.validation import check_times
from dynhaz.interface.hazards import no_uncertainty
from dynhaz.interface.predictions import Predictions
from dynhaz.support.arrays import Floats
from dynhaz.support.params import Seed, as_generator, check_interval


class CurvePredictions(HazardModel):
    """The predictions that are functions of time."""

    def _predictions(self) -> Predictions:
        offered = super()._predictions()
        has_own = type(self)._hazard_limits is not CurvePredictions._hazard_limits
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
            drawn = [curve(extended, of_rows(times, rows)) for curve in curves]
            if since is not None:
                for each, curve in zip(drawn, curves, strict=True):
                    each -= curve(extended, of_rows(since, rows))
            limits[:, rows] = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return limits

    def _warn_of_strata(
        self, design: Floats, grid: Floats, since: Floats | None, *, is_default: bool
    ) -> None:
        """Warn of curves that start before their strata, or whose default times run past them."""
        if strata := self._uneven_strata(design):
            start = None if since is None else since[:, 0]
            strata.warn_if_late(start)
            strata.warn_of_lapses(start, grid.max(axis=1, initial=-np.inf))
            if is_default:
                strata.warn_if_short(self.times_[-1])

    def _times(self, design: Floats, times: ArrayLike | None) -> Floats:
        """Check the times at which a user wants predictions, and that those fit in memory."""
        grid = self.times_ if times is None else check_times(times)
        check_curves_fit(len(design), len(grid))
        if times is not None and len(grid):
            self._warn_if_beyond(design, grid.max())
        return grid[None]

    def _times_since(
        self, design: Floats, times: Any, given: Any, *, ahead: bool, copies: int = 1
    ) -> tuple[Floats, Floats | None]:
        """Check the times of curves and those already survived. Both are on the model's clock."""
        since = check_given(given, len(design), ahead=ahead)
        wanted = curve_times(times, self.times_, ahead=ahead)
        check_curves_fit(len(design), len(wanted), copies + ahead)
        grid = wanted + since if ahead and since is not None else wanted[None]
        self._review_times(design, grid, since, is_default=times is None, ahead=ahead)
        return grid, since

    def _review_times(
        self, design: Floats, grid: Floats, since: Floats | None, *, is_default: bool, ahead: bool
    ) -> None:
        """Warn of curves that the model knows nothing of, or that are over before they begin."""
        if grid.size:
            latest = grid.max(axis=1)
            if not is_default:
                self._warn_if_beyond(design, latest)
            if not ahead:
                warn_if_past(since, latest, "times", is_default, can_forecast=self._can_forecast)
        self._warn_if_before_entry(since)
        self._warn_of_strata(design, grid, since, is_default=is_default)

    def predict_hazard_function(self, X: ArrayLike, times: ArrayLike | None = None) -> Floats:
        """Return the hazard per unit of time, shape (n_samples, n_times)."""
        design = self._design(X)
        grid = self._times(design, times)
        first = grid.min(axis=1, keepdims=True, initial=np.inf)
        self._warn_of_strata(design, grid, first, is_default=times is None)
        return self._curves(self._hazard, design, grid)

    def predict_cumulative_hazard_function(
        self, X: ArrayLike, times: ArrayLike | None = None
    ) -> Floats:
        """Return the cumulative hazard, shape (n_samples, n_times)."""
        design = self._design(X)
        grid = self._times(design, times)
        self._warn_of_strata(design, grid, None, is_default=times is None)
        return self._curves(self._cumulative_hazard, design, grid)

    def predict_survival_function(
        self,
        X: ArrayLike,
        times: ArrayLike | None = None,
        given: ArrayLike | None = None,
        *,
        ahead: bool = False,
    ) -> Floats:
        """Return the chance of no event up to each time, as if the covariates never changed.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        times : array-like of shape (n_times,), optional
            The default is ``times_``.
        given : float or array-like of shape (n_samples,), optional
            A time already survived. Survival is 1 up to it.
        ahead : bool, default=False
            If true, ``times`` count from each row's ``given``. If false, they are on the model's
            clock, as ``given`` is.

        Returns
        -------
        ndarray of shape (n_samples, n_times)
        """
        design = self._design(X)
        grid, since = self._times_since(design, times, given, ahead=ahead)
        hazard = self._hazard_since(self._cumulative_hazard, design, grid, since)
        return np.exp(np.negative(hazard, out=hazard), out=hazard)

    def predict_survival_interval(
        self,
        X: ArrayLike,
        times: ArrayLike | None = None,
        given: ArrayLike | None = None,
        *,
        ahead: bool = False,
        level: float = 0.95,
        n_draws: int = 1000,
        random_state: Seed = 0,
    ) -> tuple[Floats, Floats]:
        """Return lower and upper pointwise limits for `predict_survival_function`.

        They are quantiles of whole curves under joint draws of the parameters, so they respect
        the dependence between times. Cox models reach the same end by the delta method.
        """
        check_interval(level, n_draws)
        design = self._design(X)
        grid, since = self._times_since(design, times, given, ahead=ahead, copies=2)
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
        self._warn_if_before_entry(starts[:1], "start")
        if strata := self._uneven_strata(design):
            latest = np.minimum(ends, grid.max(initial=-np.inf))
            strata.warn_if_late(starts)
            strata.warn_of_lapses(starts, latest)
            strata.warn_if_short(latest)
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
