PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal
LOWEST := $(VENV)-lowest
# Between them, these use every library.
SAMPLE := \
	tests/analysis/test_explain.py \
	tests/analysis/test_no_silent_surprise.py::test_a_very_stiff_model_is_integrated \
	tests/cli/test_commands.py::test_solve_writes_data_and_figures_and_repeats_itself \
	tests/cli/test_process.py::test_no_back_end_reads_ipopt_opt \
	tests/cli/test_results_folder.py::test_the_page_and_the_paper_stand_side_by_side \
	tests/files/test_published_layouts.py \
	tests/model/test_sbml.py \
	tests/runtime/test_cluster.py \
	tests/test_releases.py::test_every_json_key_is_still_there[e8510ec]

.PHONY: demo test known-answers lowest lint results benchmark

demo: $(VENV)/core
	$(BIN)/python -m ocp.solve problems/ghana.toml

test: $(VENV)/with-test
	$(PYTEST) -m "not slow"

known-answers: $(VENV)/with-test
	$(PYTEST) -m slow

lowest: $(LOWEST)/ready
	OPENBLAS_NUM_THREADS=1 $(LOWEST)/bin/python -m pytest -q -n auto -m "not slow" $(SAMPLE)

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

$(LOWEST)/ready: $(VENV)/with-lowest
	$(BIN)/uv venv -q --clear --python $(BIN)/python $(@D)
	$(BIN)/uv pip install -q --python $(@D) --resolution lowest-direct -e ".[dask,pandas,pyomo,sbml]"
	$(BIN)/uv pip install -q --python $(@D) hypothesis jsonschema pytest pytest-xdist
	touch $@

$(VENV)-yapss/ready:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q yapss
	touch $@
