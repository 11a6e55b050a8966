"""The bootstrap by subject."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from sklearn.utils import _safe_indexing, indexable
from sklearn.utils.parallel import Parallel, delayed

from dynhaz.base.wrappers import final_parameter, fit_copy, unwrap
from dynhaz.inputs.target import with_fields
from dynhaz.inputs.validation import check_weights
from dynhaz.model_selection.splitters import unit_codes
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.params import Seed, as_generator, check_number
from dynhaz.support.warning import warn


@dataclass(frozen=True, eq=False)
class BootstrapResult:
    """The result of `bootstrap`.

    Attributes
    ----------
    estimate : ndarray
        The statistic on the original data.
    replicates : ndarray of shape (n_resamples - n_failed, ...)
    failures : dict of str to int
        Why replicates failed, and how often.
    """

    estimate: Floats
    replicates: Floats
    failures: dict[str, int]

    @property
    def n_failed(self) -> int:
        """The number of replicates that broke down or did not converge."""
        return sum(self.failures.values())

    @property
    def se(self) -> Floats:
        """The standard deviation of the replicates."""
        return self.replicates.std(axis=0, ddof=1)

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """Return the lower and upper percentile limits."""
        check_number("level", level, 0, 1, strict=True)
        lower, upper = np.quantile(self.replicates, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return lower, upper


def bootstrap(
    estimator: Any,
    X: Any,
    y: ArrayLike,
    statistic: Callable[[Any], ArrayLike] | None = None,
    *,
    n_resamples: int = 200,
    sample_weight: ArrayLike | None = None,
    random_state: Seed = None,
    n_jobs: int | None = None,
) -> BootstrapResult:
    """Refit an estimator on subjects drawn with replacement.

    Parameters
    ----------
    estimator : estimator or pipeline
        Its bins are held at those of the original data, so that replicates line up.
    X, y : array-like
    statistic : callable, optional
        Takes a fitted copy and returns numbers. The default gives the last step's ``coef_``.
    n_resamples : int, default=200
    sample_weight : array-like, optional
    random_state : int, optional
        With it, the result is the same for any ``n_jobs`` and any joblib back end.
    n_jobs : int, optional
    """
    check_number("n_resamples", n_resamples, 2, whole=True)
    X, target = indexable(X, y)
    weight = None if sample_weight is None else check_weights(sample_weight, len(target))
    statistic = statistic or _coefficients
    fitted = fit_copy(estimator, X, target, weight)
    estimate = np.asarray(statistic(fitted), dtype=np.float64)
    final = unwrap(fitted)[0]
    if (
        bins := getattr(unwrap(getattr(final, "estimators_", [final])[0])[0], "bins_", None)
    ) is not None:
        # The first fit has said what the bins leave out.
        held = {final_parameter(estimator, "bins"): replace(bins, warns=False)}
        estimator = clone(estimator).set_params(**held)
    subjects = unit_codes(target)
    outcomes = Parallel(n_jobs)(
        delayed(_replicate)(estimator, X, target, weight, subjects, statistic, estimate.shape, seed)
        for seed in as_generator(random_state).integers(2**63, size=n_resamples)
    )
    failures = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    if failures:
        message = (
            f"{failures.total()} of {n_resamples} bootstrap replicates failed, most often with: "
            f"{failures.most_common(1)[0][0]}"
        )
        if failures.total() > n_resamples - 2:
            raise ValueError(message)
        warn(message, FitFailedWarning)
    replicates = np.array([outcome for outcome in outcomes if not isinstance(outcome, str)])
    return BootstrapResult(estimate, replicates, dict(failures))


def _coefficients(fitted: Any) -> Floats:
    return unwrap(fitted)[0].coef_


def _replicate(
    estimator: Any,
    X: Any,
    y: Any,
    weight: Floats | None,
    subjects: Ints,
    statistic: Callable[[Any], ArrayLike],
    shape: tuple[int, ...],
    seed: int,
) -> Floats | str:
    """Return one replicate's statistic, or why there is none."""
    n_subjects = subjects.max() + 1
    drawn = np.random.default_rng(seed).integers(n_subjects, size=n_subjects)
    copies = np.bincount(drawn, minlength=n_subjects)[subjects]
    rows = np.repeat(np.arange(len(y)), copies)
    # Each copy of a subject is a new subject.
    copy = np.arange(len(rows)) - (np.cumsum(copies) - copies)[rows]
    relabelled = subjects[rows] + n_subjects * copy if "subject" in y.dtype.names else None
    resampled = with_fields(y[rows], subject=relabelled)
    try:
        fitted = fit_copy(
            estimator, _safe_indexing(X, rows), resampled, None if weight is None else weight[rows]
        )
        value = np.asarray(statistic(fitted), dtype=np.float64)
    except (ValueError, ArithmeticError) as error:
        return f"{type(error).__name__}: {error}"
    if not getattr(unwrap(fitted)[0], "converged_", True):
        return "The fit did not converge."
    if value.shape != shape or np.isnan(value).any():
        return "The statistic is NaN, or has another shape than on the original data."
    return value
