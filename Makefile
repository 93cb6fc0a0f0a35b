PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
READY = $(VENV)/installed

.PHONY: install demo test test-slow test-integration test-install lint notebooks bench bench-scale paper

install: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@

demo: $(READY)
	$(BIN)/python examples/demo.py

test: $(READY)
	$(BIN)/pytest --numprocesses logical --maxprocesses 4 --dist worksteal

test-slow: $(READY)
	$(BIN)/pytest -m slow -rP --numprocesses 2 --dist worksteal

test-integration: $(READY)
	$(BIN)/pytest -m integration --numprocesses 2 --dist worksteal

test-install: $(READY)
	bash .ci/install-check $(BIN)/python

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

notebooks: $(READY)
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

bench: $(READY)
	$(BIN)/python -m benchmarks.speed

# fcsparser is wanted only for its sample files, and its pins would downgrade NumPy.
bench-scale: $(READY)
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/pip install --quiet --no-deps fcsparser flowio
	$(BIN)/python -m benchmarks.cytometry

paper: $(READY)
	$(BIN)/python -m benchmarks.paper
