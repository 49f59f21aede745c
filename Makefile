PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt
CAMPAIGN := $(BIN)/python -m hil.campaigns
BROKER_KILLS := tests/factory/test_restarts.py

.PHONY: run test test-long lint coverage exhaustive campaigns faults

# For example: make run ARGS="--factory --speed 10"
run: .venv/installed
	@exec $(BIN)/hbw up $(ARGS)

test: .venv/installed-dev
	$(BIN)/pytest -q --numprocesses 3 --dist loadfile $(ARGS)

# The tests that are too slow for `make test`.
test-long: .venv/installed-dev
	$(BIN)/pytest -q --numprocesses 2 --dist loadfile -m campaign --ignore $(BROKER_KILLS) $(ARGS)

# Ruff's cache does not notice that a module has moved.
lint: .venv/installed-dev
	$(BIN)/ruff check --no-cache .
	$(BIN)/ruff format --check --no-cache .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The trusted core must have every branch taken by its own tests.
coverage: .venv/installed-dev
	$(BIN)/coverage run -m pytest -q tests/kernel tests/proxy tests/guards tests/terminals/test_guard.py tests/stack/test_modes.py \
		tests/release/test_stored_v2.py $(patsubst %,tests/language/test_%.py,monitor shields wire)
	$(BIN)/coverage report --fail-under=100 --show-missing

# The running monitor against a plain reference, on every rack and input.
exhaustive: .venv/installed-dev
	$(CAMPAIGN).monitor_exhaustive

# Random machines, every hardware fault at every phase, drift, cycle time, and kill -9 of every process.
faults: .venv/installed-dev
	$(CAMPAIGN).machines
	$(CAMPAIGN).machines_24v
	for campaign in faults cycle_time kills; do $(CAMPAIGN).$$campaign --model 24v || exit; done
	$(CAMPAIGN).drift
	$(CAMPAIGN).random_plans
	for protocol in paper planned; do for campaign in faults cycle_time kills accounts; do \
		$(CAMPAIGN).$$campaign --protocol $$protocol || exit; done; done

campaigns: exhaustive faults
	$(CAMPAIGN).protocol_timing
	$(CAMPAIGN).protocol_mutants
	$(CAMPAIGN).adversary
	$(CAMPAIGN).fail_safe
	$(CAMPAIGN).mutation
	$(CAMPAIGN).fuzz_frames
	$(CAMPAIGN).open_pages
	$(CAMPAIGN).hostile
	$(CAMPAIGN).stops
	$(CAMPAIGN).stops --bench
	$(CAMPAIGN).level
	$(CAMPAIGN).guarded_programs
	$(CAMPAIGN).guarded_plcs
	$(CAMPAIGN).learned_machines
	$(CAMPAIGN).txt_guard_load
	$(CAMPAIGN).modbus_guard
	$(CAMPAIGN).serial_answers
	$(CAMPAIGN).grading
	$(BIN)/pytest -q -s -m campaign $(BROKER_KILLS)

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hbw needs Python 3.11 or later; name one: make PYTHON=python3.11")'
	@echo "Installing into .venv; this takes about a minute, once."
	@test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@# Our former name. Both would own the `hbw` command.
	@$(BIN)/pip uninstall --quiet --quiet --yes hbw
	@$(INSTALL) --editable .
	@# As a plain install would. The confined controller cannot write its own bytecode.
	@$(BIN)/python -m compileall -q attestation controller drivers guards hbw hil hmi sim warehouse
	@touch $@

.venv/installed-dev: .venv/installed
	@$(INSTALL) --editable '.[dev]'
	@touch $@
