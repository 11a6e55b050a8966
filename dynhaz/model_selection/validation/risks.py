"""Each model's risks for the rows of a validation."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import NotFittedError

from dynhaz.base.wrappers import capabilities, own_columns
from dynhaz.exceptions import InferenceWarning, NoCurvesError
from dynhaz.inputs.labels import Labels, read_labels
from dynhaz.inputs.target import as_numbers
from dynhaz.interface.capabilities import Capabilities
from dynhaz.interface.models import Model
from dynhaz.metrics.influence.calibration import cloglog
from dynhaz.metrics.inputs import check_chances, find_cause
from dynhaz.metrics.predictions import predicted_causes, predicted_risk, scored_cause
from dynhaz.model_selection.validation.cohort import ValidationCohort
from dynhaz.model_selection.visits import hazard_after, incidence_after
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.warning import suppress_warnings

# Proportional hazards give every row the same share of its hazard by an earlier time.
_EARLIER_SHARES, _SAME_SHARE = (1 / 3, 2 / 3), 1e-5


class PredictedRisks(NamedTuple):
    """The arrays have an entry for each row of X."""

    risk: Floats | None
    """The chance of the event by the time, unless the model only ranks the rows."""
    rank: Floats
    score: Floats | None = None
    """What the calibration is a function of: log(-log(1 - risk))."""
    is_proportional: bool = False
    clusters: tuple[str, Labels] | None = None
    """The model's own column of clusters, and their labels."""
    n_past_reach: int = 0
    """How many rows were asked about a time of which the model knows nothing."""

    def take(self, rows: Ints) -> "PredictedRisks":
        risk, score = (None if each is None else each[rows] for each in (self.risk, self.score))
        return self._replace(risk=risk, rank=self.rank[rows], score=score)


def is_model(candidate: Any) -> bool:
    return hasattr(candidate, "fit")


def given_risks(values: Any, n_rows: int) -> PredictedRisks:
    """Take the chances that a published score, or any other program, gave."""
    if np.ndim(values) == 0:
        raise ValueError(
            f"`model` must be a fitted model, an array of risks or a dict of them, but is "
            f"{values!r}."
        )
    risk = check_chances(values, "model", n_rows, 1)[:, 0].clip(0.0, 1.0)
    return PredictedRisks(risk, risk, cloglog(risk))


def fitted_risks(estimator: Model, X: Any, cohort: ValidationCohort) -> PredictedRisks:
    try:
        return predict_risks(estimator, own_columns(estimator, X), cohort)
    except NotFittedError as error:
        raise NotFittedError(
            f"{type(estimator).__name__} is not fitted. Fit it to other data first, or pass cv=5 "
            "to cross-validate it on these."
        ) from error


def predict_risks(estimator: Model, X: Any, cohort: ValidationCohort) -> PredictedRisks:
    model = capabilities(estimator)
    rows, clusters = model.rows(X), None
    scored_cause(model, cohort.target, cohort.cause)  # refuses a model of the wrong kind
    with suppress_warnings(InferenceWarning):  # about the bootstrap
        column = model.first_fit().training.cluster_column()
    if column is not None:
        clusters = str(column), read_labels(rows, column, "cluster")
    times = np.array([cohort.time])
    if cohort.cause is None:
        times = np.append(np.quantile(cohort.event_times(), _EARLIER_SHARES), times)
    try:
        risks = _risks(model, rows, cohort, times)
    except NoCurvesError:
        rank = as_numbers(model.predictions.risk(rows), f"{model.name}'s risk score")
        return PredictedRisks(None, rank)
    risk, n_past_reach = risks[:, -1].clip(0.0, 1.0), 0
    ends = np.full(len(risk), cohort.time)
    if cohort.now is not None and model.visits is None:
        ends += cohort.now
    if model.reach.beyond(rows, ends.max()):
        n_past_reach = int(np.count_nonzero(ends > model.reach.horizon))
    is_proportional = cohort.cause is None and _are_proportional(risks)
    return PredictedRisks(risk, risk, cloglog(risk), is_proportional, clusters, n_past_reach)


def _risks(model: Capabilities, rows: Any, cohort: ValidationCohort, times: Floats) -> Floats:
    if cohort.now is None or model.visits is not None:
        return predicted_risk(model, rows, cohort.target, cohort.weight, cohort.cause, times)
    if cohort.cause is None:
        return -np.expm1(-hazard_after(model, rows, cohort.now, times))
    k = find_cause(predicted_causes(model), cohort.cause, model.name)
    return incidence_after(model, rows, cohort.now, times)[:, k]


def _are_proportional(risks: Floats) -> bool:
    clear = (risks[:, -1] > 1e-8) & (risks[:, -1] < 1 - 1e-8)  # of rounding
    hazards = -np.log1p(-risks[clear].clip(0.0, 1 - 1e-16))
    return bool(clear.any() and np.ptp(hazards / hazards[:, -1:], axis=0).max() < _SAME_SHARE)
