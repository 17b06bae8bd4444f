PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

.PHONY: run test check recipes

run: $(VENV)/.run-ready
	$(BIN)/python train.py

test: $(VENV)/.dev-ready
	$(BIN)/python -m pytest -n auto --maxprocesses 4

# mypy cannot follow the mapping of agents/ and baselines/, so it reads the installed wheel.
check: $(VENV)/.dev-ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python .ci/check_wheel.py

# The other libraries get an environment of their own, so that `make test` stays quick.
recipes: $(VENV)-recipes/.ready
	$(VENV)-recipes/bin/python -m pytest -n 2 tests/recipes.py

$(VENV)-recipes/.ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)-recipes
	$(VENV)-recipes/bin/pip install -c constraints.txt torch
	$(VENV)-recipes/bin/pip install -c constraints.txt -e ".[recipes]" pytest pytest-xdist
	touch $@

$(VENV)/.run-ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -c constraints.txt torch
	$(BIN)/pip install -c constraints.txt -e .
	touch $@

$(VENV)/.dev-ready: $(VENV)/.run-ready
	$(BIN)/pip install -c constraints.txt -e ".[dev]"
	touch $@
