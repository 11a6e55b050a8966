"""Gauss-Hermite quadrature down a tree of clusters.

Each cluster is integrated on a grid that follows its normal approximation given its ancestors'
nodes. With the grid held still, a gradient is the posterior mean of the joint density's.
"""

import math
from typing import NamedTuple

import numpy as np

from dynhaz.multilevel.hierarchy import Gaussian, Tree, chains, times
from dynhaz.multilevel.modes import Mode
from dynhaz.multilevel.outcomes import Outcomes
from dynhaz.numerics.quadrature import normal_grid
from dynhaz.support.arrays import Floats

_CELLS_AT_ONCE = 2**15


class Integral(NamedTuple):
    """A log-likelihood, and its gradients in each observation's predictor and loadings."""

    values: Floats
    """Of each outermost cluster."""
    eta: Floats
    loadings: Floats
    extra: Floats | None
    """By observation. None stands for the gradient at the mode."""
    effects: list[Floats]
    """Their posterior means."""
    precision: Floats
    """The gradient in each innermost cluster's precision, which shapes the grids."""
    tilts: list[Floats]
    """For all but the innermost level, how far each grid lies from its posterior's middle."""


def _stacked_grids(n_nodes: list[int], dims: list[int]) -> list[tuple[Floats, Floats]]:
    """Return, for each level, the nodes and weights of its chain. Own nodes vary fastest."""
    grids = [(np.zeros((1, 0)), np.ones(1))]
    for nodes, weights in map(normal_grid, n_nodes, dims):
        above, so_far = grids[-1]
        stacked = np.hstack([np.repeat(above, len(nodes), axis=0), np.tile(nodes, (len(above), 1))])
        grids.append((stacked, np.outer(so_far, weights).ravel()))
    return grids[1:]


