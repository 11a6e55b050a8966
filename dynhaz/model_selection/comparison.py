"""Compare estimators on the same folds."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtr, stdtrit
from sklearn.model_selection import check_cv
from sklearn.utils import indexable
from sklearn.utils.parallel import Parallel, delayed

from dynhaz.base.wrappers import weights_of
from dynhaz.exceptions import FitFailedWarning, InferenceWarning
from dynhaz.inputs.tables import as_eager
from dynhaz.inputs.validation import check_weights
from dynhaz.interface.models import Model
from dynhaz.metrics.scorers import Scorer, default_times
from dynhaz.model_selection.folds import as_scores, fit_and_score
from dynhaz.model_selection.intervals import with_intervals_joined
from dynhaz.model_selection.scoring import (
    describe_times,
    is_several,
    note_on_baselines,
    note_on_frozen,
    note_on_pairs,
    read_scoring,
    title,
)
from dynhaz.model_selection.splitters import ForwardSplit, SubjectKFold
from dynhaz.model_selection.units import Sample
from dynhaz.model_selection.visits import check_whole_subjects, from_visits, shared_visits
from dynhaz.plotting import ComparisonDisplay
from dynhaz.plotting.style import panels
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_choice, check_number
from dynhaz.support.warning import warn

Scoring = str | Callable[..., float] | None
Several = list[Any] | tuple[Any, ...] | Mapping[str, Any]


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
    note : str
        What else a reader of the scores must know.
    times : str
        When the metric is taken.
    """

    scores: dict[str, Floats]
    metric: str
    test_share: float
    failures: dict[str, str] = field(default_factory=dict)
    note: str = ""
    times: str = ""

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
            | ({"times": self.times} if self.times else {})
            | {f"{name} could not be scored": cause for name, cause in self.failures.items()},
            note=f"Means over folds, with {100 * level:g}% intervals for the paired differences."
            + f"\n{self.note}".rstrip(),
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


class Comparisons(dict[str, Comparison]):
    """The result of `compare` with several metrics: a dict from each to its `Comparison`."""

    def summary(self) -> Summary:
        """Return the mean scores, with a row for each estimator and a column for each metric."""
        names = list(dict.fromkeys(name for each in self.values() for name in each.scores))
        failures = {name: why for each in self.values() for name, why in each.failures.items()}
        notes = dict.fromkeys(line for each in self.values() for line in each.note.splitlines())
        return Summary(
            title="Cross-validated scores; higher is better",
            index=names,
            columns={
                metric: np.array([np.mean(each.scores.get(name, np.nan)) for name in names])
                for metric, each in self.items()
            },
            facts={f"{name} lacks a score": why for name, why in failures.items()},
            note="\n".join(["Means over folds. Index by a metric for differences.", *notes]),
        )

    def plot(
        self, reference: str | None = None, *, level: float = 0.95, ax: Any = None
    ) -> dict[str, ComparisonDisplay]:
        """Draw a panel for each metric, in one figure, and return their displays."""
        height = sum(0.9 + 0.4 * len(each.scores) for each in self.values())
        axes = panels(ax, len(self), 1, (6.0, height))
        return {
            metric: each.plot(reference, level=level, ax=own)
            for (metric, each), own in zip(self.items(), axes, strict=True)
        }

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self.values()))

    def _repr_html_(self) -> str:
        return "".join(each._repr_html_() for each in self.values())


