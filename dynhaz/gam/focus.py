"""The posterior for the effect of a treatment, which shrunk confounders must not bias.

Shrinkage leaves part of a confounder's effect to the treatment. That ends if the prior is flat
along the treatment's own effect, and along its regression on the other features: the propensity.
The normal posterior still holds the likelihood, so this needs no rows and no new fit.
"""

from collections.abc import Callable, Iterator

import numpy as np

from dynhaz.gam.layout import Layout
from dynhaz.gam.posterior import AdditivePosterior
from dynhaz.gam.terms import contrast_moments
from dynhaz.gam.variances import Pooling
from dynhaz.support.arrays import Floats, Ints

# Nearly flat priors, which keep an effect finite where the data say nothing.
_OWN_VARIANCE, _PROPENSITY_VARIANCE = 4.0, 400.0
# The share of its prior's precision that each kind of part keeps in the regression.
_STEADY = dict.fromkeys(("linear", "missing", "factor", "levels"), 1e-5)
_PENALTIES = _STEADY | {"curve": 0.1, "pair": 0.1, "pool": 1e-5}
# With less of its information left, the confounders as good as determine the treatment.
_LEAST_LEFT, _MORE_SHRINKINGS = 0.03, 2
_MOST_STEPS, _TOLERANCE = 300, 1e-12
# A change of the estimate or its error, in standard errors, for which the fit is left as it is.
_NEGLIGIBLE_SHIFT, _NEGLIGIBLE_WIDENING = 0.3, 0.2


def _own_coefficients(layout: Layout, places: Floats, columns: list[int]) -> Ints:
    """Return those of the treatment's line or levels; of very many levels, the compared ones."""
    index = []
    for kind, own, at in layout.parts:
        if kind in _STEADY and own[0] in columns:
            every = np.r_[at]
            index += list(
                every[np.isin(every - at.start, places[:, own[0]])] if kind == "levels" else every
            )
    return np.array(index, np.intp)


def _freedoms(layout: Layout, columns: list[int]) -> Iterator[Floats]:
    """Yield the share of each prior precision that the regression drops, for ever fewer parts.

    A treatment that whole hospitals give can be compared only between them, as random effects.
    """
    large = sorted(
        (j for j, basis in enumerate(layout.bases) if basis.is_large),
        key=lambda j: -len(layout.bases[j].shares),
    )
    for n_held in range(len(large) + 1):
        held, freedom = {*columns, *large[:n_held]}, np.zeros(layout.size)
        for kind, own, at in layout.parts:
            if held.isdisjoint(own):
                freedom[at] = 1 - _PENALTIES.get(kind, 1.0)
        yield freedom


def _conjugate_gradients(times: Callable[[Floats], Floats], targets: Floats) -> Floats:
    """Solve a positive definite system for each row of targets."""
    found, residual, step = np.zeros_like(targets), targets.copy(), targets.copy()
    size = first = (residual**2).sum(axis=1)
    for _ in range(_MOST_STEPS):
        if not len(open_ := np.flatnonzero(size > _TOLERANCE * first)):
            break
        moved = times(step[open_])
        length = (size[open_] / (step[open_] * moved).sum(axis=1))[:, None]
        found[open_] += length * step[open_]
        residual[open_] -= length * moved
        before, size = size, (residual**2).sum(axis=1)
        step[open_] = residual[open_] + (size[open_] / before[open_])[:, None] * step[open_]
    return found


