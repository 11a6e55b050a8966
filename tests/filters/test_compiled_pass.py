"""The compiled loop over bins gives what the loop in Python does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import errors, ignore_convergence, terms

from dynhaz import DynamicHazard, make_target
from dynhaz.datasets import make_dynamic_hazard
from dynhaz.exceptions import BreakdownError
from dynhaz.filters import EKF, UKF, Filter, compiled

pytestmark = pytest.mark.filterwarnings("ignore:.*(at risk|overstate the hazard)")

FILTERS = [
    EKF(max_steps=1, learning_rate=0.9, variance_ridge=1e-4),
    UKF(alpha=0.9, beta=1.0, learning_rate=0.9, variance_ridge=1e-4),
]


@pytest.fixture(scope="module")
def data():
    X, y, _ = make_dynamic_hazard(24_000, 4, 6, random_state=0)
    # Nobody is at risk between 6 and 8.
    start = np.where(np.arange(len(y)) % 8, 0.0, 8.0)
    return X, make_target(start + y["stop"], y["event"], start, np.arange(len(y)))


def fit(data, **options):
    settings = {"bins": [0, 1, 2, 4, 6, 8, 11, 14], "accelerate": False, "max_iter": 2}
    return DynamicHazard(**settings | {"Q0": 0.01, "Q": 1e-3} | options).fit(*data)


@ignore_convergence
@pytest.mark.parametrize("filter", FILTERS, ids=["ekf", "ukf"])
@pytest.mark.parametrize(
    "options",
    [{}, {"link": "logit", "order": 2, "fixed": [1]}, {"link": "cloglog", "fixed": ["intercept"]}],
)
def test_it_equals_the_loop_in_python_on_any_number_of_threads(data, filter, options, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(Filter, "_run")
        one, *more = (fit(data, filter=filter, n_threads=n, **options) for n in (1, 2, 5))
    for other in more:
        assert_array_equal(terms(one), terms(other))
        assert_array_equal(one.Q_, other.Q_)
    monkeypatch.setattr(compiled, "_MIN_ROWS", np.inf)
    plain = fit(data, filter=filter, **options)
    assert_allclose(terms(one), terms(plain), rtol=1e-10, atol=1e-12)
    assert_allclose(errors(one), errors(plain), rtol=1e-10)


def test_a_breakdown_names_its_bin_and_cause(data):
    with pytest.raises(BreakdownError, match=r"bin 1 of 7.*negative variance"):
        fit(data, filter=UKF(beta=-50.0), n_threads=2)


@ignore_convergence
def test_a_subclass_keeps_its_own_correction(data):
    class Deaf(UKF):
        def correct(self, risk_set, prediction):
            raise FloatingPointError("it does not listen")

    with pytest.raises(BreakdownError, match="does not listen"):
        fit(data, filter=Deaf())
