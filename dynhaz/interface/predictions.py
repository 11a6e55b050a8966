"""A model's public predictions, with a clear error for those that it lacks."""

from typing import Any

from numpy.typing import ArrayLike

from dynhaz.exceptions import NoTimeLeftWarning
from dynhaz.interface.models import Model
from dynhaz.support.arrays import Floats
from dynhaz.support.warning import suppress_warnings

_ONLY_RANKS = "Score it by 'concordance'."


class Predictions:
    """Curves have shape (n_rows, n_times), and incidences (n_rows, n_causes, n_times)."""

    def __init__(self, model: Model, *, score_is_concordance: bool = True) -> None:
        self._model, self.score_is_concordance = model, score_is_concordance
        self.has_survival = hasattr(model, "predict_survival_function")
        self.has_survival_limits = hasattr(model, "predict_survival_interval")
        self.has_incidence = hasattr(model, "predict_cumulative_incidence")
        self.has_incidence_limits = hasattr(model, "predict_incidence_interval")
        self.takes_given = not self.has_incidence
        """Whether curves can start from a time already survived."""

    def _method(self, name: str, advice: str) -> Any:
        if not hasattr(self._model, name):
            raise ValueError(f"{type(self._model).__name__} has no `{name}`. {advice}")
        return getattr(self._model, name)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None) -> float:
        score = self._method("score", "Name a metric of its curves, such as 'neg_brier'.")
        return float(score(X, y, sample_weight=sample_weight))

    def risk(self, X: ArrayLike) -> Floats:
        return self._method("predict", "Give `times`, for its curves.")(X)

    def survival(self, X: ArrayLike, times: ArrayLike, given: float | None = None) -> Floats:
        predict = self._method("predict_survival_function", _ONLY_RANKS)
        if self.takes_given:
            with suppress_warnings(NoTimeLeftWarning):  # its advice is for the methods' callers
                return predict(X, times, given=given)
        if given is not None:
            raise ValueError(
                f"{type(self._model).__name__} has competing causes, and takes no `given`. Leave "
                "it out, or use CauseSpecific."
            )
        return predict(X, times)

    def survival_limits(
        self, X: ArrayLike, times: ArrayLike, given: float | None, level: float
    ) -> tuple[Floats, Floats]:
        limits = self._method("predict_survival_interval", "Pass level=None.")
        with suppress_warnings(NoTimeLeftWarning):
            return limits(X, times, given, level=level)

    def cumulative_hazard(self, X: ArrayLike, times: ArrayLike) -> Floats:
        return self._method("predict_cumulative_hazard_function", _ONLY_RANKS)(X, times)

    def incidence(self, X: ArrayLike, times: ArrayLike) -> Floats:
        advice = "Use CauseSpecific or FineGray."
        return self._method("predict_cumulative_incidence", advice)(X, times)

    def incidence_limits(
        self, X: ArrayLike, times: ArrayLike, level: float
    ) -> tuple[Floats, Floats]:
        return self._method("predict_incidence_interval", "Pass level=None.")(X, times, level=level)
