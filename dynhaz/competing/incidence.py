"""Cumulative incidence in the clustered model, averaged over latent effects."""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.special import ndtr, softmax

from dynhaz.competing.likelihood import IncidenceParameters, Likelihood, member_terms, product_grid
from dynhaz.numerics.quadrature import normal_grid
from dynhaz.support.arrays import Floats

_CELLS_AT_ONCE = 2**20
_MOST_NODES = 4096


def _risks(
    parameters: IncidenceParameters, design: Floats, effects: Floats, weights: Floats
) -> Floats:
    """Return each cause's risk at each node, times the node's weight: (n_rows, nodes, K)."""
    K = len(parameters.slope)
    odds = (design @ parameters.risk.T)[:, None] + effects[..., :K]
    return softmax(np.pad(odds, [(0, 0), (0, 0), (0, 1)]), axis=2)[..., :K] * weights[:, None]


def incidence_over(
    parameters: IncidenceParameters,
    design: Floats,
    warp: Floats,
    effects: Floats,
    weights: Floats,
) -> Floats:
    """Return shape (n_rows, K, n_times), averaged over ``effects`` (1 or n_rows, nodes, 2K)."""
    K = len(parameters.slope)
    out = np.empty((len(design), K, len(warp)))
    step = max(1, _CELLS_AT_ONCE // (len(weights) * K * max(len(warp), 1)))
    for rows in (slice(at, at + step) for at in range(0, len(design), step)):
        own = effects if len(effects) == 1 else effects[rows]
        risk = _risks(parameters, design[rows], own, weights)
        delay = (design[rows] @ parameters.timing.T)[:, None] + own[..., K:]
        out[rows] = np.einsum(
            "nik,nikt->nkt", risk, ndtr(np.outer(parameters.slope, warp) - delay[..., None])
        )
    return out


def population_incidence(parameters: IncidenceParameters, design: Floats, warp: Floats) -> Floats:
    """Integrate the risk effects on a grid, and the timing effects given them exactly."""
    K, root = len(parameters.slope), parameters.root
    nodes, weights = normal_grid(
        int(np.clip(_MOST_NODES ** (1 / K), 2, 20)) if root.any() else 1, K
    )
    blur = np.sqrt(1 + (root[K:, K:] ** 2).sum(axis=1))
    distinct, inverse = np.unique(design, axis=0, return_inverse=True)
    effects, out = nodes @ root[:, :K].T, np.empty((len(distinct), K, len(warp)))
    shifts, blends = _fewer_shifts(effects[:, K:] / blur)
    step = max(1, _CELLS_AT_ONCE // (K * (len(weights) + shifts.shape[1] * len(warp))))
    for rows in (slice(at, at + step) for at in range(0, len(distinct), step)):
        risk = _risks(parameters, distinct[rows], effects[None], weights).transpose(2, 0, 1)
        delay = (distinct[rows] @ parameters.timing.T / blur).T[..., None] + shifts[:, None]
        timing = ndtr(np.outer(parameters.slope / blur, warp)[:, None, None] - delay[..., None])
        shares = risk if blends is None else risk @ blends
        out[rows] = np.einsum("kni,knit->nkt", shares, timing)
    return np.maximum(out, 0.0, out=out)[inverse.ravel()]


def _fewer_shifts(shifts: Floats) -> tuple[Floats, Floats | None]:
    """Return each cause's shifts of timing, and how to interpolate from them to all the nodes'.

    The normal distribution function is so smooth that a few Chebyshev points give twelve decimals.
    """
    reach = np.maximum(np.abs(shifts).max(axis=0), 1e-300)
    if (degree := int(np.ceil(8 * reach.max() + 10 * min(reach.max(), 1) ** 0.25))) >= len(shifts):
        return shifts.T, None
    points = chebpts1(degree + 1)
    blends = chebvander((shifts / reach).T, degree) @ np.linalg.inv(chebvander(points, degree))
    return np.outer(reach, points), blends


def posterior_grids(
    likelihood: Likelihood, parameters: IncidenceParameters, n_nodes: int
) -> Iterator[tuple[int, Floats, Floats]]:
    """Yield each cluster, with latent effects at nodes and their posterior weights.

    The likelihood must last have been called with these parameters.
    """
    members, grid = likelihood.members, product_grid(len(parameters.slope), n_nodes, n_nodes)
    base, n = parameters.base(members), grid.shape[1]
    for run in np.flatnonzero(members.sign > 0):
        z = likelihood.modes[run] + (likelihood.spreads[run] @ grid[:-1]).T
        effects, log_weights = z @ parameters.root.T, grid[-1] - (z**2).sum(axis=1) / 2
        for i in range(*members.begins[run : run + 2]):
            t = base[i] + parameters.signs * effects
            log_weights += member_terms(
                t, np.full(n, members.status[i]), np.full(n, members.weight[i])
            )[0]
        yield int(members.cluster[run]), effects, softmax(log_weights)
