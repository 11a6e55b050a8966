"""scikit-survival's models: step functions, risk scores, and a target of two fields."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.adapters.contract import ExternalCoefficients, ModelAdapter, comes_from
from dynhaz.inputs.tables import select_rows
from dynhaz.inputs.target import make_target
from dynhaz.inputs.validation import check_followup, feature_names, split_target
from dynhaz.interface.effects import Contrast
from dynhaz.support.arrays import Floats

_LINEAR = {"CoxPHSurvivalAnalysis", "CoxnetSurvivalAnalysis"}
_BOOSTED = {"GradientBoostingSurvivalAnalysis", "ComponentwiseGradientBoostingSurvivalAnalysis"}


def is_sksurv(model: object) -> bool:
    return comes_from(model, "sksurv")


def sksurv_target(y: Any) -> NDArray[np.void]:
    """Return y as scikit-survival takes it: the event, the time, and nothing else."""
    start, stop, event, _ = split_target(y)
    if len(np.asarray(y).dtype.names or ()) == 2:
        return y
    if "cause" in y.dtype.names:
        raise ValueError(
            "y has competing causes, and scikit-survival's models take one kind of event. Say "
            "which causes count with make_target(..., event_value=...)."
        )
    if start is not None and np.ptp(start) > check_followup(y).tolerance:
        raise ValueError(
            "y has start-stop rows or late entry, which scikit-survival cannot fit. Keep each "
            "subject's covariates at one landmark time, or compare with lifelines' models."
        )
    return make_target(stop, event)


class SksurvAdapter(ModelAdapter):
    """A fitted model of scikit-survival."""

    def __sklearn_is_fitted__(self) -> bool:
        check_is_fitted(self.model)
        return True

    @property
    def times_(self) -> Floats:
        check_is_fitted(self.model)
        if not hasattr(self.model, "predict_cumulative_hazard_function"):
            raise self._only_ranks()
        try:
            return self.model.unique_times_
        except ValueError as error:  # it names the option that would give curves
            raise self._only_ranks(str(error)) from error

    @property
    def _is_proportional(self) -> bool:
        return self.name in _LINEAR or (self.name in _BOOSTED and self.model.loss == "coxph")

    def predict(self, X: Any) -> Floats:
        # Accelerated failure time models and regression machines predict times, not risks.
        is_risk = getattr(self.model, "_predict_risk_score", True)
        return self.model.predict(X) if is_risk else -self.model.predict(X)

    def _steps(self, method: str, X: Any, times: Floats, before: float) -> Floats:
        # Its step functions take their first value before the first time, and fail after the last.
        knots, predict = self.times_, getattr(self.model, method)
        return self._read_steps(
            lambda rows: predict(rows, return_array=True), X, knots, times, before
        )

    def _cumulative_hazard(self, X: Any, times: Floats) -> Floats:
        method = "predict_cumulative_hazard_function"
        if not self._is_proportional:
            return self._steps(method, X, times, 0.0)
        # One row's curve gives them all, where a curve for each would cost rows times rows.
        risk = self.predict(X)
        middle = int(np.argsort(risk)[len(risk) // 2])
        curve = self._steps(method, select_rows(X, [middle]), times, 0.0)
        return np.exp(np.minimum(risk - risk[middle], 600.0))[:, None] * curve

    def _survival(self, X: Any, times: Floats) -> Floats:
        if self._is_proportional:
            return super()._survival(X, times)
        # A forest averages survival and hazard apart, so neither follows from the other.
        return np.clip(self._steps("predict_survival_function", X, times, 1.0), 0.0, 1.0)

    def coefficients(self) -> ExternalCoefficients:
        if self.name not in _LINEAR:
            raise self._no_ratios()
        coef = self.model.coef_
        # Of a path of penalties, the last is the one that predicts.
        return ExternalCoefficients(
            feature_names(self), coef if coef.ndim == 1 else coef[:, -1], None
        )

    def against_first_row(self, X: Any) -> Contrast:
        if not self._is_proportional:
            raise self._no_ratios()
        risk = self.predict(X)
        # There are no errors. Zero would mean that the model ignores the column.
        return Contrast(risk[1:] - risk[0], 1e-300 * (risk[1:] != risk[0]))
