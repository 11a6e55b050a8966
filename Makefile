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

.venv/test.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@

.venv/docs.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[docs]"
	touch $@
