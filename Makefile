PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
SERVING := .venv/.serving
# Processes already fill the cores, where BLAS's own threads would only spin.
PYTEST = OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest -n 3 --dist loadgroup $(ARGS)
LOOP_TESTS := tests/core/covariance/algebra tests/core/covariance/monitor tests/core/transformed/engines \
	tests/core/transformed/ranking tests/core/linear tests/core/naming tests/core/jit/test_bounds.py tests/words/test_embed.py
OUTSIDE_SERVERS := sketch_core/*,service/sketchd/cli/*,service/sketchd/client/*,service/sketchd/formats/*,service/sketchd/words/*

.PHONY: run test bounds coverage lint format proto reference install compile node-example alerts

run: $(SERVING)
	$(BIN)/sketchd serve --demo $(ARGS)

test: compile
	$(PYTEST)

# The tests, and their branch coverage. With SERVERS=1 it includes the code that runs in servers, in twice the time.
coverage: export COVERAGE_FILE = $(CURDIR)/.coverage-data/run
coverage: compile
	rm -rf .coverage-data
	$(MAKE) test PYTEST='PYTHONPATH=$(CURDIR)/tests/support/measuring $(PYTEST)'
	$(BIN)/coverage combine --quiet
	$(BIN)/coverage report $(if $(SERVERS),,--include='$(OUTSIDE_SERVERS)')

# The tests of the compiled loops, with each index checked. That takes other machine code, which is kept apart.
bounds: export NUMBA_BOUNDSCHECK = 1
bounds: export NUMBA_CACHE_DIR = $(CURDIR)/.venv/checked-loops
bounds: compile
	$(PYTEST) $(LOOP_TESTS)

# Or each process of the tests would compile the same loops at once.
compile: $(INSTALLED)
	$(BIN)/python -m tools.compile_loops

node-example: $(INSTALLED)
	$(BIN)/python -m tools.run_node_example

# It needs promtool, which comes with Prometheus.
alerts:
	promtool test rules examples/prometheus/alerts.test.yml

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(INSTALLED)
	$(BIN)/ruff check --select I --fix .
	$(BIN)/ruff format .

proto: $(INSTALLED)
	$(BIN)/python tools/generate_stubs.py

reference: $(INSTALLED)
	$(BIN)/python -m tools.write_reference

install: $(INSTALLED)

$(INSTALLED): pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check --editable '.[dev]'
	touch $@ $(SERVING)

$(SERVING): pyproject.toml | $(BIN)/pip
	@echo 'Installing into .venv'
	@$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[tested]'
	@touch $@

# The target is pip, which comes last: a venv whose creation failed halfway already has its python.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "sketchd needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
