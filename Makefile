PYTHON ?= python3
BIN := .venv/bin
ENVIRONMENT := .venv/.installed

.PHONY: install reproduce test test-long atoms campaigns lint docs notebooks

install: $(ENVIRONMENT)

reproduce: $(ENVIRONMENT)
	$(BIN)/python -m experiments.reproduce

test: $(ENVIRONMENT)
	$(BIN)/python -m pytest -n auto -m "not long"

test-long: $(ENVIRONMENT)
	$(BIN)/python -m pytest -n auto -m long

atoms: $(ENVIRONMENT)
	$(BIN)/python -m tests.atoms.campaign

# Each campaign takes its first and its last seed.
campaigns: $(ENVIRONMENT)
	for family in networks failures models stages; do $(BIN)/python -m tests.magnitudes.campaign $$family 0 149 || exit; done
	for kind in integer mixed interdiction multipliers; do $(BIN)/python -m tests.bilevel.enumerated $$kind 0 299 || exit; done
	$(BIN)/python -m tests.bilevel.general_integer 0 299
	$(BIN)/python -m tests.decomposition.integer_models 0 300

lint: $(ENVIRONMENT)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(ENVIRONMENT)
	$(BIN)/python docs/generate.py
	$(BIN)/python -m experiments.verdicts
	$(BIN)/mkdocs build --strict

notebooks: $(ENVIRONMENT)
	$(BIN)/python -m pip install --quiet --editable ".[notebooks]"
	$(BIN)/jupyter lab notebooks

$(ENVIRONMENT): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
