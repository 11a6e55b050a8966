"""What both ratios share: the law of a stratum's exposed count depends on the ratio alone."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len
from scipy.special import betaln

from dynhaz.support.arrays import Floats, Ints

_CELLS_AT_ONCE, _STRIP = 2**16, 256


def log_choose(n: Floats, k: Floats) -> Floats:
    return -np.log1p(n) - betaln(n - k + 1, k + 1)


class Laws(NamedTuple):
    """Some strata's possible counts that matter, a row for each, and their exact chances."""

    strata: Ints
    counts: Floats
    chance: Floats


class Strata(NamedTuple):
    """Distinct strata, each with its exposed count and the limits that the margins put on it."""

    copies: Floats
    exposed: Floats
    least: Floats
    most: Floats
    moments: Callable[[float], tuple[Floats, Floats]]
    """The large-sample means and variances of the counts at a log ratio."""
    step_ratio: Callable[[Ints, Floats], Floats]
    """Some strata's P(k + 1) / P(k) at a ratio of 1."""
    null_log_chance: Callable[[Ints, Floats], Floats]
    """Their log P(k) at a ratio of 1."""
    null_variance: Floats
    """The exact variances at a ratio of 1."""

    def laws(self, log_ratio: float) -> Iterator[Laws]:
        """Yield the laws in batches of about one width."""
        mean, variance = self.moments(log_ratio)
        reach = 12 * np.sqrt(variance) + 40
        low = np.maximum(self.least, np.floor(mean - reach))
        widths = 2 ** np.ceil(np.log2(np.minimum(self.most, mean + reach) - low + 1)).astype(int)
        for width in np.unique(widths):
            alike, step = np.flatnonzero(widths == width), max(1, _CELLS_AT_ONCE // width)
            for at in range(0, len(alike), step):
                j = alike[at : at + step, None]
                counts, log_chance = low[j] + np.arange(width), np.zeros((len(j), width))
                # The step from the greatest count is 0, which ends the row.
                with np.errstate(divide="ignore"):
                    steps = np.log(self.step_ratio(j, np.minimum(counts[:, :-1], self.most[j])))
                np.cumsum(steps + log_ratio, axis=1, out=log_chance[:, 1:])
                chance = np.exp(log_chance - log_chance.max(axis=1, keepdims=True))
                yield Laws(j[:, 0], counts, chance / chance.sum(axis=1, keepdims=True))

    def exact_moments(self, log_ratio: float) -> tuple[Floats, Floats]:
        means, variances = np.empty((2, len(self.copies)))
        for j, counts, chance in self.laws(log_ratio):
            means[j] = (chance * counts).sum(axis=1)
            variances[j] = (chance * (counts - means[j, None]) ** 2).sum(axis=1)
        return means, variances

    def total_law(self, log_ratio: float) -> tuple[Ints, Floats]:
        """Return by how much the total count can exceed the observed one, and the chances."""
        means, variances = self.exact_moments(log_ratio)
        variance = self.copies @ variances
        size = next_fast_len(int(24 * np.sqrt(variance)) + 200, real=True)
        # Both laws are those of sums of coin tosses, so the total's spectrum is below
        # exp(-variance (1 - cos)). Few frequencies count, however many strata there are.
        turn = 2 * np.pi / size
        waves = np.flatnonzero(variance * (1 - np.cos(turn * np.arange(size // 2 + 1))) < 45)
        circle = np.exp(-1j * turn * np.arange(size))
        spectrum = np.ones(len(waves), dtype=np.complex128)
        for j, counts, chance in self.laws(log_ratio):
            strip = min(counts.shape[1], _STRIP)
            within = chance.reshape(-1, strip) @ circle[np.arange(strip)[:, None] * waves % size]
            begins = (counts[:, ::strip] - self.exposed[j, None]).astype(np.int64) % size
            within *= circle[begins.reshape(-1, 1) * waves % size]
            own = within.reshape(len(j), -1, len(waves)).sum(axis=1)
            if (repeated := self.copies[j] > 1).any():
                own[repeated] **= self.copies[j[repeated], None]
            spectrum *= own.prod(axis=0)
        # The convolution wraps round a circle, which is then cut open opposite the mean.
        excess = int(self.copies @ (means - self.exposed)) - size // 2 + np.arange(size)
        return excess, irfft(spectrum, size)[excess % size]

    def tails(self, log_ratio: float) -> tuple[float, float]:
        """Return the chances of a total count at least, and at most, the observed one."""
        excess, chance = self.total_law(log_ratio)
        return float(chance[excess >= 0].sum()), float(chance[excess <= 0].sum())

    def exact_p_value(self, log_ratio: float) -> float:
        """Return twice the smaller tail at a ratio of 1, given a log ratio near the estimate.

        A far tail would drown in the transform's rounding. So the law is found where the observed
        count is likely, and then tilted back.
        """
        log_scale = 0.0
        for j, counts, chance in self.laws(log_ratio):
            mode = counts[:, 0] + chance.argmax(axis=1)
            tilt = log_ratio * (mode - self.exposed[j]) - np.log(chance.max(axis=1))
            log_scale += self.copies[j] @ (self.null_log_chance(j, mode) + tilt)
        excess, chance = self.total_law(log_ratio)
        outward = excess * (log_ratio or 1.0) >= 0
        excess = excess[outward]
        null = chance[outward] * np.exp(log_scale - log_ratio * excess)
        return float(min(1.0, 2 * null.sum(), 2 * (1 - null[excess != 0].sum())))
