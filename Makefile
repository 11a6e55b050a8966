PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo docs test

demo: .venv/demo.stamp
	$(BIN)/python examples/demo.py

test: .venv/test.stamp docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist loadgroup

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
	$(BIN)/python -m pip install -q -e ".[dev]" scikit-survival autograd autograd-gamma
	$(BIN)/python -m pip install -q --no-deps "lifelines>=0.30"
	$(BIN)/python -c "import lifelines, sksurv.ensemble"
	touch $@

.venv/docs.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[docs]"
	touch $@
