"""Behaviour that only a new process shows."""

import os
import subprocess
import sys

import pytest

FIT = (
    "from dynhaz import DynamicHazard; from dynhaz.datasets import load_pbc;"
    "model = DynamicHazard().fit(*load_pbc(return_X_y=True));"
)


def run(code, **environment):
    command = [sys.executable, "-W", "error", "-c", code]
    return subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=True
    ).stdout


def test_a_new_process_compiles_nothing_and_needs_no_extras():
    exec(FIT, {})
    hide = (
        "import sys\n"
        "class Hide:\n"
        "    def find_spec(name, *rest):\n"
        "        if name in ('pandas', 'matplotlib', 'rich', 'dask', 'sksurv', 'lifelines'):\n"
        "            raise ModuleNotFoundError(name=name)\n"
        "sys.meta_path.insert(0, Hide)\n"
        "import dynhaz.model_selection\n"
    )
    plot = (
        "from dynhaz.plotting import CoefficientDisplay\n"
        "try: CoefficientDisplay.from_estimator(model)\n"
        "except ImportError as error: print(error)"
    )
    log = run(hide + FIT + plot, NUMBA_DEBUG_CACHE="1")
    assert "data loaded" in log
    assert "data saved" not in log
    assert "[plot] extra" in log


@pytest.mark.slow
def test_kernels_compile_when_no_cache_directory_is_writable():
    code = (
        "import numpy, pathlib, dynhaz.links as links\n"
        "def refuse(*args, **options): raise PermissionError\n"
        "pathlib.Path.mkdir = pathlib.Path.read_bytes = refuse\n"
        "print(links.base.evaluate(links.Logit(), numpy.zeros(1))[0, 0])"
    )
    assert run(code, NUMBA_DEBUG_CACHE="1") == "0.5\n"


@pytest.mark.slow
def test_with_the_compiler_off_the_error_names_the_setting():
    code = (
        "import dynhaz; from dynhaz.datasets import load_pbc\n"
        "X, y = load_pbc(return_X_y=True)\n"
        "for model in (dynhaz.DynamicHazard(), dynhaz.CoxPoisson(), dynhaz.MultilevelHazard()):\n"
        "    try: model.fit(X, y)\n"
        "    except RuntimeError as error: print(error)\n"
        "print(dynhaz.metrics.concordance_index(y, -y['stop']))"
    )
    *errors, plain = run(f"import dynhaz.metrics; {code}", NUMBA_DISABLE_JIT="1").splitlines()
    assert ["Unset NUMBA_DISABLE_JIT" in error for error in errors] == [True] * 3
    assert float(plain) > 0.99  # what needs no machine code still works
