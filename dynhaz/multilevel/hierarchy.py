"""Gaussian algebra on a tree of clusters, in time linear in their number.

Effects are standard normal. A *chain* stacks the effects of a cluster's ancestors and its own,
outermost first, and an observation adds ``loadings @ chain`` to its predictor.
"""

from typing import NamedTuple

import numpy as np

from dynhaz.support.arrays import Floats, Ints


class Tree(NamedTuple):
    """Clusters and observations are sorted, so each family is one run."""

    dims: list[int]
    parents: list[Ints]
    """For each level, its clusters' parents; then, last, the observations' clusters."""
    begins: list[Ints]
    """For each of those, where each parent's run begins."""

    @classmethod
    def of(cls, dims: list[int], parents: list[Ints]) -> "Tree":
        return cls(dims, parents, [np.flatnonzero(np.diff(p, prepend=-1)) for p in parents])

    def sum_up(self, depth: int, values: Floats) -> Floats:
        """Sum what belongs to one level, or with depth -1 to the observations, by parent."""
        return np.add.reduceat(values, self.begins[depth], axis=0)

    def outermost(self, depth: int) -> Ints:
        """Return the outermost cluster of one level's clusters, or with -1 of the observations."""
        top = np.arange(len(self.parents[0]))
        for parents in self.parents[1 : depth % len(self.parents) + 1]:
            top = top[parents]
        return top


def _inverse_root(matrices: Floats) -> Floats:
    """Return the lower Cholesky factors of the inverses."""
    if matrices.shape[1] > 1:
        return np.linalg.cholesky(np.linalg.inv(matrices))
    if not (matrices > 0).all():
        raise np.linalg.LinAlgError("not positive")
    return matrices**-0.5


def times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("nij,nj->ni", matrices, vectors)


class Gaussian:
    """The normal law whose precision is I plus the sum of ``curvature * loadings loadings'``.

    Given its ancestors' chain, a cluster's effects have mean ``gains @ chain`` and a covariance
    with the Cholesky factor ``roots``.
    """

    def __init__(self, tree: Tree, loadings: Floats, curvature: Floats) -> None:
        self.tree, self.loadings = tree, loadings
        self.gains: list[Floats] = []
        self.roots: list[Floats] = []
        precision = tree.sum_up(-1, (curvature[:, None] * loadings)[:, :, None] * loadings[:, None])
        for depth, d in reversed(list(enumerate(tree.dims))):
            root = _inverse_root(precision[:, -d:, -d:] + np.eye(d))
            whitened = np.einsum("nji,njk->nik", root, precision[:, -d:, :-d])
            self.gains.insert(0, -np.einsum("nij,njk->nik", root, whitened))
            self.roots.insert(0, root)
            precision = tree.sum_up(
                depth, precision[:, :-d, :-d] - np.einsum("nji,njk->nik", whitened, whitened)
            )

    def log_volumes(self, depth: int) -> Floats:
        return np.log(self.roots[depth].diagonal(axis1=1, axis2=2)).sum(axis=1)

    def solve(self, by_observation: Floats, own: list[Floats] | None = None) -> list[Floats]:
        """Return the covariance times a vector: ``by_observation @ loadings``, plus ``own``."""
        pull, moves = self.tree.sum_up(-1, by_observation[:, None] * self.loadings), []
        for depth, d in reversed(list(enumerate(self.tree.dims))):
            mine = pull[:, -d:] + (0.0 if own is None else own[depth])
            moves.append(times(self.roots[depth], times(self.roots[depth].swapaxes(1, 2), mine)))
            pull = self.tree.sum_up(
                depth, pull[:, :-d] + times(self.gains[depth].swapaxes(1, 2), mine)
            )
        return self.propagate(moves[::-1])

    def propagate(self, moves: list[Floats]) -> list[Floats]:
        """Add to each cluster's own move what its ancestors' moves bring about."""
        chain, effects = np.zeros((1, 0)), []
        for parents, gains, move in zip(self.tree.parents, self.gains, moves, strict=False):
            effects.append(move + times(gains, chain[parents]))
            chain = np.hstack([chain[parents], effects[-1]])
        return effects

    def unwhiten(self, standard: list[Floats]) -> list[Floats]:
        """Return the moves of the effects that are so many of this law's standard deviations."""
        return self.propagate([times(*pair) for pair in zip(self.roots, standard, strict=True)])

    def by_precision(self, moments: list[Floats]) -> Floats:
        """Return an integral's gradient in the precision that each innermost cluster's data add.

        The integral is taken at nodes that this law unwhitens. For each level, ``moments`` is the
        mean product of the log integrand's slope in a cluster's effects, as its descendants
        follow, with its chain's standard node.
        """
        gradient, factors = np.zeros((1, 0, 0)), [np.zeros((1, 0, 0)), *self.chain_roots()]
        for parents, gains, root, above, moment in zip(
            self.tree.parents, self.gains, self.roots, factors, moments, strict=False
        ):
            n, d, k = gains.shape
            follow = np.concatenate([np.broadcast_to(np.eye(k), (n, k, k)), gains], axis=1)
            gradient = follow @ gradient[parents] @ follow.swapaxes(1, 2)
            white = root.swapaxes(1, 2) @ moment
            gradient[:, k:] -= root @ white[..., :k] @ (follow @ above[parents]).swapaxes(1, 2)
            # The derivative of a Cholesky factor, whose volume adds the identity.
            lower = (white[..., k:] + np.eye(d)) * (np.tri(d) - np.eye(d) / 2)
            gradient[:, k:, k:] -= root @ lower @ root.swapaxes(1, 2)
            gradient = (gradient + gradient.swapaxes(1, 2)) / 2
        return gradient

    def chain_roots(self) -> list[Floats]:
        """Return, for each level, the lower Cholesky factors of its chains' covariances."""
        factors = [np.zeros((1, 0, 0))]
        for parents, gains, root in zip(self.tree.parents, self.gains, self.roots, strict=False):
            above, d = factors[-1][parents], root.shape[1]
            factor = np.zeros((len(root), above.shape[1] + d, above.shape[1] + d))
            factor[:, :-d, :-d], factor[:, -d:, -d:] = above, root
            factor[:, -d:, :-d] = np.einsum("nij,njk->nik", gains, above)
            factors.append(factor)
        return factors[1:]


def chains(tree: Tree, effects: list[Floats]) -> list[Floats]:
    """Return each level's chains; then, last, those of the observations."""
    stacked = [np.zeros((1, 0))]
    for parents, own in zip(tree.parents, effects, strict=False):
        stacked.append(np.hstack([stacked[-1][parents], own]))
    return [*stacked[1:], stacked[-1][tree.parents[-1]]]
