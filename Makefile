PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
SERVING := .venv/.serving

.PHONY: run test coverage lint format proto reference install compile node-example

run: $(SERVING)
	$(BIN)/sketchd serve --demo $(ARGS)

# Processes already fill the cores, where BLAS's own threads would only spin.
test: compile
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest -n 3 --dist loadgroup $(ARGS)

coverage: compile
	rm -rf .coverage-data
	COVERAGE_FILE=$(CURDIR)/.coverage-data/run COVERAGE_PROCESS_START=$(CURDIR)/pyproject.toml \
		PYTHONPATH=$(CURDIR)/tests/support/measuring $(MAKE) test
	$(BIN)/coverage combine --quiet --data-file=.coverage-data/run
	$(BIN)/coverage report --data-file=.coverage-data/run

# Or each process of the tests would compile the same loops at once.
compile: $(INSTALLED)
	$(BIN)/python tools/compile_loops.py

node-example: $(INSTALLED)
	$(BIN)/python -m tools.run_node_example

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
