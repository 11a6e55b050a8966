PYTHON ?= python3
BIN := .venv/bin

PYTEST := -m pytest -q -n auto --dist loadgroup
# The suites that meet other libraries' interfaces. The rest are mostly numerics.
QUICK := $(addprefix tests/, base covariates distributed inputs metrics model_selection plotting \
	test_docs.py test_surface.py test_workflows.py)

.PHONY: checks demo docs test test-quick test-slow test-newest test-oldest

demo: .venv/demo.stamp
	$(BIN)/python examples/demo.py

# The checks use one core, so the tests start beside them.
test: .venv/test.stamp .venv/docs.stamp
	$(MAKE) --no-print-directory -j2 checks test-quick

checks: docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-quick: .venv/test.stamp
	OPENBLAS_NUM_THREADS=1 $(BIN)/python $(PYTEST) -m "not slow"

test-slow: .venv/test.stamp
	OPENBLAS_NUM_THREADS=1 $(BIN)/python $(PYTEST) -m slow

# scikit-survival holds scikit-learn back, so these two go without it.
test-newest:
	"$$(.ci/newest-python)" -m venv .venv-newest
	.venv-newest/bin/python -m pip install -q -U --upgrade-strategy eager -e ".[dev]"
	.venv-newest/bin/mypy
	OPENBLAS_NUM_THREADS=1 NUMBA_CACHE_DIR=$(CURDIR)/.venv-newest/numba \
		.venv-newest/bin/python $(PYTEST) $(QUICK)

# For Python 3.11 or 3.12. Later pyarrow needs numpy 2, and old releases make deprecated calls.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) .ci/oldest.py > .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pip install -q -e ".[dev]" -r .venv-oldest/pins.txt "pyarrow<18"
	OPENBLAS_NUM_THREADS=1 NUMBA_CACHE_DIR=$(CURDIR)/.venv-oldest/numba \
		.venv-oldest/bin/python $(PYTEST) -W ignore::DeprecationWarning

docs: .venv/docs.stamp
	$(BIN)/sphinx-build -q -W --keep-going docs site

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/demo.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[pandas,plot]"
	touch $@

# The tests compare with scikit-survival and lifelines, and would skip that without them.
# lifelines works with pandas 3 but asks for an older one, so its other needs are named here.
.venv/test.stamp: pyproject.toml Makefile | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[dev]" scikit-survival autograd autograd-gamma
	$(BIN)/python -m pip install -q --no-deps "lifelines>=0.30"
	$(BIN)/python -c "import lifelines, sksurv.ensemble"
	touch $@

.venv/docs.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[docs]"
	touch $@
