PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint

demo: $(VENV)/core
	$(BIN)/python -m ocp.solve problems/ghana.toml

test: $(VENV)/with-test
	$(BIN)/python -m pytest -q -n auto

lint: $(VENV)/with-test $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/with-%: $(VENV)/core
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
