"""What keeps a first fit short, and what happens while it compiles."""

import ctypes
import gc
import logging
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import tracemalloc
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from numba.core import codegen
from numpy.testing import assert_allclose, assert_array_equal

import dynhaz
from dynhaz.datasets import load_pbc_visits
from dynhaz.kernels import elementary, progress
from dynhaz.kernels.compiler import exact_kernel, helper, kernel
from dynhaz.kernels.deferred import Deferred


def python(*arguments, **environment):
    command = [sys.executable, "-W", "error", *arguments]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


@pytest.fixture
def define(tmp_path, monkeypatch):
    """Return a function that defines one kernel again, as a new process would."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def double(x):
        for i in range(len(x)):
            x[i] *= 2

    double.__module__ = "dynhaz.kernels.compiler"
    return lambda decorator=kernel: decorator(double)


def test_a_read_only_cache_is_read(define, monkeypatch):
    def refuse(*args, **options):
        raise OSError("Read-only file system")

    define()(np.ones(2))
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    (double := define())(x := np.ones(2))
    assert (x[0], len(double.stats.cache_hits)) == (2, 1)


def test_ctrl_c_inside_llvm_stops_the_compile_and_spoils_nothing(define, monkeypatch):
    finalize = codegen.JITCodeLibrary._finalize_specific
    # An exception cannot get out of a callback from C.
    press = ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))
    double, before = define(), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch:
            patch.setattr(
                codegen.JITCodeLibrary, "_finalize_specific", lambda self: press() or finalize(self)
            )
            with pytest.raises(KeyboardInterrupt):
                double(np.ones(2))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    double(x := np.ones(2))
    assert x[0] == 2
    assert gc.isenabled()


@pytest.mark.parametrize(("limit", "n_notices"), [(0.0, 1), (1e3, 0)])
def test_a_long_compile_says_so_once(define, monkeypatch, caplog, limit, n_notices):
    monkeypatch.setattr(progress, "_LONG_SECONDS", limit)
    monkeypatch.setattr(progress._Watch, "has_spoken", False)
    monkeypatch.setattr(progress._Watch, "seconds_so_far", 0.0)
    with caplog.at_level(logging.WARNING, "dynhaz"):
        for dtype in (np.float64, np.int64):
            define()(np.ones(2, dtype))
    assert ["python -m dynhaz compile" in line for line in caplog.messages] == [True] * n_notices


@pytest.mark.parametrize("reason", ["large", "slow", "cached"])
def test_python_runs_a_kernel_until_machine_code_is_quicker(define, monkeypatch, reason):
    monkeypatch.setattr(Deferred, "patience", 100.0)
    (double := define(exact_kernel))(x := np.ones(2))
    assert (x[0], double.signatures) == (2, [])
    if reason == "slow":
        double.seconds_spent = 100.0
    elif reason == "cached":
        define(exact_kernel)(np.ones(10**6))
        double = define(exact_kernel)
    double(x := np.ones(10**6 if reason == "large" else 2))
    assert (x[0], len(double.signatures)) == (2, 1)


def outputs():
    X, y = load_pbc_visits(return_X_y=True)
    X, y = X[:400], y[:400]
    models = dynhaz.CoxPoisson("efron", robust=True), dynhaz.DynamicHazard(), dynhaz.HazardGAM()
    found = [model.fit(X[:, :3], y).predict_survival_function(X[:9, :3]) for model in models]
    return np.concatenate([*found, models[0].coef_cov_, models[0].score(X[:, :3], y)], axis=None)


def test_python_and_machine_code_give_the_same_bits(monkeypatch):
    compiled, called = outputs(), set()

    def in_python(each):
        return lambda *args: called.add(each.__name__) or each._interpret(*args)

    for name, module in list(sys.modules.items()):
        for attribute, value in list(vars(module).items()) if name.startswith("dynhaz.") else ():
            # Kernels that others are compiled from must stay as they are.
            is_called_by_kernel = name in ("dynhaz.cox.kernels.sweep", "dynhaz.followup.kernels")
            if isinstance(value, Deferred) and not is_called_by_kernel:
                monkeypatch.setattr(module, attribute, in_python(value))
    assert_array_equal(outputs(), compiled)
    assert called >= {"add_rows", "settle", "count_each", "place_rows", "pack_lines", "find_places"}


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_nothing_jumps_where_a_cox_fit_takes_up_its_kernels(monkeypatch, ties):
    X, y = load_pbc_visits(return_X_y=True)
    small = dynhaz.CoxPoisson(ties).fit(X, y)
    monkeypatch.setattr("dynhaz.cox.sweep._FEWEST_CELLS", 0)
    monkeypatch.setattr("dynhaz.cox.kernels.products.FEW_CELLS", 0)
    large = dynhaz.CoxPoisson(ties).fit(X, y)
    assert_allclose(small.coef_, large.coef_, rtol=1e-10)
    assert_allclose(small.coef_cov_, large.coef_cov_, rtol=1e-8, atol=1e-14)
    assert_allclose(*(fit.predict_survival_function(X[:9]) for fit in (small, large)), atol=1e-12)


def test_arrays_that_helpers_make_are_freed():
    @helper
    def made(n):
        return np.ones(n)

    @helper
    def first(x):
        return x[:1][0]

    @kernel
    def total(n):
        return first(made(n))

    total(1)
    tracemalloc.start()
    assert sum(total(10**5) for _ in range(20)) == 20
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 10**5 < peak


def test_a_small_cox_fit_compiles_nothing_and_imports_no_other_model(tmp_path):
    code = (
        "import sys, dynhaz;"
        "dynhaz.CoxPoisson().fit(*dynhaz.datasets.load_veteran(return_X_y=True));"
        "print({'dynhaz.gam', 'dynhaz.dynamic', 'sklearn.linear_model'} & {*sys.modules})"
    )
    done = python("-c", code, NUMBA_CACHE_DIR=str(tmp_path))
    assert (done.stdout, done.stderr) == ("set()\n", "")
    assert not list(tmp_path.rglob("*.nbc"))


def test_names_that_load_late_behave_as_others_do():
    assert set(dynhaz.__all__) <= set(dir(dynhaz))
    assert not hasattr(dynhaz, "CoxPoison")
    assert pickle.loads(b"cdynhaz.target\nmake_target\n.") is dynhaz.make_target


def test_a_kernel_is_pickled_by_name():
    assert pickle.loads(pickle.dumps(elementary.exp)) is elementary.exp


COMMAND = """
import gc, runpy
runpy.run_module("dynhaz", run_name="__main__", alter_sys=True)
from dynhaz.kernels.pipeline import Entry
kernels = [each for each in gc.get_objects() if Entry in type(each).__mro__]
print(*(each.__name__ for each in kernels if each.signatures))
"""


@pytest.mark.slow
def test_the_command_reaches_every_kernel():
    done = python("-c", COMMAND, "compile")
    assert (done.returncode, done.stderr) == (0, "")
    defined = {
        below.removeprefix("def ").partition("(")[0]
        for path in Path(dynhaz.__file__).parent.rglob("*.py")
        for line, below in pairwise(path.read_text().splitlines())
        if line in ("@kernel", "@exact_kernel", "@vector_kernel")
    }
    assert len(defined) > 40
    assert defined <= set(done.stdout.split())
