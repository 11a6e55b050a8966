"""The paths' exact posterior, by importance sampling.

As in the fit, the estimate and the likelihood are at the likeliest Q, while errors and bands
average over the plausible ones. Those stay equally likely: each moves all variances at once, so
its likelihood says little of any one.

Every figure is that of the proposal's Gaussian, which is known, plus what the same draws say of
the difference. So where the posterior is nearly Gaussian, there is hardly any noise.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp, ndtr, ndtri, softmax

from dynhaz.dynamic.importance.proposal import Proposal, WeightedPaths, adapt
from dynhaz.dynamic.results.paths import Paths
from dynhaz.followup.risksets import Rows
from dynhaz.numerics.importance import (
    effective_size,
    highest_shape,
    pareto_smooth,
    weighted_quantiles,
)
from dynhaz.numerics.linalg import standard_deviations
from dynhaz.statespace.uncertainty import mixture_quantile
from dynhaz.support.arrays import Floats
from dynhaz.support.memory import fits_in_memory

FEWEST_EFFECTIVE = 200
# Without a given number, draws double until their noise is this many standard errors.
_FIRST_DRAWS, _MOST_DRAWS, _SMALL_NOISE = 512, 16_384, 0.005
_MOST_VALUES = 2**24
# Once they have read so many rows in bins, which takes about a second, more noise will do.
_MUCH_WORK, _TOLERATED_NOISE = 2e8, 0.008
# A limit's correction is averaged over these nearby normal scores, as single draws are far apart.
_NEARBY = np.linspace(-0.3, 0.3, 9)


class Quality(NamedTuple):
    """How far some weights can be trusted."""

    n_draws: int
    effective_size: float
    pareto_k: float

    @property
    def has_light_tail(self) -> bool:
        return self.pareto_k <= highest_shape(self.n_draws)

    @property
    def is_trusted(self) -> bool:
        return self.has_light_tail and self.effective_size >= FEWEST_EFFECTIVE


class Corrected(NamedTuple):
    """The exact posterior of some terms, each of shape (n_bins, n_terms)."""

    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats
    log_likelihood: float
    log_likelihood_se: float
    qualities: list[Quality]
    """Of the draws for the estimate, and of any others for the bands."""


@dataclass(frozen=True)
class _Sample:
    """Equally many draws from each of some proposals."""

    proposals: list[Proposal]
    draws: list[WeightedPaths]
    exact: Floats
    gaussian: Floats
    """Both sets of weights sum to 1."""
    quality: Quality

    @classmethod
    def of(cls, proposals: list[Proposal], draws: list[WeightedPaths]) -> "_Sample":
        if not all(np.isfinite(each.exact.max()) for each in draws):
            raise ValueError(
                "The link gives these rows no finite likelihood along any path that was drawn. "
                "Its mean must be valid for every value of the linear predictor."
            )
        smoothed, k = pareto_smooth(np.concatenate([log_softmax(each.exact) for each in draws]))
        exact = softmax(smoothed)
        gaussian = np.concatenate([softmax(each.gaussian) for each in draws]) / len(draws)
        return cls(proposals, draws, exact, gaussian, Quality(len(exact), effective_size(exact), k))

    def is_enough(self, rows: Rows) -> bool:
        is_costly = self.quality.n_draws * int(rows.n_at_risk.sum()) > _MUCH_WORK
        noise = float(np.linalg.norm(self.exact - self.gaussian))
        return self.quality.is_trusted and noise <= (
            _TOLERATED_NOISE if is_costly else _SMALL_NOISE
        )

    def terms_in(self, t: int, to_user: Floats) -> Floats:
        return np.concatenate([each.paths[:, t] for each in self.draws]) @ to_user.T


def reweight(
    paths: Paths,
    rows: Rows,
    to_user: Floats,
    level: float,
    n_draws: int | None,
    rng: np.random.Generator,
) -> Corrected:
    """Return the exact posterior of the terms that ``to_user`` makes of the state's."""
    _check_size(n_draws, paths.point.size)
    walk, parameters = paths.walk, paths.parameters
    # A wild draw may overflow, and then has no weight.
    with np.errstate(all="ignore"):
        likeliest = Proposal(adapt(rows, paths.evidence, walk, parameters, rng), walk, parameters)
        center = spread = _sample([likeliest], rows, n_draws, rng)
        if not (paths.plausible_Qs == paths.Q).all():
            proposals = [likeliest]
            for Q in paths.plausible_Qs:
                given = (walk, parameters._replace(Q=Q))
                proposals.append(Proposal(adapt(rows, proposals[-1].evidence, *given, rng), *given))
            spread = _sample(proposals[1:], rows, n_draws, rng)
    estimate = np.tensordot(center.exact - center.gaussian, center.draws[0].paths, 1)
    estimate = (likeliest.mean + estimate) @ to_user.T
    se, lower, upper = _errors_and_band(spread, estimate, to_user, level)
    offsets = np.outer(paths.offsets, to_user[:, paths.coordinates.intercept])
    return Corrected(
        estimate + offsets,
        se,
        np.minimum(lower, estimate) + offsets,
        np.maximum(upper, estimate) + offsets,
        *_marginal_likelihood(center.draws[0]),
        [center.quality] if spread is center else [center.quality, spread.quality],
    )


