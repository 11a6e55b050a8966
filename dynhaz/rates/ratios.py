"""A common ratio's estimate, limits and tests, from the laws of its strata."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from dynhaz.base.inference import ChiSquareTest
from dynhaz.rates.strata import Strata
from dynhaz.support.arrays import Floats
from dynhaz.support.params import as_finite

# Above this variance of the total count, the normal limit is as good as the exact law.
MOST_EXACT_VARIANCE = 1e8


class _Fields(NamedTuple):
    estimate: float
    log_se: float
    lower: float
    upper: float
    is_exact: bool
    homogeneity: ChiSquareTest
    n_strata: int


class Ratio(_Fields):
    """A common ratio. It unpacks as a named tuple of the attributes up to ``n_strata``.

    Attributes
    ----------
    estimate : float
        It may be 0 or infinity, and the interval is then one-sided and exact.
    log_se : float
        The standard error of its logarithm.
    lower, upper : float
    is_exact : bool
        Whether the limits are exact, rather than from the normal law of the logarithm.
    homogeneity : named tuple of ``statistic``, ``df`` and ``p_value``
        The test that all strata have the same ratio. It needs large strata, not matched sets.
    n_strata : int
        The strata that carry information; the others are left out.
    p_value : float
        Of the two-sided test that the ratio is 1. With exact limits it is twice the smaller exact
        tail, and so agrees with them. Otherwise it is that of ``score_test``.
    score_test : named tuple of ``statistic``, ``df`` and ``p_value``
        Mantel and Haenszel's test that the ratio is 1, without a continuity correction.
    """

    p_value: float
    score_test: ChiSquareTest

    def _with(self, **tests: Any) -> Self:
        # Further fields would break the programs that unpack the tuple.
        vars(self).update(tests)
        return self

    def _replace(self, /, **changes: Any) -> Self:
        return super()._replace(**changes)._with(**vars(self))

    def __repr__(self) -> str:
        fields = self._asdict() | vars(self)
        names = ("estimate", "lower", "upper", "p_value", "log_se")
        shown = [f"{name}={fields[name]:.4g}" for name in names if name in fields]
        lines = [f"Ratio({', '.join(shown)}, is_exact={self.is_exact}, n_strata={self.n_strata})"]
        if "score_test" in fields:
            lines.append(f"  score_test: {self.score_test.describe()}")
        if self.homogeneity.df:
            caution = " (unreliable: most strata are too small)" * fields.get("_is_sparse", False)
            lines.append(f"  homogeneity: {self.homogeneity.describe()}{caution}")
        return "\n".join(lines)


def as_counts(values: Any, name: str) -> Floats:
    counts = as_finite(values, name)
    if (counts < 0).any() or (counts % 1).any():
        raise ValueError(f"`{name}` must hold whole numbers that are not negative.")
    return counts


def distinct_strata(columns: Floats, informative: Any) -> tuple[Floats, Floats]:
    """Return the distinct informative rows as columns, and how often each occurs."""
    if not informative.any():
        raise ValueError(
            "No stratum carries information about the ratio: each lacks events, or one of the "
            "groups that it should compare. Merge strata."
        )
    rows, copies = np.unique(columns[informative], axis=0, return_counts=True)
    return rows.T, copies


def rising_root(function: Callable[[float], float], start: float, step: float) -> float:
    """Return the root of an increasing function of the log ratio."""
    sign = -np.sign(function(start))
    while sign and sign * function(start + sign * step) < 0:
        start, step = start + sign * step, 2 * step
    return (
        float(brentq(function, *sorted([start, start + sign * step]), xtol=1e-13))
        if sign
        else start
    )


def conclude(
    strata: Strata,
    mantel_haenszel: tuple[float, float, float],
    level: float,
    *,
    moments: Callable[[float], tuple[Floats, Floats]] | None,
    wants_exact: bool,
) -> Ratio:
    """Return the result, by maximum likelihood under ``moments`` or else by Mantel and Haenszel.

    ``mantel_haenszel`` is that estimate's numerator and denominator, and its logarithm's variance.
    """
    top, bottom, variance = mantel_haenszel
    copies, n_strata, tail = strata.copies, int(strata.copies.sum()), (1 - level) / 2

    gap = copies @ (strata.exposed - strata.moments(0.0)[0])
    score_test = ChiSquareTest.of(gap**2 / (copies @ strata.null_variance), 1)

    # A count whose variance is below 1 is far from normal.
    is_sparse = bool(copies @ (strata.null_variance < 1) > n_strata / 2)

    def exact_limit(side: int, start: float, step: float) -> float:
        sign = 1 - 2 * side
        return float(
            np.exp(rising_root(lambda x: sign * (strata.tails(x)[side] - tail), start, step))
        )

    if not (top and bottom):
        # Start where about one more, or one fewer, exposed event is expected.
        total = copies @ strata.exposed + (0.5 if bottom else -0.5)
        start = rising_root(lambda x: copies @ strata.moments(x)[0] - total, 0.0, 1.0)
        limits = (
            (0.0, exact_limit(1, start, 1.0)) if bottom else (exact_limit(0, start, 1.0), np.inf)
        )
        return Ratio(
            0.0 if bottom else np.inf,
            np.inf,
            *limits,
            True,
            ChiSquareTest.of(0.0, n_strata - 1),
            n_strata,
        )._with(p_value=strata.exact_p_value(start), score_test=score_test, _is_sparse=is_sparse)

    log_ratio = np.log(top / bottom)
    is_huge = copies @ strata.moments(log_ratio)[1] > MOST_EXACT_VARIANCE
    if moments is not None:
        chosen = strata.moments if is_huge else moments
        log_ratio = rising_root(
            lambda x: copies @ (chosen(x)[0] - strata.exposed), log_ratio, np.sqrt(variance)
        )
        variance = 1 / (copies @ chosen(log_ratio)[1])
    margin = ndtri(1 - tail) * np.sqrt(variance)
    limits = float(np.exp(log_ratio - margin)), float(np.exp(log_ratio + margin))
    p_value = score_test.p_value
    if wants_exact and not is_huge:
        p_value = strata.exact_p_value(log_ratio)
        limits = (
            exact_limit(0, log_ratio - margin, margin / 4),
            exact_limit(1, log_ratio + margin, margin / 4),
        )

    # Pearson's statistic, with Tarone's correction for an estimate that is not the most likely.
    means, variances = strata.moments(log_ratio)
    gaps = strata.exposed - means
    statistic = copies @ (gaps**2 / variances) - (copies @ gaps) ** 2 / (copies @ variances)
    return Ratio(
        float(np.exp(log_ratio)),
        float(np.sqrt(variance)),
        *limits,
        bool(wants_exact and not is_huge),
        ChiSquareTest.of(statistic, n_strata - 1),
        n_strata,
    )._with(p_value=p_value, score_test=score_test, _is_sparse=is_sparse)
