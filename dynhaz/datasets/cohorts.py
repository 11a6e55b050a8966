"""Simulate a cohort spread over cities and areas."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from sklearn.utils import Bunch

from dynhaz.inputs.target import make_target
from dynhaz.numerics.linalg import square_root
from dynhaz.support.arrays import Floats
from dynhaz.support.params import Seed, as_generator, check_number

_MAX_AREAS = 2**15


def make_frailty_cohort(
    n_subjects: int = 10_000,
    n_features: int = 3,
    n_cities: int = 50,
    n_areas: int = 500,
    *,
    variances: tuple[float, float] = (0.05, 0.03),
    rho: tuple[float, float] = (0.0, 0.0),
    n_times: int = 90,
    random_state: Seed = None,
) -> tuple[Floats, NDArray[np.void], Bunch]:
    """Simulate people in areas within cities, with nested and spatially correlated frailties.

    About a quarter have an event, at one of ``n_times`` whole times. Frailties are lognormal, with
    exactly the mean of 1 and the covariances that `dynhaz.frailty.DistanceDecay` describes.

    Parameters
    ----------
    n_subjects, n_features, n_cities, n_areas : int
        The first covariate varies mostly between cities, as air pollution does.
    variances, rho : pair of float
        For cities, then for areas about their city. Neighbours are about 1 apart at both levels.
    n_times : int, default=90
    random_state : int, optional

    Returns
    -------
    X : ndarray of shape (n_subjects, n_features + 2)
        The last two columns are the city and the area.
    y : structured array
    truth : Bunch
        ``coef``, and for cities then areas, ``frailties`` and the matrices of ``distances``.
    """
    counts = {
        "n_subjects": n_subjects,
        "n_features": n_features,
        "n_cities": n_cities,
        "n_times": n_times,
    }
    for name, count in counts.items():
        check_number(name, count, 1, whole=True)
    check_number("n_areas", n_areas, n_cities, whole=True)
    if n_areas > _MAX_AREAS:
        raise ValueError(
            f"The distances between {n_areas:,} areas would need {8 * n_areas**2 / 2**30:,.0f} "
            f"GiB. Use at most {_MAX_AREAS:,} for `n_areas`."
        )
    for variance, correlation in zip(variances, rho, strict=True):
        check_number("variances", variance, 0)
        check_number("rho", correlation, 0, 1)
    rng = as_generator(random_state)
    city_of = np.arange(n_areas) % n_cities
    places = [
        rng.uniform(0, 2 * np.sqrt(n), (size, 2))
        for n, size in [(n_cities, n_cities), (n_areas / n_cities, n_areas)]
    ]
    distances = [cdist(place, place) for place in places]

    def lognormal(cov: Floats) -> Floats:
        log_cov = np.log1p(cov)
        return np.exp(square_root(log_cov) @ rng.standard_normal(len(cov)) - log_cov.diagonal() / 2)

    cities, areas = lognormal(variances[0] * rho[0] ** distances[0]), np.empty(n_areas)
    for city, frailty in enumerate(cities):
        own = np.flatnonzero(city_of == city)
        areas[own] = frailty * lognormal(
            variances[1] / frailty * rho[1] ** distances[1][np.ix_(own, own)]
        )

    area = rng.integers(n_areas, size=n_subjects)
    X = rng.standard_normal((n_subjects, n_features))
    X[:, 0] = 0.3 * X[:, 0] + rng.standard_normal(n_cities)[city_of[area]]
    coef = 0.4 * (-1.0) ** np.arange(n_features) / np.sqrt(n_features)
    failure = np.ceil(
        n_times * rng.standard_exponential(n_subjects) / (0.3 * areas[area] * np.exp(X @ coef))
    )
    leaves = np.minimum(rng.integers(1, 5 * n_times, size=n_subjects, endpoint=True), n_times)
    y = make_target(np.minimum(failure, leaves), failure <= leaves)
    return (
        np.column_stack([X, city_of[area], area]),
        y,
        Bunch(coef=coef, frailties=[cities, areas], distances=distances),
    )
