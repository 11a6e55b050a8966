"""The bootstrap, by subject or by cluster."""

import inspect
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils import indexable
from sklearn.utils.parallel import Parallel, delayed

from dynhaz.base.wrappers import capabilities, final_parameter, fit_copy, unwrap, weights_of
from dynhaz.exceptions import (
    DynhazWarning,
    FitFailedWarning,
    InferenceWarning,
    RepeatedEventsWarning,
)
from dynhaz.inputs.labels import read_labels, tidy_labels
from dynhaz.inputs.tables import as_eager
from dynhaz.inputs.validation import check_weights
from dynhaz.inputs.weights import KINDS, WeightSums
from dynhaz.interface.models import Model
from dynhaz.model_selection.units import Sample, Units, cluster_column
from dynhaz.support.arrays import Floats
from dynhaz.support.params import Seed, as_generator, check_choice, check_number
from dynhaz.support.warning import suppress_warnings, warn

_FEWEST_CLUSTERS = 10
# Strata with fewer subjects than this, on average, lose much of their contrast in a redraw.
_MATCHED_SET = 10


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
    estimator: Model,
    X: Any,
    y: ArrayLike,
    statistic: Callable[..., ArrayLike] | None = None,
    *,
    n_resamples: int = 200,
    sample_weight: ArrayLike | None = None,
    random_state: Seed = None,
    n_jobs: int | None = None,
    cluster: str | int | None = None,
    weights: str = "auto",
) -> BootstrapResult:
    """Refit an estimator on clusters, or else subjects, drawn with replacement.

    Parameters
    ----------
    estimator : estimator or pipeline
        Its bins are held at those of the original data, so that replicates line up.
    X, y : array-like
    statistic : callable, optional
        ``statistic(fitted)`` returns numbers; the default gives the last step's ``coef_``. To see
        the resampled rows, write ``statistic(fitted, X, y)``, with ``sample_weight`` if wanted.
    n_resamples : int, default=200
    sample_weight : array-like, optional
    random_state : int, optional
        With it, the result is the same for any ``n_jobs`` and any joblib back end.
    n_jobs : int, optional
    cluster : str or int, optional
        The column of X whose clusters are redrawn whole, each copy under a label of its own.
        The default is the model's outermost level, or the column of its robust errors. Name the
        column of matched sets too, if they are the model's strata.
    weights : {"auto", "counts", "sampling"}, default="auto"
        A count stands for that many subjects, which are redrawn one by one. A sampling weight goes
        along with its subject. "auto" follows the estimator's own ``weights``; if that is "auto"
        too, it takes whole numbers as counts. Sampling weights that are whole or large are divided
        by their mean.
    """
    check_number("n_resamples", n_resamples, 2, whole=True)
    check_choice("weights", weights, KINDS)
    X, target = indexable(as_eager(X), y)
    weight, are_counts = _read_weights(sample_weight, len(target), weights, weights_of(estimator))
    sample, statistic = Sample(X, target, weight), statistic or _coefficients
    with suppress_warnings(RepeatedEventsWarning):  # which is what this function allows for
        fitted = fit_copy(estimator, *sample)
    estimate = _evaluate(statistic, fitted, sample)
    offered = capabilities(fitted)
    if (bins := offered.first_fit().training.bins()) is not None:
        estimator = clone(estimator).set_params(**{final_parameter(estimator, "bins"): bins})
    units = Units.of(sample, cluster_column(offered, X, cluster), are_counts=are_counts)
    _warn_of_poor_units(units, fitted)
    outcomes = Parallel(n_jobs)(
        delayed(_replicate)(estimator, units, statistic, estimate.shape, seed)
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


def _warn_of_poor_units(units: Units, fitted: Model) -> None:
    if units.column is not None:
        if (n_clusters := units.codes.max() + 1) < _FEWEST_CLUSTERS:
            warn(
                f"The bootstrap redraws only {n_clusters} clusters, so its errors are likely too "
                "small. With so few, make them a factor among the covariates.",
                InferenceWarning,
            )
        return
    model, rows = unwrap(fitted, units.sample.X)
    if isinstance(strata := getattr(model, "strata", None), str | int) and units.counts is None:
        n_strata = len(np.unique(tidy_labels(read_labels(rows, strata, "strata"))))
        if units.codes.max() + 1 < _MATCHED_SET * n_strata:
            warn(
                "The strata are as small as matched sets, which redrawing subjects breaks up, so "
                f"the errors will be too large. Pass cluster={strata!r}.",
                InferenceWarning,
            )


def _coefficients(fitted: Model) -> Floats:
    if not hasattr(model := unwrap(fitted)[0], "coef_"):
        raise ValueError(
            f"{type(model).__name__} has no `coef_`, so give a `statistic`, such as "
            "lambda fit: fit.predict_survival_function(X[:1], [time])."
        )
    return model.coef_


def _read_weights(
    sample_weight: Any, n_rows: int, kind: str, own: str
) -> tuple[Floats | None, bool]:
    """Return the weights to fit with, and whether they are counts. ``own`` is the estimator's."""
    if sample_weight is None:
        return None, False
    weight = check_weights(sample_weight, n_rows)
    sums = WeightSums.of(weight)
    if kind == "counts" and sums.n_fractional:
        raise ValueError("weights='counts' needs whole numbers. Use weights='sampling'.")
    if own != "auto":
        if kind not in ("auto", own):
            raise ValueError(f"weights={kind!r}, but the estimator has weights={own!r}. Give one.")
        return weight, own == "counts" and not sums.n_fractional
    if sums.is_survey or (kind == "sampling" and sums.n_positive and not sums.n_fractional):
        if kind != "sampling":
            warn(
                f"{sums.describe()} The fits here use them divided by their mean. Give the "
                "estimator weights='sampling', so that these errors belong to your own fit.",
                InferenceWarning,
            )
        return weight * sums.n_positive / sums.total, False
    return weight, kind != "sampling" and not sums.n_fractional


def _evaluate(statistic: Callable[..., ArrayLike], fitted: Model, sample: Sample) -> Floats:
    """Call a statistic, with the rows if it requires more than the fit."""
    try:
        arguments = dict(inspect.signature(statistic).parameters)
    except (TypeError, ValueError):  # such as operator.attrgetter
        arguments = {}
    positional = [a for a in arguments.values() if a.kind <= a.POSITIONAL_OR_KEYWORD]
    n_required = sum(a.default is a.empty for a in positional)
    rows = sample[: max(n_required - 1, 0)]
    wants_weights = len(rows) == 2 and "sample_weight" in arguments
    options = {"sample_weight": sample.weight} if wants_weights else {}
    return np.asarray(statistic(fitted, *rows, **options), dtype=np.float64)


def _replicate(
    estimator: Model,
    units: Units,
    statistic: Callable[..., ArrayLike],
    shape: tuple[int, ...],
    seed: int,
) -> Floats | str:
    """Return one replicate's statistic, or why there is none."""
    sample = units.draw(np.random.default_rng(seed))
    try:
        # The first fit has given the warnings about the data. Copies only add ties to them.
        with suppress_warnings(DynhazWarning):
            fitted = fit_copy(estimator, *sample)
            value = _evaluate(statistic, fitted, sample)
    except (ValueError, ArithmeticError) as error:
        return f"{type(error).__name__}: {error}"
    if not getattr(unwrap(fitted)[0], "converged_", True):
        return "The fit did not converge."
    if value.shape != shape or np.isnan(value).any():
        return "The statistic is NaN, or has another shape than on the original data."
    return value
