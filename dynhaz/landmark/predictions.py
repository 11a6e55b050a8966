"""A Landmark's predictions: those of the model inside, on the features of each row."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metaestimators import available_if

from dynhaz.base.estimator import Estimator
from dynhaz.base.wrappers import final_step, unwrap
from dynhaz.exceptions import PastFollowUpWarning
from dynhaz.gam.estimator import HazardGAM
from dynhaz.inputs.target import RELATIVE_TOLERANCE
from dynhaz.inputs.validation import check_times
from dynhaz.interface.visits import VisitColumns
from dynhaz.support.arrays import Floats
from dynhaz.support.warning import suppress_warnings, warn


def _offered(name: str) -> Any:
    def check(self: "VisitPredictions") -> bool:
        inner = getattr(self, "estimator_", self.estimator)
        return hasattr(HazardGAM if inner is None else final_step(inner), name)

    return available_if(check)


class VisitPredictions(Estimator):
    """Each row of X gets a prediction. Times, and any ``given``, count from the row's visit."""

    estimator: Any
    estimator_: Any
    follow_up_: tuple[float, float]
    features: Callable[..., Any]

    @property
    @abstractmethod
    def _visits(self) -> VisitColumns: ...

    def _past_horizon(self, latest: float) -> str | None:
        if latest <= (end := self.follow_up_[1]) * (1 + RELATIVE_TOLERANCE):
            return None
        remedy = ", or a longer `horizon`"
        if end < self._visits.horizon * (1 - RELATIVE_TOLERANCE):
            remedy = ": no one was followed for longer"
        return (
            f"Landmark was asked about {latest:g} after a visit, but its fit looked only {end:g} "
            f"ahead. Times count from each row's visit. Use earlier ones{remedy}."
        )

    def _ask(self, method: str, X: ArrayLike, *arguments: Any, **options: Any) -> Any:
        """Call a method whose last argument is its times or its horizon."""
        table = self.features(X)
        model, rows = unwrap(self.estimator_, table)
        if options.get("given", 0) is None:
            del options["given"]  # which not every model of competing risks takes
        reason = None
        if arguments[-1] is not None:
            latest = check_times(arguments[-1]).max(initial=0.0)
            if options.get("ahead") and "given" in options:
                latest += check_times(options["given"], "given").max()
            reason = self._past_horizon(latest)
        with suppress_warnings(*[PastFollowUpWarning] * bool(reason)):
            found = getattr(model, method)(rows, *arguments, **options)
        if reason:
            warn(reason, PastFollowUpWarning)
        return found

    def _until(self, horizon: ArrayLike | None, options: dict[str, Any]) -> Any:
        """Return the given horizon, or else the fit's, past which some models would run on."""
        if horizon is not None or not hasattr(self, "follow_up_"):
            return horizon
        is_ahead = options.get("ahead") and options.get("given") is not None
        return self.follow_up_[1] - (np.asarray(options["given"]) if is_ahead else 0.0)

    def predict(self, X: ArrayLike) -> Floats:
        """Return a risk score for each row; higher means an earlier event after its visit."""
        table = self.features(X)
        return self.estimator_.predict(table)

    @_offered("predict_survival_function")
    def predict_survival_function(
        self,
        X: ArrayLike,
        times: ArrayLike | None = None,
        given: ArrayLike | None = None,
        **options: Any,
    ) -> Floats:
        """Return the chance of no event within each of ``times`` after each row's visit.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Visits, in any order. A row's prediction uses it and its subject's earlier rows in X.
        times : array-like of shape (n_times,), optional
            The default is ``times_``.
        given : float or array-like of shape (n_rows,), optional
            A time since the visit that is already survived.
        **options
            For the estimator's method of this name, such as ``ahead``.

        Returns
        -------
        ndarray of shape (n_rows, n_times)
        """
        return self._ask("predict_survival_function", X, times, given=given, **options)

    @_offered("predict_survival_interval")
    def predict_survival_interval(
        self,
        X: ArrayLike,
        times: ArrayLike | None = None,
        given: ArrayLike | None = None,
        **options: Any,
    ) -> tuple[Floats, Floats]:
        """Return confidence limits for `predict_survival_function`. ``level`` is an option."""
        return self._ask("predict_survival_interval", X, times, given=given, **options)

    @_offered("predict_hazard_function")
    def predict_hazard_function(self, X: ArrayLike, times: ArrayLike | None = None) -> Floats:
        """Return the hazard at times after each row's visit, shape (n_rows, n_times)."""
        return self._ask("predict_hazard_function", X, times)

    @_offered("predict_cumulative_hazard_function")
    def predict_cumulative_hazard_function(
        self, X: ArrayLike, times: ArrayLike | None = None
    ) -> Floats:
        """Return the cumulative hazard since each row's visit, shape (n_rows, n_times)."""
        return self._ask("predict_cumulative_hazard_function", X, times)

    @_offered("predict_restricted_mean")
    def predict_restricted_mean(
        self, X: ArrayLike, horizon: ArrayLike | None = None, **options: Any
    ) -> Floats:
        """Return the mean time left after each row's visit, counted up to the horizon."""
        return self._ask("predict_restricted_mean", X, self._until(horizon, options), **options)

    @_offered("predict_quantiles")
    def predict_quantiles(
        self, X: ArrayLike, quantiles: ArrayLike, horizon: ArrayLike | None = None, **options: Any
    ) -> Floats:
        """Return quantiles of the time left, shape (n_rows, n_quantiles).

        One that lies past the horizon is infinity. ``[0.05, 0.95]`` gives a 90% prediction
        interval for the subject's own time.
        """
        until = self._until(horizon, options)
        return self._ask("predict_quantiles", X, quantiles, until, **options)

    @_offered("predict_median")
    def predict_median(
        self, X: ArrayLike, horizon: ArrayLike | None = None, **options: Any
    ) -> Floats:
        """Return the median time left, or infinity if it lies past the horizon."""
        return self._ask("predict_median", X, self._until(horizon, options), **options)

    @_offered("predict_median_interval")
    def predict_median_interval(
        self, X: ArrayLike, horizon: ArrayLike | None = None, **options: Any
    ) -> tuple[Floats, Floats]:
        """Return confidence limits for `predict_median`. ``level`` is an option."""
        return self._ask("predict_median_interval", X, self._until(horizon, options), **options)

    @_offered("predict_cumulative_incidence")
    def predict_cumulative_incidence(
        self,
        X: ArrayLike,
        times: ArrayLike | None = None,
        given: ArrayLike | None = None,
        **options: Any,
    ) -> Floats:
        """Return each cause's chance after each visit, shape (n_rows, n_causes, n_times)."""
        return self._ask("predict_cumulative_incidence", X, times, given=given, **options)

    @_offered("predict_incidence_interval")
    def predict_incidence_interval(
        self,
        X: ArrayLike,
        times: ArrayLike | None = None,
        given: ArrayLike | None = None,
        **options: Any,
    ) -> tuple[Floats, Floats]:
        """Return confidence limits for `predict_cumulative_incidence`. ``level`` is an option."""
        return self._ask("predict_incidence_interval", X, times, given=given, **options)