def _propensities(
    layout: Layout, posterior: AdditivePosterior, prior: Floats, columns: list[int], own: Ints
) -> Floats:
    """Regress each of the treatment's features on the others, weighted as the likelihood is."""
    units = np.zeros((len(own), layout.size))
    units[np.arange(len(own)), own] = 1.0
    cov = posterior.times(units)
    precision = np.linalg.inv(cov[:, own])
    gain = precision @ cov  # less the regression under the fit's own prior
    information = precision.diagonal() - 1 / prior[own]

    def regress(scale: Floats) -> Floats:
        def times(vectors: Floats) -> Floats:
            moved = posterior.times(vectors * scale)
            return vectors - (moved - moved[:, own] @ gain) * scale

        return _conjugate_gradients(times, -gain * scale)

    for freedom in _freedoms(layout, columns):
        freedom[own] = 0.0
        found = regress(scale := np.sqrt(freedom / prior))
        left = information + (gain * scale * found).sum(axis=1)
        if left.sum() > _LEAST_LEFT * information.sum():
            return found / np.where(scale > 0, scale, np.inf)
    # The table is too wide for a regression that is not shrunk.
    found = -gain * (freedom > 0)
    if layout.n_pooled:
        # A pool can copy the treatment row by row, with weights that know the outcomes. So the
        # regression is shrunk again, towards the components of which the data say most.
        is_pooled = np.zeros(layout.size)
        is_pooled[layout.pooled] = freedom[layout.pooled] > 0
        before = after = found * is_pooled
        for _ in range(_MORE_SHRINKINGS):
            after = (after - posterior.times(after / prior)) * is_pooled
        lengths = [np.linalg.norm(each, axis=1, keepdims=True) for each in (before, after)]
        found += after * lengths[0] / (lengths[1] + 1e-300) - before
    return found


def focused(
    layout: Layout,
    posterior: AdditivePosterior,
    variances: Floats,
    used: Floats,
    n_events: float,
    places: Floats,
    pooled_sd: Floats,
) -> AdditivePosterior | None:
    """Return the posterior for comparing some rows, or None if the fit's own serves as well.

    ``used`` counts each part's effective parameters. If the rows differ in pooled columns, the
    pool's first coefficients are theirs, in units of ``pooled_sd``.
    """
    pooling = Pooling(layout)
    columns = np.flatnonzero(np.ptp(places[:, : len(layout.bases)], axis=0)).tolist()
    own = _own_coefficients(layout, places, columns)
    units = np.r_[np.ones(len(own)), pooled_sd]
    if not len(own := np.r_[own, layout.pooled.start + np.arange(len(pooled_sd))]):
        return None
    prior, free = pooling.prior(variances), np.zeros((2 * len(own), layout.size))
    free[np.arange(len(own)), own] = np.sqrt(_OWN_VARIANCE)
    free[len(own) :] = _propensities(layout, posterior, prior, columns, own)
    free[len(own) :] *= np.sqrt(_PROPENSITY_VARIANCE)
    free /= np.tile(units, 2)[:, None]
    # The prior's covariance gains free.T @ free, and so the posterior's gains added.T @ added.
    pulls = free / prior
    moves = posterior.times(pulls)
    values, vectors = np.linalg.eigh(pulls @ (free - moves).T)
    whiten = vectors.T / np.sqrt(1 + np.maximum(values, 0.0))[:, None]
    added, loads = whiten @ moves, whiten @ pulls
    amounts = loads @ posterior.mean
    mean = posterior.mean + (step := amounts @ added)
    # Only what is still shrunk moves with the variances.
    shrunk = posterior._replace(mean=mean - amounts @ whiten @ free)
    correction = pooling.variance_correction(shrunk, variances, used)
    correction = np.vstack([correction + correction @ loads.T @ added, added])
    # A step that spreads the log hazards also raises their mean hazard, by half its variance.
    spread = float(step @ (amounts @ loads - step / prior))
    mean[0] -= np.log1p(max(spread, 0.0) / (2 * n_events))
    new = posterior._replace(mean=mean, variance_correction=correction)
    before, after = (contrast_moments(layout, each, places, None) for each in (posterior, new))
    is_near = np.abs(after[0] - before[0]) <= _NEGLIGIBLE_SHIFT * after[1]
    if (is_near & (after[1] - before[1] <= _NEGLIGIBLE_WIDENING * after[1])).all():
        return None
    return new
