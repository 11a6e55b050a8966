"""Grids for integrals against a standard normal density."""

from functools import cache
from itertools import product

import numpy as np
from scipy.special import roots_hermitenorm

from dynhaz.support.arrays import Floats


@cache
def normal_grid(n_nodes: int, n_dims: int = 1) -> tuple[Floats, Floats]:
    """Return Gauss-Hermite nodes, shape (n_nodes ** n_dims, n_dims), and weights that sum to 1."""
    nodes, weights = roots_hermitenorm(n_nodes)
    index = np.array(list(product(range(n_nodes), repeat=n_dims)), dtype=np.intp)
    index = index.reshape(n_nodes**n_dims, n_dims)
    return nodes[index], (weights / weights.sum())[index].prod(axis=1)


def even_normal_grid(reach: float, n_nodes: int) -> tuple[Floats, Floats]:
    """Return the trapezoid rule out to ``reach``. For a steep integrand it needs fewer nodes."""
    nodes = np.linspace(-reach, reach, n_nodes)
    weights = np.exp(-(nodes**2) / 2)
    return nodes[:, None], weights / weights.sum()
