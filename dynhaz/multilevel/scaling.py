"""A first guess at the covariance of the estimates, which scales the steps of the search.

With a poor one, the number of steps grows with the data.
"""

import numpy as np
from scipy.linalg import block_diag

from dynhaz.multilevel.engine import Engine, pack_roots
from dynhaz.multilevel.hierarchy import Gaussian, chains
from dynhaz.numerics.linalg import square_root, symmetric
from dynhaz.support.arrays import Floats

_STEP = 1e-6
# Clusters leave at least this share of the information in any direction.
_LEAST_SHARE = 1e-4


def first_covariance(engine: Engine, parameters: Floats, static_cov: Floats) -> Floats:
    """Return that of the linear mixed model which matches the static fit."""
    coef, extra, loadings = engine.parts(parameters)
    outcomes, tree = engine.outcomes, engine.tree
    eta, _, pull_back = outcomes.predictors(coef)
    curvature = -outcomes.weight * outcomes.terms(eta[:, None], extra, slice(None), 2)[2][:, 0]
    try:
        gaussian = Gaussian(tree, loadings, curvature)
    except np.linalg.LinAlgError:  # late entry can bend the likelihood the other way
        gaussian = Gaussian(tree, loadings, np.abs(curvature))

    absorbed = np.zeros_like(static_cov)
    for j, step in enumerate(_STEP * np.eye(len(coef))):
        pull = curvature * (outcomes.predictors(coef + step)[0] - eta) / _STEP
        followed = curvature * np.einsum(
            "ni,ni->n", loadings, chains(tree, gaussian.solve(pull))[-1]
        )
        if engine.cluster_weight is not None:
            followed *= engine.cluster_weight[tree.outermost(-1)]
        absorbed[j, : len(coef)] = pull_back(followed) - pull_back(0 * followed)
    root = square_root(static_cov)
    lost, directions = np.linalg.eigh(root.T @ symmetric(absorbed) @ root)
    root = root @ directions / np.sqrt(np.clip(1 - lost, _LEAST_SHARE, 1.0))

    # A cluster tells of a variance by the square of the share of its effect that its data fix.
    counts = []
    for d, factor in zip(tree.dims, gaussian.chain_roots(), strict=True):
        known = 1 - (factor[:, -d:] ** 2).sum(axis=2)
        counts.append(np.repeat(np.maximum((known**2).sum(axis=0), 1.0)[:, None], d, axis=1))
    variance = parameters[engine.n_fixed :].max() ** 2 or 1.0
    return block_diag(root @ root.T, np.diag(variance / 2 / pack_roots(counts)))
