"""scikit-learn's own checks, searches over filters, threads, progress and interrupts."""

import _thread
import signal
import threading
import warnings

import numpy as np
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import estimator_checks_generator
from support import ESTIMATORS, cohort, load

from dynhaz import DynamicHazard, make_target
from dynhaz.datasets import make_dynamic_hazard
from dynhaz.filters import EKF
from dynhaz.metrics import make_scorer
from dynhaz.model_selection import SubjectKFold


def as_target(y):
    """Turn the checks' numeric y into positive times, all of them events."""
    if y is None:
        return None
    values = np.asarray(y, dtype=np.float64)
    return make_target(1 + np.abs(values), np.ones(len(values)))


class NumericTarget:
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, as_target(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, as_target(y), sample_weight)


class NumericUpdates(NumericTarget):
    def partial_fit(self, X, y, sample_weight=None):
        if not hasattr(self, "bin_edges_"):
            return super().partial_fit(X, y, sample_weight)  # which calls `fit`
        start = np.full(len(y), self.bin_edges_[-1])
        later = make_target(start + as_target(y)["stop"], np.ones(len(y)), start)
        return super().partial_fit(X, later, sample_weight)


def with_numeric_target(estimator):
    name = f"Numeric{type(estimator).__name__}"
    mixin = NumericUpdates if hasattr(estimator, "partial_fit") else NumericTarget
    # Pickle must find the subclass in this module.
    kind = globals().setdefault(
        name, type(name, (mixin, type(estimator)), {"__module__": __name__})
    )
    return kind(**estimator.get_params(deep=False))


ONE_OF_EACH_CLASS = {type(e): e for e in reversed(ESTIMATORS.values())}.values()
CHECKS = [
    pytest.param(
        instance, check, id=f"{type(estimator).__name__}-{getattr(check, 'func', check).__name__}"
    )
    for estimator in ONE_OF_EACH_CLASS
    for instance, check in estimator_checks_generator(with_numeric_target(estimator))
    # That check wants a table without columns to be refused, but here it fits the baseline.
    if getattr(check, "func", check).__name__ != "check_estimators_empty_data_messages"
]


@pytest.mark.parametrize(("estimator", "check"), CHECKS)
def test_scikit_learn_checks(estimator, check):
    with warnings.catch_warnings():
        # The checks' tiny tables are full of constant, collinear and separating columns.
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
        check(estimator)


def test_grid_search_over_nested_filter_parameters():
    grid = {"filter__learning_rate": [0.1, 1.0], "filter__max_steps": [1, 20]}
    search = GridSearchCV(
        DynamicHazard(filter=EKF(), Q=1e-9, Q_structure="fixed"),
        grid,
        cv=SubjectKFold(2),
        scoring=make_scorer("log_likelihood"),
    ).fit(*load("pbcseq"), sample_weight=np.ones(1807))
    assert len(set(search.cv_results_["mean_test_score"])) == 4
    assert search.best_estimator_.filter_.max_steps == search.best_params_["filter__max_steps"]


def test_verbose_prints_each_pass(capsys):
    model = DynamicHazard(verbose=1).fit(*load("veteran"))
    assert capsys.readouterr().out.count("[DynamicHazard] EKF pass") == model.n_iter_


def user_callback():
    """scikit-learn 1.10 wants its base class, which 1.9 has as a protocol."""
    return pytest.importorskip("sklearn.callback").FitCallback


class StopAfter:
    def __init__(self, n_iter):
        self.n_iter, self.scores, self.closed = n_iter, [], False

    def setup(self, estimator, context):
        pass

    def teardown(self, estimator, context):
        self.closed = True

    def on_fit_task_begin(self, estimator, context):
        pass

    def on_fit_task_end(self, estimator, context, *, X=None, y=None, fitted_estimator=None):
        if context.task_name == "iteration":
            self.scores.append(fitted_estimator.score(X, y))
        return len(self.scores) >= self.n_iter


def test_a_callback_sees_each_fit_and_can_stop_it():
    callback = type("Callback", (StopAfter, user_callback()), {})(2)
    model = DynamicHazard().set_callbacks(callback).fit(*load("veteran"))
    assert (model.n_iter_, model.converged_, callback.closed) == (2, False, True)
    assert min(callback.scores) > 0.65


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("has_callback", [False, True])
def test_metadata_routing_changes_no_weighted_fit(name, has_callback):
    X, time, event = cohort()
    y, weight, model = make_target(time, event), 1.0 + X.dose % 2, clone(ESTIMATORS[name])
    expected = model.fit(X, y, sample_weight=weight).predict(X)
    if has_callback:
        callbacks = pytest.importorskip("sklearn.callback")
        model.set_callbacks(callbacks.ProgressBar())
    with config_context(enable_metadata_routing=True):
        assert np.array_equal(model.fit(X, y, sample_weight=weight).predict(X), expected)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_progress_bar_works(name, capsys):
    callbacks = pytest.importorskip("sklearn.callback")
    X, time, event = cohort()
    model = clone(ESTIMATORS[name]).set_callbacks(callbacks.ProgressBar())
    model.fit(X, make_target(time, event))
    assert type(model).__name__ in capsys.readouterr().out


def test_ctrl_c_stops_a_threaded_fit_and_its_threads(request):
    # A shell's background jobs start with the signal ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    X, y, _ = make_dynamic_hazard(40_000, 5, 10, random_state=0)
    model = DynamicHazard(bins=10, n_threads=2).fit(X, y)
    before = model.coef_
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        model.set_params(accelerate=False, tol=0, max_iter=20_000).fit(X, y)
    assert model.coef_ is before
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("dynhaz")]


@pytest.mark.parametrize("estimator", ONE_OF_EACH_CLASS, ids=repr)
def test_a_table_without_rows_is_refused(estimator):
    with pytest.raises(ValueError, match="0 sample"):
        clone(estimator).fit(np.empty((0, 3)), make_target([1.0], [1])[:0])
