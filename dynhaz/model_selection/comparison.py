"""Compare estimators on the same folds."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtr, stdtrit
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing, indexable
from sklearn.utils.parallel import Parallel, delayed

from dynhaz.base.wrappers import fit_copy, unwrap
from dynhaz.inputs.validation import check_followup, check_weights
from dynhaz.metrics.scorers import Scorer, default_times, make_scorer
from dynhaz.model_selection.splitters import ForwardSplit, SubjectKFold
from dynhaz.plotting import ComparisonDisplay
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.params import check_choice, check_number
from dynhaz.support.warning import warn


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The result of `compare`. It prints as its `summary`.

    Attributes
    ----------
    scores : dict of str to ndarray of shape (n_folds,)
    metric : str
    test_share : float
        The size of a test set over that of its training set, on average.
    failures : dict of str to str
        The estimators that could not be scored, and so are not in ``scores``, with the causes.
    """

    scores: dict[str, Floats]
    metric: str
    test_share: float
    failures: dict[str, str] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"failures": {}} | state)  # release 0.1 had none

    def summary(self, reference: str | None = None, level: float = 0.95) -> Summary:
        """Return mean scores, and paired differences from ``reference`` (by default, the first).

        Training sets overlap, so the standard errors have Nadeau and Bengio's correction.
        """
        reference = next(iter(self.scores)) if reference is None else reference
        if reference in self.failures:
            raise ValueError(f"{reference!r} could not be scored: {self.failures[reference]}")
        check_choice("reference", reference, list(self.scores))
        check_number("level", level, 0, 1, strict=True)
        scores = np.array(list(self.scores.values()))
        differences, n_folds = scores - self.scores[reference], scores.shape[1]
        mean = differences.mean(axis=1)
        se = differences.std(axis=1, ddof=1) * np.sqrt(1 / n_folds + self.test_share)
        margin = stdtrit(n_folds - 1, (1 + level) / 2) * se
        return Summary(
            title=f"Cross-validated {self.metric}; higher is better",
            index=list(self.scores),
            columns={
                "score": scores.mean(axis=1),
                "difference": mean,
                "se": se,
                "lower": mean - margin,
                "upper": mean + margin,
                "p_value": 2 * stdtr(n_folds - 1, -np.abs(mean) / np.maximum(se, 1e-100)),
            },
            facts={"folds": n_folds, "reference": reference}
            | {f"{name} could not be scored": cause for name, cause in self.failures.items()},
            note=f"Means over folds, with {100 * level:g}% intervals for the paired differences.",
        )

    def plot(
        self, reference: str | None = None, *, level: float = 0.95, ax: Any = None
    ) -> ComparisonDisplay:
        """Draw the paired differences, with their intervals and the single folds."""
        return ComparisonDisplay.from_comparison(self, reference, level=level, ax=ax)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def compare(
    estimators: Mapping[str, Any],
    X: Any,
    y: ArrayLike,
    *,
    cv: Any = 5,
    scoring: str | Callable[..., float] | None = "log_likelihood",
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    n_jobs: int | None = None,
) -> Comparison:
    """Cross-validate named estimators on the same folds and the same time grid.

    One that fails in a fold is named, with the cause, in a warning and in the result.

    Parameters
    ----------
    estimators : dict of str to estimator
        Pipelines and searches work too. The first is the default reference.
    X, y : array-like
    cv : int or splitter, default=5
        A count means `SubjectKFold`. With `ForwardSplit`, rows are censored at its cuts.
    scoring : str or scorer, default="log_likelihood"
        See `dynhaz.metrics.make_scorer`. None uses each estimator's own ``score``, as competing
        risks need.
    sample_weight : array-like, optional
        Used in both fitting and scoring.
    groups : array-like, optional
        Passed to the splitter.
    n_jobs : int, optional
    """
    if not isinstance(estimators, Mapping) or not estimators:
        raise ValueError("`estimators` must be a dict from names to estimators.")
    X, target, groups = indexable(X, y, groups)
    weight = None if sample_weight is None else check_weights(sample_weight, len(target))
    cv = SubjectKFold(int(cv)) if isinstance(cv, numbers.Integral) else check_cv(cv)
    scorer = make_scorer(scoring) if isinstance(scoring, str) else scoring or _own_score
    if isinstance(cv, ForwardSplit):
        X, target, origin = cv.prepare(X, target)
        weight, groups = None if weight is None else weight[origin], None
    elif isinstance(scorer, Scorer) and scorer.metric == "log_likelihood" and scorer.times is None:
        # A grid from all events has training events in every interval, as Cox models need.
        scorer = make_scorer(
            scorer.metric, default_times(scorer.metric, check_followup(target, weight))
        )
    folds = list(cv.split(X, target, groups))
    if len(folds) < 2:
        raise ValueError("`cv` must give two or more folds, or differences have no uncertainty.")
    results = Parallel(n_jobs)(
        delayed(_fit_and_score)(name, estimator, X, target, weight, scorer, *fold)
        for name, estimator in estimators.items()
        for fold in folds
    )
    scores, errors = {}, {}
    for k, name in enumerate(estimators):
        own = results[k * len(folds) : (k + 1) * len(folds)]
        if failed := [result for result in own if isinstance(result, Exception)]:
            errors[name] = failed
        else:
            scores[name] = np.array(own, dtype=np.float64)
    if not scores:
        raise next(iter(errors.values()))[0]
    failures = {
        name: f"In {len(failed)} of {len(folds)} folds, {type(failed[0]).__name__}: {failed[0]}"
        for name, failed in errors.items()
    }
    for name, cause in failures.items():
        warn(f"{name!r} could not be scored, and is left out. {cause}", FitFailedWarning)
    test_share = float(np.mean([len(test) / len(train) for train, test in folds]))
    return Comparison(scores, getattr(scorer, "metric", "score"), test_share, failures)


def _fit_and_score(
    name: str,
    estimator: Any,
    X: Any,
    y: Any,
    weight: Floats | None,
    scorer: Callable[..., float],
    train: Ints,
    test: Ints,
) -> float | Exception:
    try:
        fitted = fit_copy(
            estimator, _safe_indexing(X, train), y[train], None if weight is None else weight[train]
        )
        rows, weights = (
            _safe_indexing(X, test),
            {} if weight is None else {"sample_weight": weight[test]},
        )
        if isinstance(scorer, Scorer):
            scorer._check_reach(fitted, rows, y[test], **weights)
        score = scorer(fitted, rows, y[test], **weights)
        if not np.isfinite(score):
            raise ValueError(
                f"The score is {score}, as when the model gives no hazard where an event falls. "
                "Give it bins that cover the scored times, or the scorer fewer `times`. A Cox "
                "model needs training events in every interval of every stratum."
            )
    except Exception as error:
        error.add_note(f"This happened in a fold of the estimator {name!r}.")
        return error
    return score


def _own_score(estimator: Any, X: Any, y: Any, sample_weight: Floats | None = None) -> float:
    model, rows = unwrap(estimator, X)
    return model.score(rows, y, sample_weight=sample_weight)
