"""Simulate from the clustered competing-risks model."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit
from sklearn.utils import Bunch

from dynhaz.inputs.target import make_competing_target
from dynhaz.numerics.linalg import square_root
from dynhaz.support.arrays import Floats
from dynhaz.support.params import Seed, as_covariance, as_finite, as_generator, check_number

_COVARIANCE = (
    (1.0, 0.4, 0.5, 0.2),
    (0.4, 1.0, 0.3, 0.1),
    (0.5, 0.3, 1.0, 0.2),
    (0.2, 0.1, 0.2, 1.0),
)


def make_clustered_competing_risks(
    n_clusters: int = 1000,
    cluster_size: int | ArrayLike = 2,
    *,
    risk: ArrayLike = ((-0.5, 0.4), (-0.2, -0.3)),
    timing: ArrayLike = ((1.0, 0.3), (1.0, -0.2)),
    time_slope: ArrayLike = (3.0, 5.0),
    covariance: ArrayLike = _COVARIANCE,
    horizon: float = 80.0,
    censoring: float = 0.3,
    random_state: Seed = None,
) -> tuple[Floats, NDArray[np.void], Bunch]:
    """Simulate clusters: draw each member's cause, then its time by inverting the incidence.

    Parameters
    ----------
    n_clusters : int
    cluster_size : int or array-like of shape (n_clusters,)
    risk, timing : array-like of shape (n_causes, 1 + n_features)
        Intercepts, then the coefficients of standard normal covariates.
    time_slope : array-like of shape (n_causes,)
    covariance : float or array-like
        Of the risk effects, then the timing effects: a scalar, a diagonal or a matrix.
    horizon : float, default=80.0
    censoring : float, default=0.3
        The share who would leave before the horizon, at a uniform time.
    random_state : int, optional

    Returns
    -------
    X : ndarray of shape (n_members, n_features + 1)
        The last column is the cluster.
    y : structured array
        Causes are numbered from 1.
    truth : Bunch
        The parameters, and each cluster's ``effects``.
    """
    check_number("n_clusters", n_clusters, 1, whole=True)
    check_number("horizon", horizon, 0, strict=True)
    check_number("censoring", censoring, 0, 1)
    beta, gamma, slope = (
        as_finite(risk, "risk"),
        as_finite(timing, "timing"),
        as_finite(time_slope, "time_slope"),
    )
    if (
        beta.ndim != 2
        or gamma.shape != beta.shape
        or slope.shape != beta.shape[:1]
        or (slope <= 0).any()
    ):
        raise ValueError(
            "`risk` and `timing` need a row, and `time_slope` a positive value, for each cause."
        )
    n_causes, rng = len(slope), as_generator(random_state)
    cov = as_covariance(
        covariance, [2 * n_causes], "covariance", "risk effects, then timing effects"
    )
    effects = rng.standard_normal((n_clusters, 2 * n_causes)) @ square_root(cov).T
    cluster = np.repeat(np.arange(n_clusters), np.asarray(cluster_size))
    n, rows = len(cluster), np.arange(len(cluster))
    design = np.column_stack([np.ones(n), rng.standard_normal((n, beta.shape[1] - 1))])
    odds = np.column_stack([np.zeros(n), design @ beta.T + effects[cluster, :n_causes]])
    cause = (odds + rng.gumbel(size=odds.shape)).argmax(axis=1)
    delay = (design @ gamma.T + effects[cluster, n_causes:])[rows, cause - 1]
    failure = np.where(
        cause > 0, horizon * expit(2 * (rng.standard_normal(n) + delay) / slope[cause - 1]), np.inf
    )
    leaves = horizon * np.where(rng.random(n) < censoring, rng.random(n), 1.0)
    y = make_competing_target(np.minimum(failure, leaves), cause * (failure < leaves))
    truth = Bunch(risk=beta, timing=gamma, time_slope=slope, covariance=cov, effects=effects)
    return np.column_stack([design[:, 1:], cluster]), y, truth
