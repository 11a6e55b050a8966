"""Links that users write."""

import copy
import math
import pickle
import sys
import types

import cloudpickle
import dask.dataframe as dd
import joblib
import numba
import numpy as np
import pytest
from numba.extending import register_jitable
from numpy.testing import assert_allclose
from scipy.special import ndtr
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from support import Probit, errors, load, table, terms

from dynhaz import DynamicHazard
from dynhaz.datasets import make_dynamic_hazard
from dynhaz.distributed import fit_dask
from dynhaz.exceptions import BreakdownError
from dynhaz.links import Link, compiled
from dynhaz.links.base import evaluate
from dynhaz.model_selection import SubjectKFold


@pytest.mark.parametrize("filter", ["ekf", "ukf", "laplace"])
def test_a_probit_link_from_outside_the_package(filter):
    X, y, truth = make_dynamic_hazard(8000, 2, 10, link=Probit(), Q=0.003, random_state=0)
    model = DynamicHazard(Probit(), filter=filter, bins=truth.bin_edges).fit(X, y)
    assert model.converged_
    assert np.abs((terms(model) - np.c_[truth.intercept, truth.coef]) / errors(model)).max() < 3.5
    loaded = pickle.loads(pickle.dumps(model))
    expected = np.cumprod(ndtr(-model.intercept_ - X[:3] @ model.coef_.T), axis=1)
    assert_allclose(loaded.predict_survival_function(X[:3]), expected)


def test_a_link_that_cannot_be_compiled_is_explained():
    class WithScipy(Link):
        @staticmethod
        def moments(eta, exposure, mean, slope, variance):
            mean[:] = ndtr(eta)

    with pytest.raises(ValueError, match=r"numba cannot compile.*WithScipy"):
        DynamicHazard(WithScipy()).fit(*load("veteran"))


K = 1.0
settings = types.ModuleType("settings")
settings.shift = 0.0
TABLE = np.zeros(1)


@numba.njit
def times_K(x):
    return K * x


@numba.vectorize
def plus_K(x):
    return x + K


class ReadsGlobal(Link):
    discrete = False

    @staticmethod
    def moments(eta, exposure, mean, slope, variance):
        for i in range(len(eta)):
            mean[i] = variance[i] = math.exp(K * eta[i]) * exposure[i]
            slope[i] = K * mean[i]


class ReadsFromAfar(Link):
    @staticmethod
    def moments(eta, exposure, mean, slope, variance):
        mean[0], slope[0], variance[0] = times_K(1.0), settings.shift + plus_K(0.0), TABLE[0]


class Scaled(Link):
    discrete = False

    def __init__(self, k=1.0, shift=0):
        self.k, self.shift = k, shift

    @staticmethod
    def moments(eta, exposure, mean, slope, variance, k, shift):
        for i in range(len(eta)):
            if eta[i] > 1e3 or (k == 5 and exposure[i] != 1):
                raise OverflowError("out of range")
            mean[i] = variance[i] = math.exp(k * eta[i] + shift) * exposure[i]
            slope[i] = k * mean[i]


def fit_with(link):
    return DynamicHazard(link, bins=3, Q=0, Q_structure="fixed").fit(*load("veteran"))


def test_parameters_are_set_and_searched_without_compiling_again():
    plain, model = fit_with("exponential"), fit_with(Scaled())
    n_compiled, (X, y) = len(compiled._COMPILED), load("veteran")
    assert_allclose(terms(model), terms(plain), rtol=1e-6)
    risk = model.predict(X)
    model.set_params(link__k=2, link__shift=1)
    assert_allclose(model.predict(X), risk)  # a fit keeps the values that it was made with
    assert_allclose(2 * terms(model.fit(X, y)), terms(plain) - np.eye(1, 1 + X.shape[1]), rtol=1e-5)
    assert (
        GridSearchCV(model, {"link__k": [0.5, 3]}, cv=SubjectKFold(2)).fit(X, y).best_score_ > 0.6
    )
    assert len(compiled._COMPILED) == n_compiled


def test_a_parameter_must_be_a_number_that_the_link_holds():
    with pytest.raises(ValueError, match="`k` must be a number"):
        fit_with(Scaled("two"))
    link = Scaled()
    del link.shift
    with pytest.raises(ValueError, match=r"self\.shift = shift"):
        evaluate(link, np.zeros(1))


def test_a_link_from_a_script_compiles_once_however_often_it_travels():
    def from_a_script():
        script = {"__name__": "__main__"}
        source = """if True:
            import numba, numpy
            from dynhaz.links import Link
            TWO = numpy.full(1, 2.0)
            double = numba.njit(lambda x: TWO[0] * x)
            class Doubling(Link):
                @staticmethod
                def moments(eta, exposure, mean, slope, variance):
                    mean[0] = double(eta[0])
            """
        exec(source, script)
        return cloudpickle.dumps(script["Doubling"]())

    n_compiled = len(compiled._COMPILED)
    for _ in range(3):
        assert evaluate(pickle.loads(from_a_script()), np.ones(1))[0] == 2
    assert len(compiled._COMPILED) == n_compiled + 1


