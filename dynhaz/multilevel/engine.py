"""The marginal log-likelihood and its gradient, by Laplace's method or adaptive quadrature.

Parameters are the coefficients, the outcomes' extra numbers, and then for each level the lower
triangle of a square root of its covariance. Signs are free, so a variance of zero is no boundary.
"""

import copy
from typing import Self

import numpy as np

from dynhaz.exceptions import BreakdownError
from dynhaz.multilevel.hierarchy import Tree, chains, times
from dynhaz.multilevel.modes import Mode, find_mode
from dynhaz.multilevel.nested_quadrature import Integral, Workspace, integrate
from dynhaz.multilevel.outcomes import Outcomes, sum_by
from dynhaz.support.arrays import Floats

_EVERYTHING = slice(None)
# Quadrature grids are moved when they lie this many standard deviations off centre.
_OFF_CENTRE = 0.1


def unpack_roots(packed: Floats, dims: list[int]) -> list[Floats]:
    """Return each level's lower triangular square root."""
    roots, done = [np.zeros((d, d)) for d in dims], 0
    for root, d in zip(roots, dims, strict=True):
        root[np.tril_indices(d)] = packed[done : (done := done + d * (d + 1) // 2)]
    return roots


def pack_roots(roots: list[Floats]) -> Floats:
    return np.concatenate([np.empty(0), *(root[np.tril_indices(len(root))] for root in roots)])


class Engine:
    """Call it with parameters. It remembers the last mode, to start the next search there.

    A sampling weight in ``cluster_weight`` multiplies an outermost cluster's whole log-likelihood.
    The ``outcomes`` given include it, and those kept, which shape the posteriors, do not.
    """

    def __init__(
        self,
        outcomes: Outcomes,
        tree: Tree,
        designs: list[Floats],
        n_nodes: list[int],
        cluster_weight: Floats | None = None,
    ) -> None:
        self.outcomes, self.tree, self.designs, self.n_nodes = outcomes, tree, designs, n_nodes
        self.whole, self.cluster_weight = outcomes, cluster_weight
        if cluster_weight is not None:
            self._weight = cluster_weight[tree.outermost(-1)]
            self.outcomes = outcomes.divided_by(self._weight)
        self.n_fixed = len(outcomes.start())
        self._last: Mode | None = None
        self._space: Workspace | None = None
        self._shifts = [
            np.zeros((len(parents), d)) for parents, d in zip(tree.parents, tree.dims, strict=False)
        ]
        self.off_centre = _OFF_CENTRE

    def with_nodes(self, n_nodes: list[int]) -> Self:
        """Return an engine with another rule, which starts from this one's mode and centres."""
        other = copy.copy(self)
        other.n_nodes, other.off_centre, other._space = n_nodes, _OFF_CENTRE, None
        return other

    def parts(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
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
        coef, extra, loadings = self.parts(parameters)
        try:
            mode = self._find_mode(self.outcomes.predictors(coef)[0], extra, loadings)
        except np.linalg.LinAlgError:
            raise BreakdownError(
                "The random effects have no mode. Remove a level or a random slope, or transform "
                "columns with long tails."
            ) from None
        moves = mode.gaussian.unwhiten(self._shifts)
        return mode._replace(
            effects=[z + move for z, move in zip(mode.effects, moves, strict=True)]
        )

    def _find_mode(self, fixed: Floats, extra: Floats, loadings: Floats) -> Mode:
        self._last = find_mode(self.outcomes, self.tree, fixed, extra, loadings, self._last)
        return self._last

    def __call__(self, parameters: Floats) -> tuple[float, Floats]:
        coef, extra, loadings = self.parts(parameters)
        fixed, constant, pull_back = self.whole.predictors(coef)
        try:
            value, by_eta, by_extra, by_level = self._evaluate(fixed, extra, loadings)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros_like(parameters)
        roots = [z.T @ gradient for z, gradient in zip(self.designs, by_level, strict=True)]
        gradient = np.concatenate([pull_back(by_eta), by_extra.sum(axis=0), pack_roots(roots)])
        if not np.isfinite(value + gradient.sum()):
            return -np.inf, np.zeros_like(parameters)
        return constant + value, gradient

    def scores(self, parameters: Floats) -> Floats:
        """Return each outermost cluster's share of the gradient."""
        coef, extra, loadings = self.parts(parameters)
        fixed, top = self.whole.predictors(coef)[0], self.tree.outermost(-1)
        _, by_eta, by_extra, by_level = self._evaluate(fixed, extra, loadings)
        parts = [self.whole.scores(coef, by_eta, top), sum_by(top, by_extra)]
        for z, gradient in zip(self.designs, by_level, strict=True):
            i, j = np.tril_indices(z.shape[1])
            parts.append(sum_by(top, z[:, i] * gradient[:, j]))
        return np.hstack(parts)

    def _evaluate(
        self, fixed: Floats, extra: Floats, loadings: Floats
    ) -> tuple[float, Floats, Floats, list[Floats]]:
        """Return the value, and by observation its gradients in these three, the last by level."""
        mode = self._find_mode(fixed, extra, loadings)
        found = self._laplace(mode) if max(self.n_nodes) == 1 else self._quadrature(mode, extra)
        values, (by_eta, by_loading, by_extra) = found.values, self._gradients(mode, extra, found)
        if self.cluster_weight is not None:
            values, by_eta = self.cluster_weight * values, self._weight * by_eta
            by_loading, by_extra = (self._weight[:, None] * each for each in (by_loading, by_extra))
        by_level = np.split(by_loading, np.cumsum(self.tree.dims[:-1]), axis=1)
        return float(values.sum()), by_eta, by_extra, by_level

    def _gradients(
        self, mode: Mode, extra: Floats, found: Integral
    ) -> tuple[Floats, Floats, Floats]:
        """Allow for the mode and the curvature, and so the grids, moving with the parameters.

        Without this, a rule's error enters the gradient times the sharpness of the data.
        """
        gaussian, loadings = mode.gaussian, mode.gaussian.loadings
        _, first, second, third = (term[:, 0] for term in self.outcomes.weighted(mode.terms))
        with_eta = times(-2 * found.precision[self.tree.parents[-1]], loadings)
        variance = np.einsum("ni,ni->n", with_eta, loadings)
        pulled = gaussian.solve(found.eta + variance * third / 2, [-z for z in found.effects])
        adjoint = chains(self.tree, pulled)[-1]
        through_mode = np.einsum("ni,ni->n", adjoint, loadings)
        by_eta, by_extra = variance * third / 2 + through_mode * second, found.extra
        if len(extra):
            slopes = self.outcomes.weighted(
                self.outcomes.extra_slopes(mode.eta, extra, _EVERYTHING, mode.terms)
            )
            if by_extra is None:
                by_extra = slopes[0]
            by_extra = (
                by_extra + through_mode[:, None] * slopes[1] + variance[:, None] * slopes[2] / 2
            )
        by_loading = (
            found.loadings
            + by_eta[:, None] * chains(self.tree, mode.effects)[-1]
            + first[:, None] * adjoint
            + second[:, None] * with_eta
        )
        return (
            found.eta + by_eta,
            by_loading,
            np.empty((len(by_eta), 0)) if by_extra is None else by_extra,
        )

    def _laplace(self, mode: Mode) -> Integral:
        gaussian, first = mode.gaussian, self.outcomes.weight * mode.terms[1][:, 0]
        root = gaussian.chain_roots()[-1]
        values = mode.values + sum(
            np.bincount(self.tree.outermost(depth), gaussian.log_volumes(depth))
            for depth in range(len(self.tree.dims))
        )
        by_loading = first[:, None] * chains(self.tree, mode.effects)[-1]
        by_precision = root @ root.swapaxes(1, 2) / -2
        return Integral(values, first, by_loading, None, mode.effects, by_precision, [])

    def _quadrature(self, mode: Mode, extra: Floats) -> Integral:
        """Integrate, first moving the outer levels' grids if they are off centre.

        With many small clusters inside it, an outer cluster's joint mode lies far from the
        middle of its own posterior.
        """
        space = self._space = self._space or Workspace.of(self.n_nodes, self.tree, len(extra))

        def at(shifts: list[Floats]) -> tuple[Integral, float]:
            found = integrate(self.outcomes, mode, shifts, extra, space)
            tilt = max((np.abs(tilt).max() for tilt in found.tilts), default=0.0)
            return found, tilt if np.isfinite(tilt) else np.inf

        found, tilt = at(self._shifts)
        size = 1.0
        for _ in range(20):
            if tilt <= self.off_centre or size < 0.1:
                break
            moves: list[Floats | float] = [
                *(size * np.clip(each, -20, 20) for each in found.tilts),
                0.0,
            ]
            shifts = [shift + move for shift, move in zip(self._shifts, moves, strict=True)]
            # Far from normal, whole moves overshoot and would carry the grids away.
            if (trial := at(shifts))[1] < tilt:
                (found, tilt), self._shifts = trial, shifts
            else:
                size /= 2
        return found
