"""Simulate the lifespans of people in households within parishes."""

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import Bunch

from dynhaz.inputs.target import make_target
from dynhaz.support.arrays import Floats
from dynhaz.support.params import Seed, as_generator, check_number


def make_multilevel_cohort(
    n_people: int = 12_587,
    n_households: int = 11_038,
    n_parishes: int = 21,
    *,
    variances: tuple[float, float] = (0.05, 0.4),
    censoring: float = 0.054,
    random_state: Seed = None,
) -> tuple[Floats, NDArray[np.void], Bunch]:
    """Simulate years lived after a census, in the shape of Yang and Goldstein's Malmö cohort.

    Times are Weibull with shape 2 given normal random effects, so the data follow both
    `MultilevelHazard` and `MultilevelAFT`. The latter sees the effects times -1/2.

    Parameters
    ----------
    n_people, n_households, n_parishes : int
        Households have one or two people, unless there are too few of them.
    variances : pair of float
        Of the parishes' and the households' effects on the log hazard.
    censoring : float, default=0.054
        The share still alive when follow-up ends.
    random_state : int, optional

    Returns
    -------
    X : ndarray of shape (n_people, 5)
        Male, household size, log household income, parish and household.
    y : structured array
    truth : Bunch
        ``coef`` on the log hazard, ``variances``, ``shape`` and ``feature_names``.
    """
    check_number("n_parishes", n_parishes, 1, whole=True)
    check_number("n_households", n_households, n_parishes, whole=True)
    check_number("n_people", n_people, n_households, whole=True)
    check_number("censoring", censoring, 0, 0.999)
    for variance in variances:
        check_number("variances", variance, 0)
    rng = as_generator(random_state)
    household = np.sort(np.arange(n_people) % n_households)
    parish = household % n_parishes
    size, income = 1 + rng.poisson(1.0, n_households), rng.normal(0, 0.7, n_households)
    covariates = np.column_stack([rng.random(n_people) < 0.45, size[household], income[household]])
    coef = np.array([0.6, 0.02, -0.2])
    effects = [
        rng.normal(0, np.sqrt(v), n)
        for v, n in zip(variances, (n_parishes, n_households), strict=True)
    ]
    time = (
        20
        * rng.weibull(2.0, n_people)
        * np.exp(-(covariates @ coef + effects[0][parish] + effects[1][household]) / 2)
    )
    end = np.quantile(time, 1 - censoring)
    names = ["male", "household_size", "log_income", "parish", "household"]
    truth = Bunch(coef=coef, variances=np.array(variances), shape=2.0, feature_names=names)
    return (
        np.column_stack([covariates, parish, household]),
        make_target(np.minimum(time, end), time <= end),
        truth,
    )
