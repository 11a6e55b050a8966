"""Links that users write."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr
from support import Probit, errors, load, terms

from dynhaz import DynamicHazard
from dynhaz.datasets import make_dynamic_hazard
from dynhaz.links import Link


@pytest.mark.parametrize("filter", ["ekf", "ukf", "laplace"])
def test_a_probit_link_from_outside_the_package(filter):
    X, y, truth = make_dynamic_hazard(8000, 2, 10, link=Probit(), Q=0.003, random_state=0)
    model = DynamicHazard(Probit(), filter=filter, bins=truth.bin_edges).fit(X, y)
    assert model.converged_
    assert np.abs((terms(model) - np.c_[truth.intercept, truth.coef]) / errors(model)).max() < 3.5
    copy = pickle.loads(pickle.dumps(model))
    expected = np.cumprod(ndtr(-model.intercept_ - X[:3] @ model.coef_.T), axis=1)
    assert_allclose(copy.predict_survival_function(X[:3]), expected)


def test_a_link_that_cannot_be_compiled_is_explained():
    class WithScipy(Link):
        @staticmethod
        def moments(eta, exposure, mean, slope, variance):
            mean[:] = ndtr(eta)

    with pytest.raises(ValueError, match=r"numba cannot compile.*WithScipy"):
        DynamicHazard(WithScipy()).fit(*load("veteran"))
