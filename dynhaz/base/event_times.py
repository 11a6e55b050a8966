"""Predicted times: medians, other quantiles and restricted means."""

from copy import deepcopy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.base.curves import CurvePredictions
from dynhaz.base.hazard_model import of_rows
from dynhaz.followup.curves import area_under_survival, crossing, search_crossings
from dynhaz.inputs.prediction_times import check_given, check_horizon, check_quantiles, warn_if_past
from dynhaz.inputs.target import RELATIVE_TOLERANCE
from dynhaz.interface.hazards import Curve
from dynhaz.support.arrays import Floats
from dynhaz.support.params import Seed, as_generator, check_interval


class TimePredictions(CurvePredictions):
    """The predictions that sum up a curve in one time.

    ``since`` and ``end`` are on the model's clock, as columns of one time or of one for each row.
    ``levels`` are the cumulative hazards at which quantiles lie.
    """

    def _median_horizon(self) -> float | None:
        """Return the default horizon of quantiles, if it is not the end of follow-up."""
        return None

    def _default_span(
        self,
        design: Floats,
        since: Floats | None,
        end: Floats | None,
        levels: Floats | None,
        *,
        ahead: bool,
    ) -> tuple[Floats | None, Floats | None]:
        """Return the start and the end of quantiles, or without ``levels`` of means.

        None stands for ``follow_up_``.
        """
        return since, end

    def _span(
        self, X: ArrayLike, horizon: Any, given: Any, levels: Floats | None, *, ahead: bool
    ) -> tuple[Floats, Floats | None, Floats]:
        """Return the design, the times already survived, and those at which curves end."""
        design = self._design(X)
        since = check_given(given, len(design), ahead=ahead)
        end = check_horizon(horizon, since, len(design), ahead=ahead)
        if end is None and levels is not None and (own := self._median_horizon()) is not None:
            end = np.full((1, 1), own)
        latest = np.maximum(-np.inf if end is None else end, -np.inf if since is None else since)
        is_beyond = self._warn_if_beyond(design, np.ravel(latest))
        self._warn_if_before_entry(since)
        since, end = self._default_span(design, since, end, levels, ahead=ahead)
        end = np.full((1, 1), self.follow_up_[1]) if end is None else end
        is_default = horizon is None
        if not (is_beyond if is_default else ahead):
            warn_if_past(since, end[:, 0], "horizon", is_default, can_forecast=self._can_forecast)
        return design, since, end

    def _knots_until(self, end: float) -> Floats:
        knots = self._knots(end)
        return np.append(knots[: max(1, np.searchsorted(knots, end))], max(end, knots[0]))

    def _over_knots(
        self, summary: Curve, design: Floats, since: Floats | None, end: Floats, *, is_mean: bool
    ) -> Floats:
        """Summarise each curve up to ``end``. A mean starts where the training follow-up does."""
        knots, (origin, last) = self._knots_until(float(end.max())), self.follow_up_
        parts = []
        for rows in self._batches(design, knots):
            grid, begin = np.minimum(knots, of_rows(end, rows)), None
            if since is not None:
                begin = of_rows(since, rows)
                grid = _starting_at(begin, grid)
            elif is_mean:
                grid = _starting_at(np.full((1, 1), origin), grid)
                # An event at the origin itself counts.
                begin = np.full((1, 1), origin - 4 * RELATIVE_TOLERANCE * (abs(origin) + abs(last)))
            hazard = self._hazard_since(self._cumulative_hazard, design[rows], grid, begin)
            parts.append(summary(grid, hazard))
        return np.concatenate(parts)

    def _quantiles(
        self, design: Floats, since: Floats | None, end: Floats, levels: Floats
    ) -> Floats:
        """Return shape (n_rows, n_levels)."""

        def crossings(knots: Floats, hazard: Floats) -> Floats:
            return np.column_stack([crossing(knots, hazard, level) for level in levels])

        return self._over_knots(crossings, design, since, end, is_mean=False)

    def _areas(self, design: Floats, since: Floats | None, end: Floats) -> Floats:
        return self._over_knots(area_under_survival, design, since, end, is_mean=True)

    def _median_limits(
        self,
        design: Floats,
        since: Floats | None,
        end: Floats,
        level: float,
        n_draws: int,
        rng: np.random.Generator,
    ) -> Floats:
        """Return the lower and upper limits of the medians, stacked."""

        def limits(times: Floats) -> Floats:
            # Every round of the search must see the same draws.
            return self._hazard_limits(design, times, since, level, n_draws, deepcopy(rng))

        floor = np.full((len(design), 1), -np.inf if since is None else since)
        found = search_crossings(limits, self._knots_until(float(end.max())), floor, np.log(2))
        rng.random()  # a generator that the user gave moves on
        return np.where(found <= end.T, found, np.inf)[::-1]

    def predict_quantiles(
        self,
        X: ArrayLike,
        quantiles: ArrayLike,
        horizon: ArrayLike | None = None,
        given: ArrayLike | None = None,
        *,
        ahead: bool = False,
    ) -> Floats:
        """Return quantiles of each row's own time to the event.

        The quantile q is the first time at which survival falls to 1 - q, or infinity if that is
        not by ``horizon``. So 0.05 and 0.95 bound a 90% prediction interval, which takes the
        parameters as known.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        quantiles : array-like of shape (n_quantiles,)
            Numbers between 0 and 1.
        horizon : float or array-like of shape (n_samples,), optional
            The default is the end of the training follow-up, but multilevel models extrapolate as
            far as needed.
        given : float or array-like of shape (n_samples,), optional
            A time already survived. If the strata of some rows enter late, or the risk set of a Cox
            model empties early on, the default is the time from which all are followed, and a
            warning says so.
        ahead : bool, default=False
            If true, ``horizon`` and the results count from each row's ``given``. If false, they
            are on the model's clock, as ``given`` is.

        Returns
        -------
        ndarray of shape (n_samples, n_quantiles)
        """
        levels = -np.log1p(-check_quantiles(quantiles))
        design, since, end = self._span(X, horizon, given, levels, ahead=ahead)
        found = self._quantiles(design, since, end, levels)
        return found - since if ahead and since is not None else found

    def predict_median(
        self,
        X: ArrayLike,
        horizon: ArrayLike | None = None,
        given: ArrayLike | None = None,
        *,
        ahead: bool = False,
    ) -> Floats:
        """Return the time at which survival falls to one half, or infinity if not by ``horizon``.

        The arguments are those of `predict_quantiles`. With ``ahead``, it is the median time left.
        """
        return self.predict_quantiles(X, [0.5], horizon, given, ahead=ahead)[:, 0]

    def predict_median_interval(
        self,
        X: ArrayLike,
        horizon: ArrayLike | None = None,
        given: ArrayLike | None = None,
        *,
        ahead: bool = False,
        level: float = 0.95,
        n_draws: int = 1000,
        random_state: Seed = 0,
    ) -> tuple[Floats, Floats]:
        """Return lower and upper confidence limits for `predict_median`.

        They are the first times at which the limits of `predict_survival_interval` fall to one
        half, or infinity if not by ``horizon``. They bound the median, and not a subject's time.
        """
        check_interval(level, n_draws)
        design, since, end = self._span(X, horizon, given, np.log([2.0]), ahead=ahead)
        limits = self._median_limits(design, since, end, level, n_draws, as_generator(random_state))
        lower, upper = limits - since.T if ahead and since is not None else limits
        return lower, upper

    def predict_restricted_mean(
        self,
        X: ArrayLike,
        horizon: ArrayLike | None = None,
        given: ArrayLike | None = None,
        *,
        ahead: bool = False,
    ) -> Floats:
        """Return the expected time without an event, from ``given`` up to ``horizon``.

        By default, that is over ``follow_up_``: from the first entry in the training data, for
        someone who is free of the event then, to its last time. If the strata of some rows enter
        late or end early, it is over the time that all rows' strata share, and a warning says so.

        ``given`` and ``horizon`` may differ by row. With ``ahead``, ``horizon`` counts from
        ``given``. The result always does.
        """
        return self._areas(*self._span(X, horizon, given, None, ahead=ahead))


def _starting_at(begin: Floats, knots: Floats) -> Floats:
    """Return ``begin``, and then the knots, with the earlier ones moved up to it."""
    later = np.maximum(knots, begin)
    return np.hstack([np.broadcast_to(begin, (len(later), 1)), later])
