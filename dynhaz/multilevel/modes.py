"""The joint mode of the random effects, by Newton's method."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dynhaz.multilevel.hierarchy import Gaussian, Tree, chains
from dynhaz.multilevel.outcomes import Outcomes
from dynhaz.numerics.newton import shrinking_steps
from dynhaz.support.arrays import Floats

_MOST_STEPS = 100


class Mode(NamedTuple):
    """The joint mode of the effects, and the normal approximation about it."""

    effects: list[Floats]
    eta: Floats
    terms: list[Floats]
    values: Floats
    """The joint log density of each outermost cluster."""
    gaussian: Gaussian


def find_mode(
    outcomes: Outcomes,
    tree: Tree,
    fixed: Floats,
    extra: Floats,
    loadings: Floats,
    last: Mode | None,
) -> Mode:
    """Search from the last mode, or failing that from nothing. Raise LinAlgError if both fail."""

    def search(extra: Floats, effects: list[Floats]) -> Mode:
        return _newton(outcomes, tree, fixed, extra, loadings, effects)

    if last is not None:
        with suppress(np.linalg.LinAlgError):
            # Carry over the predictors, not the effects: sharp data hold the predictors still.
            slope, curvature = (outcomes.weight * term[:, 0] for term in last.terms[1:3])
            gaussian = _approximation(tree, loadings, curvature)[0]
            return search(extra, gaussian.solve(slope - curvature * (last.eta[:, 0] - fixed)))
    effects = [np.zeros((len(p), d)) for p, d in zip(tree.parents, tree.dims, strict=False)]
    for easier in outcomes.lead_up_to(extra):
        with suppress(np.linalg.LinAlgError):
            effects = search(easier, effects).effects
    return search(extra, effects)


def _approximation(tree: Tree, loadings: Floats, curvature: Floats) -> tuple[Gaussian, bool]:
    """Return a normal law for Newton's step, and whether it has the true curvature."""
    try:
        return Gaussian(tree, loadings, -curvature), True
    except np.linalg.LinAlgError:  # late entry can bend the likelihood the other way
        return Gaussian(tree, loadings, np.abs(curvature)), False


def _newton(
    outcomes: Outcomes,
    tree: Tree,
    fixed: Floats,
    extra: Floats,
    loadings: Floats,
    effects: list[Floats],
) -> Mode:
    """Outermost clusters are independent, so each has its own step size."""
    tops = [tree.outermost(depth) for depth in range(len(effects))]

    def by_top(by_observation: Floats, own: list[Floats]) -> Floats:
        total = tree.sum_up(-1, by_observation)
        for depth in range(len(own) - 1, 0, -1):
            total = tree.sum_up(depth, total + own[depth].sum(axis=1))
        return total + own[0].sum(axis=1)

    def visit(effects: list[Floats]) -> tuple[Floats, list[Floats], Floats]:
        eta = (fixed + np.einsum("ni,ni->n", loadings, chains(tree, effects)[-1]))[:, None]
        terms = outcomes.terms(eta, extra, slice(None), 3)
        return eta, terms, by_top(outcomes.weight * terms[0][:, 0], [-(z**2) / 2 for z in effects])

    eta, terms, values = visit(effects)
    longest = np.inf
    for _ in range(_MOST_STEPS):
        slope, curvature = (outcomes.weight * term[:, 0] for term in terms[1:3])
        gaussian, is_concave = _approximation(tree, loadings, curvature)
        steps = gaussian.solve(slope, [-z for z in effects])
        last, longest = longest, max(np.abs(step).max() for step in steps)
        # Steps that have stopped shrinking are rounding.
        if is_concave and (longest < 1e-12 or last / 2 < longest < 1e-7):
            return Mode(effects, eta, terms, values, gaussian)
        moved = np.einsum("ni,ni->n", loadings, chains(tree, steps)[-1])
        promised = by_top(slope * moved, [-z * s for z, s in zip(effects, steps, strict=True)])
        if not np.isfinite(promised).all():
            break
        least = values - 1e-10 * (1 + np.abs(values))
        sizes, too_long = np.ones(len(values)), np.ones(len(values), dtype=bool)
        for size in shrinking_steps():
            sizes[too_long] = size
            trial = [
                z + sizes[top, None] * s for z, s, top in zip(effects, steps, tops, strict=True)
            ]
            eta, terms, values = visit(trial)
            too_long = ~(values >= least + 0.1 * sizes * promised)
            if not too_long.any():
                break
        else:
            break
        effects = trial
    raise np.linalg.LinAlgError("the random effects have no mode")
