# Each target sets up what it needs in .venv. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# PyNumero's ASL library is built here, so that nothing outside the checkout changes.
export PYOMO_CONFIG_DIR ?= $(abspath $(VENV))/pyomo

# "make solvers" puts Ipopt, CBC and GLPK here.
export PATH := $(abspath $(VENV))/solvers/links:$(PATH)

# A second environment has the lowest versions that setup.cfg allows, and no extras. These tests
# run there. Between them they call every core dependency, and run all the compiled code.
LOWEST := $(VENV)/lowest
LOWEST_TESTS := tests/bounds/test_bqp.py tests/bounds/test_cluster.py tests/bounds/test_from_below.py \
	tests/cli tests/covariances tests/relaxations \
	tests/release tests/io --ignore tests/io/test_io_formats.py \
	--ignore tests/io/test_io_datasets.py --ignore tests/io/test_io_geo.py \
	tests/support tests/modeling/test_plugin.py \
	tests/constraints/test_highs.py tests/constraints/test_nonlinear.py \
	tests/methods/test_depth_first.py::test_a_budget_and_a_minimum_distance
PYTEST_FLAGS := -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-lowest lint docs asl solvers benchmarks clean

demo: $(VENV)/.core
	$(BIN)/pyomo-mesp demo

test: $(VENV)/.dev
	$(BIN)/python -m compileall -q pyomo_mesp
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest $(PYTEST_FLAGS)

test-lowest: $(LOWEST)/.ready
	$(LOWEST)/bin/python -m pyomo_mesp.compiled
	OPENBLAS_NUM_THREADS=1 $(LOWEST)/bin/pytest $(PYTEST_FLAGS) $(LOWEST_TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/sphinx-build -q -W docs docs/_build

# Needs g++ and Debian's libamplsolver-dev, and installs them if they are missing.
asl: $(VENV)/.dev
	PYTHON=$(BIN)/python sh .ci/build-asl

# Needs micromamba, mamba or conda.
solvers:
	sh .ci/install-solvers $(VENV)/solvers

benchmarks: $(VENV)/.dev
	$(BIN)/python benchmarks/bounds.py
	$(BIN)/python benchmarks/bqp.py
	$(BIN)/python benchmarks/proofs.py
	$(BIN)/python benchmarks/criteria_proofs.py
	$(BIN)/python benchmarks/brute_force.py
	$(BIN)/python benchmarks/design_proofs.py
	$(BIN)/python benchmarks/rotary_bed.py
	$(BIN)/python benchmarks/candidates.py
	$(BIN)/python benchmarks/cells.py
	$(BIN)/python benchmarks/workers.py short
	$(BIN)/python benchmarks/variance.py
	$(BIN)/python benchmarks/constraints.py
	$(BIN)/python benchmarks/hard_constraints.py
	$(BIN)/python benchmarks/files.py
	$(BIN)/python benchmarks/siting.py

clean:
	rm -rf $(VENV) build dist docs/_build *.egg-info

$(VENV)/.core: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: $(VENV)/.core
	$(BIN)/pip install -q -e ".[dev,ipopt-wheels,plot,excel,parquet,netcdf,geo,formula,scip,dask]"
	touch $@

$(LOWEST)/.ready: setup.cfg .ci/lowest.py
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest.py > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install -q -c $(LOWEST)/pins.txt -e . pytest pytest-xdist
	touch $@
