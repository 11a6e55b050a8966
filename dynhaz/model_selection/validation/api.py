"""Validate predicted risks: discrimination, accuracy and calibration, with intervals."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.base.ties import shrinkage_in_table
from dynhaz.base.wrappers import final_step, own_columns, visits_of, weights_of
from dynhaz.followup.lifetable import LifeTable
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.labels import native_column, number_labels
from dynhaz.inputs.tables import as_eager, as_table, column_names
from dynhaz.inputs.target import warn_if_misaligned
from dynhaz.inputs.validation import check_weights, split_target
from dynhaz.inputs.weights import FEWEST_FOR_A_SANDWICH, KINDS, WeightSums
from dynhaz.interface.models import Model
from dynhaz.metrics.inputs import has_causes
from dynhaz.model_selection.scoring import shared_cause
from dynhaz.model_selection.splitters import SubjectKFold
from dynhaz.model_selection.units import Sample
from dynhaz.model_selection.validation.cohort import ValidationCohort
from dynhaz.model_selection.validation.cross import (
    check_refits,
    clusters_to_hold_out,
    columns_to_fit,
    held_out_risks,
    split,
)
from dynhaz.model_selection.validation.groups import Design, measure_groups
from dynhaz.model_selection.validation.result import Validation
from dynhaz.model_selection.validation.risks import (
    PredictedRisks,
    fitted_risks,
    given_risks,
    is_model,
)
from dynhaz.model_selection.visits import shared_visits
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.params import check_choice, check_number

# Ties that would shrink Cox's slope by a larger share call for the binomial regression.
_TOLERATED_SHRINKAGE = 0.02


def validate(
    model: Model | ArrayLike | Mapping[str, Model | ArrayLike],
    X: Any,
    y: ArrayLike,
    time: float,
    cause: Any = None,
    groups: ArrayLike | str | None = None,
    *,
    cv: Any = None,
    ahead: bool = False,
    cluster: ArrayLike | str | None = None,
    sample_weight: ArrayLike | None = None,
    weights: str = "auto",
    calibration: str = "auto",
    level: float = 0.95,
    n_jobs: int | None = None,
) -> Validation:
    """Measure how well a model predicts the risk of an event by a time, on data that it never saw.

    Parameters
    ----------
    model : fitted estimator, array-like of shape (n_samples,), or a dict of them
        Pipelines and searches work too, and so do the models of scikit-survival and lifelines. An
        array holds risks by ``time``, as from a published score. Several models are also compared.
    X : array-like
        It may have more columns than a model was fitted on. With arrays of risks it may be None.
    y : structured array
        One row for each subject, all from the same start. For a `Landmark`, or with ``ahead``,
        any start-stop rows.
    time : float
        When the risk is taken. Later events are not counted.
    cause : label, optional
        With competing risks, the cause whose incidence is validated. The default is that of any
        `FineGray` among the models.
    groups : array-like or str, optional
        Labels of subgroups, or a column of X that holds them. Each is also measured by itself.
    cv : int or splitter, optional
        Fit the models anew in each fold, and validate their held-out predictions. A count means
        `SubjectKFold`. Each row must be tested once. A fitted model keeps to its columns. An
        unfitted one gets all of X, but for the column of ``cluster`` unless it names that.
    ahead : bool, default=False
        Count ``time`` from each row's start, as with age as time. A `Landmark` always does.
    cluster : array-like or str, optional
        Labels of rows that depend on each other, or a column of X that holds them. The default is
        the model's own clusters if X has 30 or more of them, and else the subjects.
    sample_weight : array-like of shape (n_samples,), optional
        With ``cv``, the fits get them too.
    weights : {"auto", "counts", "sampling"}, default="auto"
        What ``sample_weight`` holds. "auto" follows the models' own ``weights``. If they say
        nothing, it takes whole numbers as counts, and others as sampling weights.
    calibration : {"auto", "cox", "binomial"}, default="auto"
        The regression behind the calibration slope and curve. "auto" takes Cox's if all models
        predict proportional hazards, of one kind of event, and times are not heavily tied. The
        binomial one needs none of that.
    level : float, default=0.95
        Of the confidence intervals.
    n_jobs : int, optional
        How many folds are fitted at once.

    Returns
    -------
    Validation

    See Also
    --------
    compare : Choose between estimators by cross-validated scores.

    Examples
    --------
    >>> from dynhaz import CoxPoisson
    >>> from dynhaz.datasets import load_pbc
    >>> X, y = load_pbc(return_X_y=True)
    >>> model = CoxPoisson().fit(X[::2], y[::2])
    >>> table = validate(model, X[1::2], y[1::2], time=1826).summary()
    >>> table.index[0], table["estimate"][0].round(2).item()
    ('concordance', 0.88)
    """
    check_number("time", time)
    check_number("level", level, 0, 1, strict=True)
    check_choice("weights", weights, KINDS)
    check_choice("calibration", calibration, ("auto", "cox", "binomial"))
    models = _named(model)
    estimators: dict[str, Any] = {name: each for name, each in models.items() if is_model(each)}
    n_rows = len(split_target(y)[1])
    X, y = _check_table(X, n_rows, is_needed=bool(estimators)), np.asarray(y)
    weight = None if sample_weight is None else check_weights(sample_weight, n_rows)
    if has_causes(y) or cause is not None:
        cause = shared_cause(estimators, y, cause)

    arrays = {name: each for name, each in models.items() if name not in estimators}
    for name, each in arrays.items():
        warn_if_misaligned(**{"X": X, name: each})
    warn_if_misaligned(X=X, sample_weight=sample_weight, groups=groups, cluster=cluster)

    visits, of_visits = shared_visits(estimators), X
    if visits is not None:
        of_visits = own_columns(next(filter(visits_of, estimators.values())), X)
    cohort = ValidationCohort.of(of_visits, y, float(time), cause, weight, visits, ahead=ahead)
    if cluster is None and isinstance(cv, SubjectKFold):
        cluster = cv.cluster
    clusters = None if cluster is None else _cluster_codes(X, cluster, n_rows)

    risks = {name: given_risks(each, n_rows) for name, each in arrays.items()}
    fold, notes = None, []
    if cv is None:
        risks |= {name: fitted_risks(each, X, cohort) for name, each in estimators.items()}
    else:
        check_refits(estimators)
        clusters = clusters_to_hold_out(estimators, X) if clusters is None else clusters
        folds, fold = split(cv, X, y, cohort.subject if clusters is None else clusters)
        only_labels = _positions(X, [cluster, *(visits[:2] if visits else ())])
        samples = {
            name: Sample(columns_to_fit(each, X, only_labels), y, weight)
            for name, each in estimators.items()
        }
        risks |= held_out_risks(estimators, samples, cohort, folds, n_jobs)
        fitted = {name for each in samples.values() for name in column_names(as_table(each.X))}
        if isinstance(groups, str) and groups in fitted:
            notes.append(f"The fits got {groups!r} too. If they should not, take it out of X.")
    risks = {name: risks[name] for name in models}

    if clusters is None:
        clusters, note = _own_clusters(risks)
        notes += [note] if note else []
    method = _method(calibration, risks, cohort)
    are_counts = _are_counts(weights, weight, estimators)
    design = Design(clusters, are_counts, fold, method, level, notes)
    labels = _labels(X, groups, "groups")
    result = measure_groups(cohort, risks, labels, design)
    return replace(result, group_name=str(getattr(labels, "name", None) or ""))


def _named(model: Model | ArrayLike | Mapping[str, Model | ArrayLike]) -> dict[str, Any]:
    if not isinstance(model, Mapping):
        return {type(final_step(model)).__name__ if is_model(model) else "the predictions": model}
    if not model:
        raise ValueError("`model` is an empty dict. Give it a name and a model, or several.")
    return {str(name): each for name, each in model.items()}


def _check_table(X: Any, n_rows: int, *, is_needed: bool) -> Any:
    if X is None:
        if is_needed:
            raise ValueError("X is None, but a model needs it to predict.")
        return None
    X = as_eager(X)
    if (found := X.shape[0] if hasattr(X, "shape") else len(X)) != n_rows:
        raise ValueError(f"X and y have inconsistent numbers of samples: {found} and {n_rows}.")
    return X


def _is_key(argument: Any) -> bool:
    """Say if an argument names a column, rather than holding labels."""
    return isinstance(argument, str | numbers.Integral)


def _positions(X: Any, arguments: list[Any]) -> list[int]:
    names = column_names(as_table(X))
    return [find_column(each, names, "cluster") for each in arguments if _is_key(each)]


def _labels(X: Any, labels: Any, argument: str) -> Any:
    """Return what was given, or the column of X that it names."""
    if not _is_key(labels):
        return labels
    if X is None:
        raise ValueError(f"`{argument}` names a column, but X is None. Give the labels themselves.")
    return native_column(as_table(X), find_column(labels, column_names(as_table(X)), argument))


def _cluster_codes(X: Any, cluster: Any, n_rows: int) -> Ints:
    codes = number_labels(_labels(X, cluster, "cluster"), "cluster")[1]
    if len(codes) != n_rows:
        raise ValueError(f"`cluster` has {len(codes)} values, but y has {n_rows} rows.")
    if not codes.any():
        raise ValueError("`cluster` has only one label, which gives no errors. Leave it out.")
    return codes


def _own_clusters(risks: Mapping[str, PredictedRisks]) -> tuple[Ints | None, str]:
    """Return the clusters of the first model that has any, or else a note if they are too few."""
    own = next((each.clusters for each in risks.values() if each.clusters), None)
    if own is None:
        return None, ""
    labels, codes = number_labels(own[1], own[0])
    if len(labels) >= FEWEST_FOR_A_SANDWICH:
        return codes, ""
    return None, (
        f"With so few clusters of {own[0]!r}, the intervals hold for these {len(labels)} alone, "
        "and not for others."
    )


def _method(calibration: str, risks: Mapping[str, PredictedRisks], cohort: ValidationCohort) -> str:
    if calibration == "cox" and cohort.cause is not None:
        raise ValueError("calibration='cox' needs one kind of event. Use 'binomial'.")
    if calibration != "auto":
        return calibration
    if not all(each.is_proportional or each.risk is None for each in risks.values()):
        return "binomial"
    status = cohort.status
    counts = np.bincount(status.slot, minlength=status.n_slots + 1)
    events = np.bincount(status.slot[status.case], minlength=len(counts))
    table = LifeTable(np.arange(len(counts)), np.cumsum(counts[::-1])[::-1], 1.0 * events)
    return "cox" if shrinkage_in_table(table) <= _TOLERATED_SHRINKAGE else "binomial"


def _are_counts(weights: str, weight: Floats | None, estimators: Mapping[str, Model]) -> bool:
    kinds = {weights} if weights != "auto" else set(map(weights_of, estimators.values()))
    if weight is None or "sampling" in kinds:
        return False
    return "counts" in kinds or WeightSums.of(weight).n_fractional == 0
