"""Each row's risk from a fit that did not see it."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv
from sklearn.utils.parallel import Parallel, delayed

from dynhaz.base.wrappers import final_step, fit_copy, is_frozen, own_columns, visits_of
from dynhaz.exceptions import BeyondKnotsWarning
from dynhaz.inputs.arguments import cluster_columns, columns_named_by
from dynhaz.inputs.labels import native_column, number_labels
from dynhaz.inputs.tables import as_table, column_names, take_columns
from dynhaz.inputs.target import first_few
from dynhaz.inputs.weights import FEWEST_FOR_A_SANDWICH
from dynhaz.interface.models import Model
from dynhaz.model_selection.folds import rows_of
from dynhaz.model_selection.splitters import ForwardSplit, SubjectKFold
from dynhaz.model_selection.units import Sample
from dynhaz.model_selection.validation.cohort import ValidationCohort
from dynhaz.model_selection.validation.risks import PredictedRisks, predict_risks
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.warning import suppress_warnings


def columns_to_fit(estimator: Model, X: Any, labels: list[int]) -> Any:
    """Return the columns of an earlier fit, or else X without some that are only ``labels``."""
    if hasattr(estimator, "feature_names_in_"):
        return own_columns(estimator, X)
    names = column_names(table := as_table(X))
    named = columns_named_by(estimator, names, by_position=True)
    if (visits := visits_of(estimator)) is not None:
        named += visits.positions(table)
    dropped = set(labels) - set(named)
    # Positions in the estimator's arguments must keep their meaning.
    by_position = set(named) - set(columns_named_by(estimator, names, by_position=False))
    if visits is not None:
        by_position -= {names.index(each) for each in visits[:2] if each in names}
    dropped = {j for j in dropped if j > max(by_position, default=-1)}
    if not dropped:
        return X
    return take_columns(table, [j for j in range(len(names)) if j not in dropped])


def clusters_to_hold_out(estimators: Mapping[str, Model], X: Any) -> Ints | None:
    """Return the widest clusters that a model names, of which there are enough."""
    found = []
    for estimator in estimators.values():
        names = column_names(table := as_table(own_columns(estimator, X)))
        is_direct = final_step(estimator) is estimator
        for j in cluster_columns(estimator, names, by_position=is_direct):
            found.append(number_labels(native_column(table, j), names[j])[1])
    enough = [codes for codes in found if codes.max() + 1 >= FEWEST_FOR_A_SANDWICH]
    return min(enough, key=np.max, default=None)


def check_refits(estimators: Mapping[str, Model]) -> None:
    if not estimators:
        raise ValueError("`cv` fits models anew, but only risks were given. Leave it out.")
    if frozen := [name for name, each in estimators.items() if is_frozen(each)]:
        raise ValueError(
            f"{first_few(frozen)} is frozen, so `cv` cannot fit it anew. Leave out "
            "FrozenEstimator; or, if the fit never saw these rows, pass its risks as an array."
        )


def split(cv: Any, X: Any, y: Any, units: Ints) -> tuple[list[tuple[Ints, Ints]], Ints]:
    """Return the folds, and the one that tests each row."""
    advice = "Use a number of folds, or SubjectKFold."
    if isinstance(cv, ForwardSplit):
        raise ValueError(f"`cv` must hold out whole subjects, and ForwardSplit does not. {advice}")
    cv = SubjectKFold(int(cv)) if isinstance(cv, numbers.Integral) else check_cv(cv)
    # scikit-learn's splitters warn of groups that they do not use.
    takes_groups = "groups" in cv.get_metadata_routing().split.requests
    folds = list(cv.split(X, y, units if takes_groups else None))
    tested = np.concatenate([test for _, test in folds])
    if not np.array_equal(np.sort(tested), np.arange(len(y))):
        raise ValueError(f"`cv` must test each row exactly once. {advice}")
    if any(np.isin(units[test], units[train]).any() for train, test in folds):
        raise ValueError(f"`cv` puts a subject or a cluster on both sides of a fold. {advice}")
    fold = np.empty(len(y), dtype=np.intp)
    fold[tested] = np.repeat(np.arange(len(folds)), [len(test) for _, test in folds])
    if np.bincount(fold).max() < 2:
        raise ValueError(f"Rows are ranked within folds, so a fold needs several. {advice}")
    return folds, fold


def held_out_risks(
    estimators: Mapping[str, Model],
    samples: Mapping[str, Sample],
    cohort: ValidationCohort,
    folds: list[tuple[Ints, Ints]],
    n_jobs: int | None,
) -> dict[str, PredictedRisks]:
    results = Parallel(n_jobs)(
        delayed(_fit_and_predict)(name, estimator, samples[name], cohort, train)
        for name, estimator in estimators.items()
        for train, _ in folds
    )
    return {
        name: _joined(results[k * len(folds) : (k + 1) * len(folds)], [test for _, test in folds])
        for k, name in enumerate(estimators)
    }


def _fit_and_predict(
    name: str, estimator: Model, sample: Sample, cohort: ValidationCohort, train: Ints
) -> PredictedRisks:
    try:
        fitted = fit_copy(estimator, *rows_of(sample, train))
        # Some fold must hold out a column's extremes, and the measures show any harm.
        with suppress_warnings(BeyondKnotsWarning):
            return predict_risks(fitted, sample.X, cohort)
    except Exception as error:
        error.add_note(f"This happened in a fold of the estimator {name!r}.")
        raise


def _joined(parts: list[PredictedRisks], tests: list[Ints]) -> PredictedRisks:
    def held_out(columns: list[Any]) -> Floats:
        joined = np.empty(len(parts[0].rank))
        for column, test in zip(columns, tests, strict=True):
            joined[test] = column[test]
        return joined

    rank = held_out([part.rank for part in parts])
    scores = [part.score for part in parts if part.score is not None]
    if not scores:
        return parts[0]._replace(rank=rank)
    # A fold with many events leaves few to its fit, which then predicts low. So the fits'
    # levels are aligned, or a model without effects would get a slope well below 0.
    score = held_out([each - each.mean() + np.mean(scores) for each in scores])
    is_proportional = all(part.is_proportional for part in parts)
    return parts[0]._replace(risk=rank, rank=rank, score=score, is_proportional=is_proportional)
