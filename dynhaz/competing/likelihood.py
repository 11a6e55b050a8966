"""The likelihood of the clustered competing-risks model, and its gradient.

Parameters are, for each cause, the risk coefficients; then for each cause the timing coefficients
and the time slope; then the free entries of a lower triangular root of the latent covariance.
Signs of that root are free, so the parametrisation is unconstrained and includes zero variances.
"""

from typing import NamedTuple

import numpy as np

from dynhaz.competing.kernels.clusters import integrate_clusters
from dynhaz.competing.kernels.members import member_derivatives
from dynhaz.competing.members import Members
from dynhaz.kernels.threads import Workers
from dynhaz.numerics.newton import Sums
from dynhaz.numerics.quadrature import normal_grid
from dynhaz.support.arrays import Bools, Floats

STRUCTURES = ("full", "block", "diagonal", "none")


class IncidenceParameters(NamedTuple):
    """Shapes (K, p), (K, p), (K,) and (2K, 2K), with the intercept first among the p."""

    risk: Floats
    timing: Floats
    slope: Floats
    root: Floats

    @classmethod
    def unpack(cls, x: Floats, mask: Bools) -> "IncidenceParameters":
        n_causes, n_fixed = len(mask) // 2, len(x) - mask.sum()
        p, root = n_fixed // (2 * n_causes), np.zeros(mask.shape)
        root[mask] = x[n_fixed:]
        timing = x[n_causes * p : n_fixed].reshape(n_causes, p + 1)
        return cls(x[: n_causes * p].reshape(n_causes, p), timing[:, :-1], timing[:, -1], root)

    @property
    def signs(self) -> Floats:
        """A timing effect is subtracted."""
        return np.repeat([1.0, -1.0], len(self.slope))

    def base(self, members: Members) -> Floats:
        timing = np.outer(members.warp, self.slope) - members.design @ self.timing.T
        return np.hstack([members.design @ self.risk.T, timing])


def root_mask(structure: str | None, n_causes: int) -> Bools:
    """Return the free entries of the root; "block" separates risk from timing."""
    block = {"full": 2 * n_causes, "block": n_causes, "diagonal": 1}.get(structure or "none")
    if block is None:
        return np.zeros((2 * n_causes,) * 2, dtype=bool)
    return np.kron(np.eye(2 * n_causes // block), np.tri(block)) > 0


def product_grid(n_causes: int, for_risk: int, for_timing: int) -> Floats:
    """Return nodes as columns, over a last row of log weights divided by the normal density."""
    (u, u_weights), (eta, eta_weights) = (
        normal_grid(for_risk, n_causes),
        normal_grid(for_timing, n_causes),
    )
    nodes = np.hstack([np.repeat(u, len(eta), axis=0), np.tile(eta, (len(u), 1))])
    log_weights = np.log(np.outer(u_weights, eta_weights).ravel()) + (nodes**2).sum(axis=1) / 2
    return np.ascontiguousarray(np.vstack([nodes.T, log_weights]))


def member_terms(t: Floats, status: np.ndarray, weight: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the members' values, gradients and Hessians at known latent effects."""
    out = np.zeros(len(t)), np.zeros(t.shape), np.zeros((*t.shape, t.shape[1]))
    member_derivatives(np.ascontiguousarray(t), status, weight, *out)
    return out


class Likelihood:
    """Call it with parameters. It keeps each cluster's last mode, and a root of its covariance."""

    def __init__(
        self, members: Members, mask: Bools, n_nodes: tuple[int, int], workers: Workers
    ) -> None:
        self.members, self.mask, self._workers = members, mask, workers
        K, n_groups = len(mask) // 2, len(members.sign)
        self._grids = product_grid(K, *n_nodes), product_grid(K, n_nodes[0], min(n_nodes[1], 2))
        self.modes, self.spreads = np.zeros((n_groups, 2 * K)), np.zeros((n_groups, 2 * K, 2 * K))
        self._events = (members.status[:, None] == np.arange(K)) * members.weight[:, None]
        self._sign = np.repeat(members.sign, np.diff(members.begins))
        self.designs = [members.design] * K + [np.column_stack([-members.design, members.warp])] * K

    def _by_member(self, by_base: Floats, slope: Floats) -> Floats:
        parts = [
            design * gradient[:, None]
            for design, gradient in zip(self.designs, by_base.T, strict=True)
        ]
        for k, part in enumerate(parts[len(slope) :]):
            part[:, -1] += self._events[:, k] / slope[k]
        return np.hstack(parts)

    def _constant(self, slope: Floats) -> float:
        return self.members.log_slope + float(self._events.sum(axis=0) @ np.log(slope))

    def by_cluster(self, x: Floats) -> tuple[float, Floats]:
        """Return the log-likelihood, and the gradient of each run of members."""
        members, parameters = self.members, IncidenceParameters.unpack(x, self.mask)
        if not (parameters.slope > 0).all():
            return -np.inf, np.zeros((1, len(x)))
        base, signs = parameters.base(members), parameters.signs[:, None]
        values, by_base, by_root = (
            np.zeros(len(members.sign)),
            np.zeros_like(base),
            np.zeros_like(self.spreads),
        )
        n_nodes = self._grids[0].shape[1]
        inputs = (
            base,
            members.status,
            members.weight,
            members.begins,
            signs * parameters.root,
            *((self._grids, None) if n_nodes > 1 else (None, True)),
        )
        n_threads = len(base) * (50 + n_nodes) // 20_000
        self._workers.run(
            integrate_clusters,
            (*inputs, self.modes, self.spreads, by_base, by_root),
            values,
            n_threads,
        )
        fixed = np.add.reduceat(self._by_member(by_base, parameters.slope), members.begins[:-1])
        gradients = np.hstack([fixed, (signs * by_root)[:, self.mask]]) * members.sign[:, None]
        return float(members.sign @ values) + self._constant(parameters.slope), gradients

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        value, gradients = self.by_cluster(x)
        return value, gradients.sum(axis=0)

    def independent(self, fixed: Floats) -> Sums:
        """Return the score, information and value without latent effects."""
        members, parameters = (
            self.members,
            IncidenceParameters.unpack(fixed, np.zeros_like(self.mask)),
        )
        if not (parameters.slope > 0).all():
            return 0 * fixed, np.eye(len(fixed)), -np.inf
        value, gradient, hessian = member_terms(
            parameters.base(members), members.status, members.weight * self._sign
        )
        designs = list(enumerate(self.designs))
        information = -np.block(
            [[(a * hessian[:, i, j, None]).T @ b for j, b in designs] for i, a in designs]
        )
        slopes = (
            np.cumsum([design.shape[1] for design in self.designs])[len(parameters.slope) :] - 1
        )
        information[slopes, slopes] += self._events.sum(axis=0) / parameters.slope**2
        return (
            self._by_member(gradient, parameters.slope).sum(axis=0),
            information,
            value.sum() + self._constant(parameters.slope),
        )