@overload
def compare(
    estimators: Mapping[str, Model], X: Any, y: ArrayLike, *, scoring: Scoring = ..., **options: Any
) -> Comparison: ...
@overload
def compare(
    estimators: Mapping[str, Model], X: Any, y: ArrayLike, *, scoring: Several, **options: Any
) -> Comparisons: ...
def compare(  # type: ignore[misc]
    estimators: Mapping[str, Model],
    X: Any,
    y: ArrayLike,
    *,
    cv: Any = 5,
    scoring: Scoring | Several = "log_likelihood",
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    n_jobs: int | None = None,
    cause: Any = None,
) -> Comparison | Comparisons:
    """Cross-validate named estimators on the same folds and the same time grid.

    One that fails in a fold is named, with the cause, in a warning and in the result.

    Parameters
    ----------
    estimators : dict of str to estimator
        Pipelines and searches work too, and so do the models of scikit-survival and lifelines.
        The first is the default reference. With a `Landmark` among them, all are scored from each
        visit, and the others hold the readings still.
    X, y : array-like
    cv : int or splitter, default=5
        A count means `SubjectKFold`. With `ForwardSplit`, rows are censored at its cuts.
    scoring : str or scorer, or a list or dict of them, default="log_likelihood"
        See `dynhaz.metrics.make_scorer`. None uses each estimator's own ``score``. Several
        metrics are taken from the same fits.
    sample_weight : array-like, optional
        Used in both fitting and scoring. If any estimator has ``weights="sampling"``, the default
        times of all depend only on the weights' ratios.
    groups : array-like, optional
        Passed to the splitter.
    n_jobs : int, optional
    cause : label, optional
        With competing risks, the cause whose incidence is scored, by each scorer that names none.
        The default is that of any `FineGray` among the estimators.

    Returns
    -------
    Comparison, or Comparisons if ``scoring`` is a list or a dict
    """
    if not isinstance(estimators, Mapping) or not estimators:
        raise ValueError("`estimators` must be a dict from names to estimators.")
    X, target, groups = indexable(as_eager(X), y, groups)
    weight = None if sample_weight is None else check_weights(sample_weight, len(target))
    cv = SubjectKFold(int(cv)) if isinstance(cv, numbers.Integral) else check_cv(cv)
    scorers = read_scoring(scoring, estimators, target, cause)
    is_sample = any(weights_of(each) == "sampling" for each in estimators.values())
    on_default_grid, fitted, of_visits, scored = set(), estimators, "", target
    if (visits := shared_visits(estimators)) is not None:
        if isinstance(cv, ForwardSplit):
            raise ValueError("A Landmark needs folds of whole subjects, and not a ForwardSplit.")
        (fitted, of_visits), scored = from_visits(estimators, visits), visits.target(X, target)
        subjects = (order := visits.read(X)).unsorted(order.subject)
        if groups is None and isinstance(cv, SubjectKFold) and cv.cluster is None:
            groups = subjects
    if isinstance(cv, ForwardSplit):
        X, target, origin = cv.prepare(X, target)
        weight, groups = None if weight is None else weight[origin], None
    else:
        for label, each in scorers.items():
            if isinstance(each, Scorer) and each.metric == "log_likelihood" and each.times is None:
                # A grid from all events has training events in every interval, as Cox models need.
                times = default_times(each.metric, scored, weight, is_sample=is_sample)
                scorers[label] = Scorer(each.metric, times)
                on_default_grid.add(label)
    folds = list(cv.split(X, target, groups))
    if len(folds) < 2:
        raise ValueError("`cv` must give two or more folds, or differences have no uncertainty.")
    if visits is not None:
        check_whole_subjects(subjects, folds)
    if frozen := note_on_frozen(estimators):
        warn(frozen.replace("\n", " "), InferenceWarning)
    sample = Sample(X, target, weight)
    results = Parallel(n_jobs)(
        delayed(fit_and_score)(
            estimator, sample, list(scorers.values()), *fold, is_sample=is_sample
        )
        for estimator in fitted.values()
        for fold in folds
    )
    test_share = float(np.mean([len(test) / len(train) for train, test in folds]))
    found, errors = Comparisons(), []
    for m, (label, scorer) in enumerate(scorers.items()):
        outcomes = {
            name: [result[m] for result in results[k * len(folds) : (k + 1) * len(folds)]]
            for k, name in enumerate(estimators)
        }
        note = "" if visits else note_on_pairs(scorer, estimators)
        if label in on_default_grid:
            targets = [
                (scored[test], None if weight is None else weight[test]) for _, test in folds
            ]
            outcomes, note = with_intervals_joined(outcomes, scorer.times, targets)
        scores, failures = {}, {}
        for name, own in outcomes.items():
            if isinstance(values := as_scores(own), list):
                errors.append((name, error := values[0]))
                failures[name] = (
                    f"In {len(values)} of {len(folds)} folds, {type(error).__name__}: {error}"
                )
            else:
                scores[name] = values
        notes = note, note_on_baselines(scorer, estimators, target), frozen, of_visits
        found[label] = Comparison(
            scores,
            title(label, scorer),
            test_share,
            failures,
            "\n".join(filter(None, notes)),
            describe_times(scorer),
        )
    if not any(each.scores for each in found.values()):
        name, error = errors[0]
        error.add_note(f"This happened in a fold of the estimator {name!r}.")
        raise error
    _warn_of_failures(found)
    found = Comparisons({label: each for label, each in found.items() if each.scores})
    return found if is_several(scoring) else next(iter(found.values()))


def _warn_of_failures(found: Comparisons) -> None:
    """Warn once of each failure, however many metrics it spoils."""
    spoiled: dict[tuple[str, str], list[str]] = {}
    for label, each in found.items():
        for failure in each.failures.items():
            spoiled.setdefault(failure, []).append(label)
    for (name, reason), labels in spoiled.items():
        by = "" if len(labels) == len(found) else f" by {', '.join(labels)}"
        warn(f"{name!r} could not be scored{by}, and is left out. {reason}", FitFailedWarning)
