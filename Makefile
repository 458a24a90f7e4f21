PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal

.PHONY: demo test known-answers lint results benchmark

demo: $(VENV)/core
	$(BIN)/python -m ocp.solve problems/ghana.toml

test: $(VENV)/with-test
	$(PYTEST) -m "not slow"

known-answers: $(VENV)/with-test
	$(PYTEST) -m slow

lint: $(VENV)/with-test $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

results: $(VENV)/core
	$(BIN)/python results/reproduce.py $(if $(DATA),--data $(DATA))

benchmark: $(VENV)/with-benchmarks $(VENV)-yapss/ready
	$(BIN)/python benchmarks/run.py --yapss $(abspath $(VENV)-yapss/bin/python)

$(VENV)/core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/with-%: $(VENV)/core
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@

$(VENV)-yapss/ready:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q yapss
	touch $@
