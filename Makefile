# Every target sets up the virtual environment it needs. VENV and PYTHON can be overridden.
PYTHON ?= python3
VENV ?= .venv
DRIFTTRANSPORT_DATA ?= ../shared/data
BIN = $(VENV)/bin
OLDEST = $(VENV)-oldest
SPHINX = $(BIN)/python -m sphinx -q -W --keep-going -d docs/_build/doctrees

.PHONY: example test test-all test-future test-oldest test-install lint hooks docs docs-math benchmarks validation scoreboard simulation

example: $(VENV)/.core
	$(BIN)/python -m drifttransport.example

test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --cov -m "not slow"

test-all: $(VENV)/.test
	$(BIN)/python -m pytest -n auto

# The tests again, with the behaviour that pandas has announced for its next release.
test-future: $(VENV)/.test
	DRIFTTRANSPORT_PANDAS_FUTURE=1 $(BIN)/python -m pytest -n auto -m "not slow"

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

hooks: $(VENV)/.dev
	$(BIN)/pre-commit install

# From scratch, since a cached plot would not notice a change in the package.
docs: $(VENV)/.dev
	rm -rf docs/_build
	$(SPHINX) -b html docs docs/_build/html
	$(SPHINX) -b doctest docs docs/_build/doctest

# Opens the built pages in Chromium, and fails on a formula that MathJax cannot typeset.
docs-math: docs
	$(BIN)/python docs/_ext/check_math.py docs/_build/html

benchmarks: $(VENV)/.test
	$(BIN)/python -m benchmarks

validation: $(VENV)/.test
	$(BIN)/python -m validation
	$(BIN)/python -m validation.outcomes
	$(BIN)/python -m validation.censoring
	$(BIN)/python -m validation.few_events
	$(BIN)/python -m validation.surveys
	$(BIN)/python -m validation.imputation
	$(BIN)/python -m validation.twins
	$(BIN)/python -m validation.planning
	$(BIN)/python -m validation.controls --only simulated

scoreboard: $(VENV)/.core
	$(BIN)/python -m validation.scoreboard --data $(DRIFTTRANSPORT_DATA)
	$(BIN)/python -m validation.countries $(DRIFTTRANSPORT_DATA)/ist.csv
	DRIFTTRANSPORT_DATA=$(DRIFTTRANSPORT_DATA) $(BIN)/python -m validation.controls --only real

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
