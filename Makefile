PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
# More workers than cores, since many tests wait for real time to pass.
PARALLEL := -n 4 --dist worksteal

.PHONY: demo test lowest lint bench mutants install

demo: $(READY)
	$(BIN)/gridloop demo

test: $(READY)
	$(BIN)/pytest $(PARALLEL)

# The tests again, with each dependency at the lowest version that pyproject.toml allows.
LOWEST := .venv/lowest
lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/pins.txt --editable '.[test]'
	$(LOWEST)/bin/pytest $(PARALLEL)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/basedpyright --pythonpath $(BIN)/python

# `make bench ONLY=tick` runs benchmarks/tick.py alone.
ONLY ?= tick against_release node_scale brokers simulation plant modbus settling unseen_grids slow_grids bus_grids claims design_scale design_estimate modular_proof modular_scale modular_losses record_length data_trials alarms campaign interactions lost_nodes slow_supplies run_endings
bench: $(READY)
	@set -e; for name in $(ONLY); do \
		printf '\n== %s\n' $$name; $(BIN)/python benchmarks/$$name.py; done

# `make mutants MODULES=guards` plants faults in runtime/core/safety/guards.py alone.
mutants: $(READY)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[mutants]'
	$(BIN)/python benchmarks/mutants.py $(MODULES)

install: $(READY)

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gridloop needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[test,lint]'
	touch $@