def _blocks(n_rows: int, n_nodes: int) -> list[slice]:
    """Part the rows, so that what is computed for each node stays in the cache."""
    step = max(1, _CELLS_AT_ONCE // n_nodes)
    return [slice(at, at + step) for at in range(0, n_rows, step)]


def _to_chances(log_like: Floats, weights: Floats) -> Floats:
    """Turn the last axis into posterior chances, in place, and return the log of its integral."""
    highest = log_like.max(axis=2, keepdims=True)
    log_like -= highest
    np.exp(log_like, out=log_like)
    total = (log_like @ weights)[..., None]
    log_like *= weights
    log_like /= total
    return (np.log(total) + highest)[..., 0]


class Workspace(NamedTuple):
    """A rule's large arrays. Made anew for each integral, they would be paged in each time."""

    n_nodes: list[int]
    log_like: Floats
    """For each innermost cluster and node."""
    slopes: Floats
    """In the predictor and in any extra number, for each observation and node."""

    @classmethod
    def of(cls, n_nodes: list[int], tree: Tree, n_extra: int) -> "Workspace":
        total = math.prod(k**d for k, d in zip(n_nodes, tree.dims, strict=True))
        clusters, observations = map(len, tree.parents[-2:])
        return cls(
            n_nodes, np.empty((clusters, total)), np.empty((1 + n_extra, observations, total))
        )


def integrate(
    outcomes: Outcomes, mode: Mode, shifts: list[Floats], extra: Floats, space: Workspace
) -> Integral:
    """Integrate on grids that lie ``shifts`` standard deviations from the mode."""
    gaussian, (n_nodes, log_like, slopes) = mode.gaussian, space
    tree, roots, moves = gaussian.tree, gaussian.chain_roots(), gaussian.unwhiten(shifts)
    centres = [z + move for z, move in zip(mode.effects, moves, strict=True)]
    eta = mode.eta[:, 0] + np.einsum("ni,ni->n", gaussian.loadings, chains(tree, moves)[-1])
    grids, leaf = _stacked_grids(n_nodes, tree.dims), tree.parents[-1]
    nodes = grids[-1][0]
    reach = times(roots[-1][leaf].swapaxes(1, 2), gaussian.loadings)
    parts = _blocks(len(eta), len(nodes))

    log_like[:] = 0.0
    for part in parts:
        at_nodes = eta[part, None] + reach[part] @ nodes.T
        terms = outcomes.terms(at_nodes, extra, part, 1)
        slopes[0, part] = terms[1]
        if len(extra):
            slopes[1, part] = outcomes.extra_slopes(at_nodes, extra, part, terms)[0]
        begins = np.flatnonzero(np.diff(leaf[part], prepend=-1))
        log_like[leaf[part][begins]] += np.add.reduceat(
            outcomes.weight[part, None] * terms[0], begins
        )

    chances: list[Floats] = []
    tilts: list[Floats] = []
    for depth, d in reversed(list(enumerate(tree.dims))):
        (chain, chain_weights), own_weights = grids[depth], normal_grid(n_nodes[depth], d)[1]
        by_own = log_like.reshape(len(log_like), -1, len(own_weights))
        integrals, tilt = np.empty(by_own.shape[:2]), np.empty((len(log_like), d))
        for part in _blocks(*log_like.shape):
            # The prior over the grid's own normal density, at each node.
            for j in range(d):
                effect = centres[depth][part, j, None] + roots[depth][part, j - d] @ chain.T
                log_like[part] += (chain[:, j - d] ** 2 - effect**2) / 2
            tilt[part] = log_like[part] @ (chain_weights[:, None] * chain[:, -d:])
            integrals[part] = _to_chances(by_own[part], own_weights)
        if depth < len(tree.dims) - 1:
            tilts.insert(0, tilt)
        chances.insert(0, by_own)
        integrals += gaussian.log_volumes(depth)[:, None]
        log_like = tree.sum_up(depth, integrals)

    posterior, own_moments = np.ones((1, 1)), []
    for depth, (d, chance) in enumerate(zip(tree.dims, chances, strict=True)):
        chance *= posterior[tree.parents[depth]][..., None]
        posterior = chance.reshape(len(chance), -1)
        # The mean products of each cluster's effects with 1 and with its chain's node.
        basis = np.insert(grids[depth][0], 0, 1.0, axis=1)
        products = np.tensordot(posterior, basis[:, :, None] * basis[:, None], 1)
        own_moments.append(np.dstack([centres[depth], roots[depth][:, -d:]]) @ products)
    moments, by_extra = np.empty((len(eta), 1 + nodes.shape[1])), np.empty((len(eta), len(extra)))
    for part in parts:
        slope, *others = slopes[:, part]
        weight = posterior[leaf[part]] * outcomes.weight[part, None]
        moments[part] = (weight * slope) @ np.column_stack([np.ones(len(nodes)), nodes])
        for j, other in enumerate(others):
            by_extra[part, j] = np.einsum("ij,ij->i", weight, other)
    by_loading = moments[:, :1] * chains(tree, centres)[-1] + times(roots[-1][leaf], moments[:, 1:])
    by_precision = _by_precision(gaussian, shifts, moments, own_moments)
    means = [own[..., 0] for own in own_moments]
    return Integral(
        integrals[:, 0], moments[:, 0], by_loading, by_extra, means, by_precision, tilts
    )


def _by_precision(
    gaussian: Gaussian, shifts: list[Floats], moments: Floats, own_moments: list[Floats]
) -> Floats:
    """Gather the moments of the observations' slopes and of the effects up the tree."""
    tree, found = gaussian.tree, []
    pull = tree.sum_up(-1, gaussian.loadings[:, :, None] * moments[:, None])
    stacked = chains(tree, shifts)
    for depth, d in reversed(list(enumerate(tree.dims))):
        mine = pull[:, -d:] - own_moments[depth]
        found.append(mine[..., 1:] + mine[..., :1] * stacked[depth][:, None])
        passed = pull[:, :-d] + gaussian.gains[depth].swapaxes(1, 2) @ mine
        pull = tree.sum_up(depth, passed[..., :-d])
    return gaussian.by_precision(found[::-1])
