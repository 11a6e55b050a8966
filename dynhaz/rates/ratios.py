"""What both ratios share: the law of a stratum's exposed count depends on the ratio alone."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.optimize import brentq
from scipy.special import ndtri

from dynhaz.base.inference import ChiSquareTest
from dynhaz.support.arrays import Floats
from dynhaz.support.params import as_finite

# Above this variance of the total count, the normal limit is as good as the exact law.
MOST_EXACT_VARIANCE = 1e8


class Ratio(NamedTuple):
    """A common ratio.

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
        The test that all strata have the same ratio.
    n_strata : int
        The strata that carry information; the others are left out.
    """

    estimate: float
    log_se: float
    lower: float
    upper: float
    is_exact: bool
    homogeneity: ChiSquareTest
    n_strata: int


class Strata(NamedTuple):
    """Distinct strata, each with its exposed count and the limits that the margins put on it."""

    copies: Floats
    exposed: Floats
    least: Floats
    most: Floats
    moments: Callable[[float], tuple[Floats, Floats]]
    """The large-sample means and variances of the counts at a log ratio."""
    step_ratio: Callable[[int, Floats], Floats]
    """A stratum's P(k + 1) / P(k) at a ratio of 1."""

    def laws(self, log_ratio: float) -> Iterator[tuple[Floats, Floats]]:
        """Yield each stratum's possible counts that matter, and their exact chances."""
        for j, (mean, variance) in enumerate(zip(*self.moments(log_ratio), strict=True)):
            reach = 12 * np.sqrt(variance) + 40
            counts = np.arange(
                max(self.least[j], np.floor(mean - reach)), min(self.most[j], mean + reach) + 0.5
            )
            log_chance = np.append(
                0.0, np.cumsum(np.log(self.step_ratio(j, counts[:-1])) + log_ratio)
            )
            chance = np.exp(log_chance - log_chance.max())
            yield counts, chance / chance.sum()

    def exact_moments(self, log_ratio: float) -> tuple[Floats, Floats]:
        pairs = [
            (mean := chance @ k, chance @ (k - mean) ** 2) for k, chance in self.laws(log_ratio)
        ]
        return np.array([pair[0] for pair in pairs]), np.array([pair[1] for pair in pairs])

    def tails(self, log_ratio: float) -> tuple[float, float]:
        """Return the chances of a total count at least, and at most, the observed one."""
        laws = list(self.laws(log_ratio))
        means, variances = self.exact_moments(log_ratio)
        size = next_fast_len(int(24 * np.sqrt(self.copies @ variances)) + 200, real=True)
        # The convolution wraps round a circle, which is then cut open opposite the mean.
        spectrum = np.ones(size // 2 + 1, dtype=np.complex128)
        for (counts, chance), observed, copies in zip(laws, self.exposed, self.copies, strict=True):
            spectrum *= (
                rfft(np.bincount((counts - observed).astype(np.int64) % size, chance, size))
                ** copies
            )
        excess = int(self.copies @ (means - self.exposed)) - size // 2 + np.arange(size)
        chance = irfft(spectrum, size)[excess % size]
        return float(chance[excess >= 0].sum()), float(chance[excess <= 0].sum())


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
        )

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
    if wants_exact and not is_huge:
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
    )
