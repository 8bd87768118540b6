# Every target sets up the virtual environment it needs. VENV and PYTHON can be overridden.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
OLDEST = $(VENV)-oldest

.PHONY: example test test-oldest test-install lint docs benchmarks validation simulation

example: $(VENV)/.core
	$(BIN)/python -m drifttransport.example

test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto

# The oldest declared dependencies have wheels for Python 3.10 and 3.11.
test-oldest:
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install -q -c .ci/oldest.txt -e ".[test]"
	$(OLDEST)/bin/python -m pytest -n auto

test-install:
	PYTHON=$(PYTHON) bash .ci/install-check

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/python -m sphinx -q -W --keep-going -E -b doctest docs docs/_build/doctest
	$(BIN)/python -m sphinx -q -W --keep-going -E -b html docs docs/_build/html

benchmarks: $(VENV)/.test
	$(BIN)/python -m benchmarks

validation: $(VENV)/.core
	$(BIN)/python -m validation

simulation: $(VENV)/.core
	$(BIN)/python -m drifttransport.simulation

$(VENV)/.core: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.test: $(VENV)/.core
	$(BIN)/python -m pip install -q -e ".[test]"
	touch $@

$(VENV)/.dev: $(VENV)/.test
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@