def _check_size(n_draws: int | None, n_values: int) -> None:
    if not fits_in_memory(size := 8 * 4 * (n_draws or _FIRST_DRAWS) * n_values):
        raise ValueError(
            f"{n_draws or _FIRST_DRAWS:,} draws of {n_values:,} coefficients would need "
            f"{size / 2**30:,.1f} GiB, which is more memory than there is. Lower `n_draws`."
        )


def _sample(
    proposals: list[Proposal], rows: Rows, n_draws: int | None, rng: np.random.Generator
) -> _Sample:
    n_pairs = -(-(n_draws or _FIRST_DRAWS) // (2 * len(proposals)))
    most = n_draws or min(_MOST_DRAWS, _MOST_VALUES // proposals[0].mean.size)
    sample = _Sample.of(proposals, [each.draw(rows, n_pairs, rng) for each in proposals])
    while 2 * sample.quality.n_draws <= most and not sample.is_enough(rows):
        more = (each.draw(rows, n_pairs, rng) for each in proposals)
        joined = [
            WeightedPaths(*map(np.concatenate, zip(old, new, strict=True)))
            for old, new in zip(sample.draws, more, strict=True)
        ]
        sample, n_pairs = _Sample.of(proposals, joined), 2 * n_pairs
    return sample


def _errors_and_band(
    sample: _Sample, estimate: Floats, to_user: Floats, level: float
) -> tuple[Floats, Floats, Floats]:
    """Return the root mean square distance from the estimate, and the band's limits."""
    chances = [(1 - level) / 2, (1 + level) / 2]
    means = np.array([each.mean @ to_user.T for each in sample.proposals])
    deviations = np.array(
        [standard_deviations(to_user @ each.cov @ to_user.T) for each in sample.proposals]
    )
    squares = (deviations**2 + (means - estimate) ** 2).mean(axis=0)
    band = np.array([mixture_quantile(means, deviations, chance) for chance in chances])
    weights = np.array([sample.exact, sample.gaussian])
    nearby = ndtr(ndtri(chances)[:, None] + _NEARBY).ravel().tolist()
    for t, middle in enumerate(estimate):
        terms = sample.terms_in(t, to_user)
        exact, gaussian = weights @ (terms - middle) ** 2
        squares[t] *= exact / np.where(gaussian > 0, gaussian, 1.0)
        changes = np.subtract(*weighted_quantiles(terms, weights, nearby))
        band[:, t] += changes.reshape(2, len(_NEARBY), -1).mean(axis=1)
    return np.sqrt(squares), band[0], band[1]


def _marginal_likelihood(draws: WeightedPaths) -> tuple[float, float]:
    """Return its log, and the Monte Carlo error of that. Pairs are independent, and draws not."""
    by_pair = (softmax(draws.exact) - softmax(draws.gaussian)).reshape(-1, 2).sum(axis=1)
    return float(logsumexp(draws.exact) - logsumexp(draws.gaussian)), float(np.linalg.norm(by_pair))
