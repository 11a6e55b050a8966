"""Comparisons from each visit, of a Landmark beside models that hold the readings still."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.metaestimators import available_if

from dynhaz.base.wrappers import capabilities, fit_copy, visits_of
from dynhaz.exceptions import BeforeEntryWarning, PastFollowUpWarning
from dynhaz.inputs.arguments import columns_named_by
from dynhaz.inputs.tables import as_table, column_names, select_rows, take_columns
from dynhaz.interface.capabilities import Capabilities
from dynhaz.interface.models import Model
from dynhaz.interface.visits import VisitColumns
from dynhaz.metrics.scorers import make_scorer
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.warning import suppress_warnings

_ROWS_AT_ONCE = 200
_NOTE = "Scores are taken from each visit, and times count from there, up to {horizon:g}."
_STILL_NOTE = "\nModels other than Landmark hold a visit's readings still."


def _curves_after(
    predict: Callable[[Any, Floats], Floats], rows: Any, now: Floats, times: ArrayLike
) -> Floats:
    """Return each row's curves now and at the times after that, which are the last axis."""
    order, parts = np.argsort(now, kind="stable"), []
    for batch in np.array_split(order, len(order) // _ROWS_AT_ONCE + 1):
        grid, index = np.unique(now[batch, None] + np.append(0.0, times), return_inverse=True)
        # Late visits look past the training follow-up, and the score shows any harm.
        with suppress_warnings(PastFollowUpWarning, BeforeEntryWarning):
            curves = predict(select_rows(rows, batch), grid)
        shape = (len(batch), *[1] * (curves.ndim - 2), -1)
        parts.append(np.take_along_axis(curves, index.reshape(shape), axis=-1))
    return np.concatenate(parts)[np.argsort(order)]


def hazard_after(model: Capabilities, rows: Any, now: Floats, times: ArrayLike) -> Floats:
    """Return the cumulative hazard over some times from each row's own time now."""
    curves = _curves_after(model.predictions.cumulative_hazard, rows, now, times)
    return np.maximum(curves[:, 1:] - curves[:, :1], 0.0)


def incidence_after(model: Capabilities, rows: Any, now: Floats, times: ArrayLike) -> Floats:
    """Return the incidences over some times from now, of rows that are free of all causes now."""
    if not model.causes.is_complete:
        raise ValueError(f"{model.name} cannot tell who is still free of all causes at a visit.")
    curves = _curves_after(model.predictions.incidence, rows, now, times)
    free = np.maximum(1 - curves[..., :1].sum(axis=1, keepdims=True), 1e-300)
    return np.clip((curves[..., 1:] - curves[..., :1]) / free, 0.0, 1.0)


class HeldStill(BaseEstimator):
    """A model of start-stop rows, asked what follows each visit if the readings stay as they are.

    It does not see the columns of the subject and the time, unless its arguments name them.
    """

    def __init__(self, estimator: Model, visits: VisitColumns) -> None:
        self.estimator = estimator
        self.visits = visits

    def fit(self, X: Any, y: Any, sample_weight: Floats | None = None) -> Self:
        names, own = column_names(X := as_table(X)), self.visits.positions(X)
        named = columns_named_by(self.estimator, names, by_position=False)
        self.columns_ = [j for j in range(len(names)) if j not in own or j in named]
        self.estimator_ = fit_copy(self.estimator, take_columns(X, self.columns_), y, sample_weight)
        return self

    @property
    def causes_(self) -> Any:
        return capabilities(self.estimator_).causes.labels

    def _at_visits(self, X: Any) -> tuple[Capabilities, Any, Floats]:
        """Return the model, X as it reaches it, and the time of each visit."""
        model, visits = capabilities(self.estimator_), self.visits.read(X := as_table(X))
        return model, model.rows(take_columns(X, self.columns_)), visits.unsorted(visits.time)

    def predict_cumulative_hazard_function(self, X: ArrayLike, times: ArrayLike) -> Floats:
        return hazard_after(*self._at_visits(X), times)

    def predict_survival_function(self, X: ArrayLike, times: ArrayLike, given: None) -> Floats:
        return np.exp(-self.predict_cumulative_hazard_function(X, times))

    @available_if(lambda self: capabilities(self.estimator_).predictions.has_incidence)
    def predict_cumulative_incidence(self, X: ArrayLike, times: ArrayLike) -> Floats:
        return incidence_after(*self._at_visits(X), times)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        return make_scorer("concordance")(self, X, y, sample_weight)

    def __dynhaz_capabilities__(self) -> Capabilities:
        offered = Capabilities.of_public_methods(self)
        return replace(offered, name=capabilities(self.estimator_).name, visits=self.visits)


def shared_visits(estimators: Mapping[str, Model]) -> VisitColumns | None:
    """Return the columns and the horizon of the Landmarks among the estimators, if any."""
    found = {each for estimator in estimators.values() if (each := visits_of(estimator))}
    if len(found) > 1:
        raise ValueError(
            "The Landmarks must have the same `subject`, `time` and `horizon`, or their scores "
            "would be of different things."
        )
    return next(iter(found), None)


def from_visits(
    estimators: Mapping[str, Model], visits: VisitColumns
) -> tuple[dict[str, Model], str]:
    """Return estimators that all predict from each visit, and a note that says so."""
    still = {
        name: HeldStill(each, visits) for name, each in estimators.items() if not visits_of(each)
    }
    return {**estimators, **still}, _NOTE.format(horizon=visits.horizon) + _STILL_NOTE * bool(still)


def check_whole_subjects(subjects: Ints, folds: list[tuple[Ints, Ints]]) -> None:
    for train, test in folds:
        if np.isin(subjects[test], subjects[train]).any():
            raise ValueError(
                "`cv` puts visits of one subject on both sides of a fold, so a Landmark would be "
                "tested on events that it has seen. Use a number of folds, or SubjectKFold."
            )
