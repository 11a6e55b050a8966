"""The marginal log-likelihood and its gradient, by Laplace's method or adaptive quadrature.

Parameters are the coefficients, the outcomes' extra numbers, and then for each level the lower
triangle of a square root of its covariance. Signs are free, so a variance of zero is no boundary.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np

from dynhaz.exceptions import BreakdownError
from dynhaz.multilevel.hierarchy import Gaussian, Tree, chains, times
from dynhaz.multilevel.nested_quadrature import Gradients, integrate
from dynhaz.multilevel.outcomes import Outcomes
from dynhaz.numerics.newton import gains_enough, shrinking_steps
from dynhaz.support.arrays import Floats

_EVERYTHING = slice(None)
# Quadrature grids are moved when they lie this many standard deviations off centre.
_OFF_CENTRE = 0.1


class Mode(NamedTuple):
    """The joint mode of the effects, and the normal approximation about it."""

    effects: list[Floats]
    eta: Floats
    terms: list[Floats]
    value: float
    gaussian: Gaussian


def unpack_roots(packed: Floats, dims: list[int]) -> list[Floats]:
    """Return each level's lower triangular square root."""
    roots, done = [np.zeros((d, d)) for d in dims], 0
    for root, d in zip(roots, dims, strict=True):
        root[np.tril_indices(d)] = packed[done : (done := done + d * (d + 1) // 2)]
    return roots


def pack_roots(roots: list[Floats]) -> Floats:
    return np.concatenate([np.empty(0), *(root[np.tril_indices(len(root))] for root in roots)])


class Engine:
    """Call it with parameters. It remembers the last mode, to start the next search there."""

    def __init__(
        self, outcomes: Outcomes, tree: Tree, designs: list[Floats], n_nodes: list[int]
    ) -> None:
        self.outcomes, self.tree, self.designs, self.n_nodes = outcomes, tree, designs, n_nodes
        self.n_fixed = len(outcomes.start())
        self._effects = [
            np.zeros((len(parents), d)) for parents, d in zip(tree.parents, tree.dims, strict=False)
        ]
        self._shifts = [np.zeros_like(effects) for effects in self._effects]
        self.off_centre = _OFF_CENTRE

    def _parts(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        coef, extra, packed = np.split(
            parameters, [self.n_fixed - self.outcomes.n_extra, self.n_fixed]
        )
        roots = unpack_roots(packed, self.tree.dims)
        return (
            coef,
            extra,
            np.hstack([z @ root for z, root in zip(self.designs, roots, strict=True)]),
        )

    def mode(self, parameters: Floats) -> Mode:
        """Return the normal approximation, centred where the quadrature grids are."""
        coef, extra, loadings = self._parts(parameters)
        try:
            mode = self._find_mode(self.outcomes.predictors(coef)[0], extra, loadings)
        except np.linalg.LinAlgError:
            raise BreakdownError(
                "The random effects have no mode. Remove a level or a random slope, or transform "
                "columns with long tails."
            ) from None
        return mode._replace(
            effects=[
                z + move for z, move in zip(mode.effects, self._moves(mode.gaussian), strict=True)
            ]
        )

    def _moves(self, gaussian: Gaussian) -> list[Floats]:
        return gaussian.propagate(
            [times(*pair) for pair in zip(gaussian.roots, self._shifts, strict=True)]
        )

    def _find_mode(self, fixed: Floats, extra: Floats, loadings: Floats) -> Mode:
        def visit(effects: list[Floats]) -> tuple[list[Floats], Floats, list[Floats], float]:
            eta = (fixed + np.einsum("ni,ni->n", loadings, chains(self.tree, effects)[-1]))[:, None]
            terms = self.outcomes.terms(eta, extra, _EVERYTHING, 3)
            prior = sum(np.sum(z**2) for z in effects) / 2
            return effects, eta, terms, float(self.outcomes.weight @ terms[0][:, 0] - prior)

        effects, eta, terms, value = visit(self._effects)
        longest = np.inf
        for _ in range(60):
            slope, curvature = (self.outcomes.weight * term[:, 0] for term in terms[1:3])
            try:
                gaussian, is_concave = Gaussian(self.tree, loadings, -curvature), True
            except np.linalg.LinAlgError:  # late entry can bend the likelihood the other way
                gaussian, is_concave = Gaussian(self.tree, loadings, np.abs(curvature)), False
            steps = gaussian.solve(slope, [-z for z in effects])
            last, longest = longest, max(np.abs(step).max() for step in steps)
            # Steps that have stopped shrinking are rounding.
            if is_concave and (longest < 1e-12 or last / 2 < longest < 1e-7):
                self._effects = effects
                return Mode(effects, eta, terms, value, gaussian)
            moved = np.einsum("ni,ni->n", loadings, chains(self.tree, steps)[-1])
            promised = float(
                slope @ moved - sum(np.sum(z * s) for z, s in zip(effects, steps, strict=True))
            )
            for size in islice(shrinking_steps(), 12):
                trial = visit([z + size * step for z, step in zip(effects, steps, strict=True)])
                if gains_enough(value, trial[3], size * promised):
                    effects, eta, terms, value = trial
                    break
            else:
                break
        raise np.linalg.LinAlgError("the random effects have no mode")

    def __call__(self, parameters: Floats) -> tuple[float, Floats]:
        coef, extra, loadings = self._parts(parameters)
        fixed, constant, pull_back = self.outcomes.predictors(coef)
        try:
            mode = self._find_mode(fixed, extra, loadings)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros_like(parameters)
        found = (
            self._laplace(mode, extra) if max(self.n_nodes) == 1 else self._quadrature(mode, extra)
        )
        by_level = np.split(found.loadings, np.cumsum(self.tree.dims[:-1]), axis=1)
        roots = [z.T @ gradient for z, gradient in zip(self.designs, by_level, strict=True)]
        return constant + found.value, np.concatenate(
            [pull_back(found.eta), found.extra, pack_roots(roots)]
        )

    def _laplace(self, mode: Mode, extra: Floats) -> Gradients:
        """The gradient allows for the mode and the curvature moving with the parameters."""
        gaussian, loadings = mode.gaussian, mode.gaussian.loadings
        _, first, second, third = (term[:, 0] for term in self.outcomes.weighted(mode.terms))
        root = gaussian.chain_roots()[-1]
        with_eta = times((root @ root.swapaxes(1, 2))[self.tree.parents[-1]], loadings)
        variance = np.einsum("ni,ni->n", with_eta, loadings)
        adjoint = chains(self.tree, gaussian.solve(variance * third / 2))[-1]
        through_mode = np.einsum("ni,ni->n", adjoint, loadings)
        by_eta = first + variance * third / 2 + through_mode * second
        by_extra = np.empty(0)
        if len(extra):
            slopes = self.outcomes.weighted(
                self.outcomes.extra_slopes(mode.eta, extra, _EVERYTHING, mode.terms)
            )
            by_extra = slopes[0].sum(axis=0) + through_mode @ slopes[1] + variance @ slopes[2] / 2
        by_loading = (
            by_eta[:, None] * chains(self.tree, mode.effects)[-1] + first[:, None] * adjoint
        )
        value = mode.value + sum(
            gaussian.log_volumes(depth).sum() for depth in range(len(self.tree.dims))
        )
        return Gradients(value, by_eta, by_loading + second[:, None] * with_eta, by_extra, [])

    def _quadrature(self, mode: Mode, extra: Floats) -> Gradients:
        """Integrate, first moving the outer levels' grids if they are off centre.

        With many small clusters inside it, an outer cluster's joint mode lies far from the
        middle of its own posterior.
        """
        gaussian = mode.gaussian
        for _ in range(20):
            moves = self._moves(gaussian)
            eta = mode.eta[:, 0] + np.einsum(
                "ni,ni->n", gaussian.loadings, chains(self.tree, moves)[-1]
            )
            centres = [z + move for z, move in zip(mode.effects, moves, strict=True)]
            found = integrate(self.outcomes, gaussian, centres, eta, extra, self.n_nodes)
            if (
                not self.off_centre
                < max((np.abs(tilt).max() for tilt in found.tilts), default=0)
                < np.inf
            ):
                break
            for shift, tilt in zip(self._shifts, found.tilts, strict=False):
                shift += np.clip(tilt, -20, 20)
        return found
