"""How predicted effects move with the parameters, so that an interval can draw both together.

A cluster's own data pin the sum of its effect and the fixed part, so their errors largely cancel.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag

from dynhaz.multilevel.engine import Engine, unpack_roots
from dynhaz.multilevel.hierarchy import chains
from dynhaz.multilevel.modes import Mode
from dynhaz.support.arrays import Floats

_STEP = 1e-5


def chain_drifts(engine: Engine, parameters: Floats, mode: Mode) -> list[Floats]:
    """Return each level's derivatives, shape (n_clusters, n_chain, n_parameters).

    They are of the effects themselves, not of the standard ones.
    """
    tree, roots = engine.tree, unpack_roots(parameters[engine.n_fixed :], engine.tree.dims)
    found = [np.empty((*z.shape, len(parameters))) for z in chains(tree, mode.effects)[:-1]]
    for j, moves in enumerate(_moves(engine, parameters, mode, block_diag(*roots))):
        for drift, move in zip(found, moves, strict=True):
            drift[..., j] = move
    return found


def _moves(engine: Engine, parameters: Floats, mode: Mode, root: Floats) -> Iterator[list[Floats]]:
    """Differentiate the condition for the mode in each parameter in turn."""
    tree, outcomes = engine.tree, engine.outcomes
    _, first, second = (term[:, 0] for term in outcomes.weighted(mode.terms[:3]))
    coef, extra, _ = np.split(parameters, [engine.n_fixed - outcomes.n_extra, engine.n_fixed])

    def follow(pull: Floats, own: list[Floats] | None = None) -> list[Floats]:
        moves = chains(tree, mode.gaussian.solve(pull, own))[:-1]
        return [z @ root[: z.shape[1], : z.shape[1]].T for z in moves]

    for step in _STEP * np.eye(len(coef)):
        up, down = (outcomes.predictors(coef + k * step)[0] for k in (1, -1))
        yield follow(second * (up - down) / (2 * _STEP))
    if len(extra):
        slopes = outcomes.extra_slopes(mode.eta, extra, slice(None), mode.terms)
        yield follow(outcomes.weight * slopes[1][:, 0])
    standard = chains(tree, mode.effects)
    for depth, design in enumerate(engine.designs):
        at = sum(tree.dims[:depth])
        totals = first[:, None] * design
        for below in range(len(tree.dims), depth, -1):
            totals = tree.sum_up(below, totals)
        for i, j in zip(*np.tril_indices(design.shape[1]), strict=True):
            own = [np.zeros_like(z) for z in mode.effects]
            own[depth][:, j] = totals[:, i]
            moves = follow(second * design[:, i] * standard[-1][:, at + j], own)
            for move, z in zip(moves[depth:], standard[depth:], strict=False):
                move[:, at + i] += z[:, at + j]
            yield moves