@pytest.mark.xdist_group("loky")
def test_a_global_gives_the_same_fit_here_and_in_a_worker(monkeypatch):
    first, (X, y) = fit_with(ReadsGlobal()), load("veteran")
    risk = first.predict(X)
    # The worker imports this module afresh, and so holds the first value.
    monkeypatch.setattr(sys.modules[__name__], "K", 2.0)
    here = clone(first).fit(X, y)
    (there,) = joblib.Parallel(2)([joblib.delayed(clone(first).fit)(X, y)])
    assert_allclose(2 * terms(here), terms(first), rtol=1e-5)
    assert_allclose(terms(there), terms(here), rtol=1e-12)
    assert_allclose(first.predict(X), risk, rtol=1e-12)
    assert_allclose(pickle.loads(pickle.dumps(first)).predict(X), risk, rtol=1e-12)


def test_globals_of_helpers_modules_and_arrays_count_too(monkeypatch):
    assert evaluate(ReadsFromAfar(), np.zeros(1)).ravel().tolist() == [1, 1, 0]
    saved = pickle.dumps(ReadsFromAfar())
    monkeypatch.setattr(sys.modules[__name__], "K", 2.0)
    monkeypatch.setattr(sys.modules[__name__], "TABLE", np.full(1, 7.0))
    monkeypatch.setattr(settings, "shift", 3.0)
    assert evaluate(ReadsFromAfar(), np.zeros(1)).ravel().tolist() == [2, 5, 7]
    compiled._COMPILED.popitem(), compiled._COMPILED.popitem()  # as in a new process
    assert evaluate(clone(pickle.loads(saved)), np.zeros(1)).ravel().tolist() == [1, 1, 0]


def test_moments_made_by_the_constructor_follow_its_arguments():
    class Closing(Link):
        discrete = False

        def __init__(self, k=1.0):
            def moments(eta, exposure, mean, slope, variance):
                for i in range(len(eta)):
                    mean[i] = variance[i] = math.exp(k * eta[i]) * exposure[i]
                    slope[i] = k * mean[i]

            self.k, self.moments = k, moments

        moments = None

    model = fit_with(Closing())
    assert_allclose(2 * terms(fit_with(Closing().set_params(k=2.0))), terms(model), rtol=1e-5)


@pytest.mark.parametrize("filter", ["ekf", "ukf", "laplace", "dask"])
def test_a_link_that_raises_gives_one_clear_error(filter, capfd):
    def fit():
        if filter != "dask":
            return DynamicHazard(Scaled(5), filter=filter).fit(*load("veteran"))
        frame = dd.from_pandas(table("veteran").drop(columns=["id", "start"]), 2)
        return fit_dask(DynamicHazard(Scaled(5), filter="laplace"), frame, "stop", "event")

    with pytest.raises(ValueError, match=r"Scaled\(k=5\) raised Overflow.*of range.*eta") as info:
        fit()
    assert not isinstance(info.value, BreakdownError)
    assert isinstance(info.value.__cause__, OverflowError)
    assert capfd.readouterr() == ("", "")


def test_the_error_names_the_value_that_raised():
    with pytest.raises(ValueError, match="at eta=2000"):
        evaluate(Scaled(), np.array([0, 2e3, 1]))
    assert evaluate(Scaled(), np.zeros(1))[0] == 1


@register_jitable
def registered():
    return K


def undecorated(x):
    return 2 * x


def test_registered_and_plain_helpers_are_followed(monkeypatch):
    class Calling(Link):
        @staticmethod
        def moments(eta, exposure, mean, slope, variance):
            mean[0] = undecorated(registered())

    assert evaluate(Calling(), np.zeros(1))[0] == 2
    copied = copy.deepcopy(Calling())
    monkeypatch.setattr(sys.modules[__name__], "K", 3.0)
    assert evaluate(copied, np.zeros(1))[0] == 6


def test_a_fit_uses_the_link_as_it_stands_or_refuses_it():
    class Bare(Link):
        discrete, k, shift, moments = False, 1.0, 0.0, staticmethod(Scaled.moments)

    class Doubling(Bare):
        def __init__(self, k=1.0):
            self.k = 2 * k

    link = Bare()
    link.k = 2.0
    assert_allclose(terms(fit_with(link)), terms(fit_with(Scaled(2))))
    with pytest.raises(RuntimeError, match="store `k` unchanged"):
        fit_with(Doubling())


def test_a_link_that_returns_its_results_is_told_to_fill_them_in():
    class Returning(Link):
        @staticmethod
        def moments(eta, exposure, mean, slope, variance):
            return np.exp(eta)

    with pytest.raises(ValueError, match="fill in the last three"):
        evaluate(Returning(), np.zeros(1))
