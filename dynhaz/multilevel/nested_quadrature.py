"""Gauss-Hermite quadrature down a tree of clusters.

Each cluster is integrated on a grid that follows its normal approximation given its ancestors'
nodes. The gradient is the posterior mean of the joint density's, on the same grid.
"""

from typing import NamedTuple

import numpy as np

from dynhaz.multilevel.hierarchy import Gaussian, chains, times
from dynhaz.multilevel.outcomes import Outcomes
from dynhaz.numerics.quadrature import normal_grid
from dynhaz.support.arrays import Floats

_CELLS_AT_ONCE = 2**15


class Gradients(NamedTuple):
    """A log-likelihood, and its gradients in each observation's predictor and loadings."""

    value: float
    eta: Floats
    loadings: Floats
    extra: Floats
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


def integrate(
    outcomes: Outcomes,
    gaussian: Gaussian,
    centres: list[Floats],
    eta: Floats,
    extra: Floats,
    n_nodes: list[int],
) -> Gradients:
    """Integrate about ``centres``, where the observations' predictors are ``eta``."""
    tree, roots = gaussian.tree, gaussian.chain_roots()
    grids, leaf = _stacked_grids(n_nodes, tree.dims), tree.parents[-1]
    nodes = grids[-1][0]
    reach = times(roots[-1][leaf].swapaxes(1, 2), gaussian.loadings)
    step = max(1, _CELLS_AT_ONCE // len(nodes))
    parts = [slice(at, at + step) for at in range(0, len(eta), step)]

    log_like, slopes = np.zeros((len(roots[-1]), len(nodes))), []
    for part in parts:
        at_nodes = eta[part, None] + reach[part] @ nodes.T
        terms = outcomes.terms(at_nodes, extra, part, 1)
        slopes.append(
            [terms[1], *(outcomes.extra_slopes(at_nodes, extra, part, terms) if len(extra) else [])]
        )
        begins = np.flatnonzero(np.diff(leaf[part], prepend=-1))
        log_like[leaf[part][begins]] += np.add.reduceat(
            outcomes.weight[part, None] * terms[0], begins
        )

    chances: list[Floats] = []
    tilts: list[Floats] = []
    for depth, d in reversed(list(enumerate(tree.dims))):
        (chain, chain_weights), own_weights = grids[depth], normal_grid(n_nodes[depth], d)[1]
        # The prior over the grid's own normal density, at each node.
        for j in range(d):
            effect = centres[depth][:, j, None] + roots[depth][:, j - d] @ chain.T
            log_like += (chain[:, j - d] ** 2 - effect**2) / 2
        if depth < len(tree.dims) - 1:
            tilts.insert(0, log_like @ (chain_weights[:, None] * chain[:, -d:]))
        by_own = log_like.reshape(len(log_like), -1, len(own_weights))
        highest = by_own.max(axis=2, keepdims=True)
        chance = np.exp(by_own - highest) * own_weights
        total = chance.sum(axis=2, keepdims=True)
        chances.insert(0, chance / total)
        log_like = tree.sum_up(
            depth, (np.log(total) + highest)[..., 0] + gaussian.log_volumes(depth)[:, None]
        )

    posterior = np.ones((1, 1))
    for parents, chance in zip(tree.parents, chances, strict=False):
        posterior = (posterior[parents][..., None] * chance).reshape(len(chance), -1)
    moments, by_extra = np.empty((len(eta), 1 + nodes.shape[1])), np.zeros(len(extra))
    for part, (slope, *others) in zip(parts, slopes, strict=True):
        weight = posterior[leaf[part]] * outcomes.weight[part, None]
        moments[part] = (weight * slope) @ np.column_stack([np.ones(len(nodes)), nodes])
        by_extra += [np.sum(weight * other) for other in others]
    by_loading = moments[:, :1] * chains(tree, centres)[-1] + times(roots[-1][leaf], moments[:, 1:])
    return Gradients(float(log_like.item()), moments[:, 0], by_loading, by_extra, tilts)
