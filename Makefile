PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

.PHONY: demo test lint docs install

demo: $(INSTALLED)
	$(BIN)/sartorch demo

test: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 8

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(INSTALLED)
	$(BIN)/pdoc --docformat google --no-show-source --output-directory site sartorch

install: $(INSTALLED)

# The install compiles the kernels, so it runs again when their source changes.
$(INSTALLED): pyproject.toml setup.py $(wildcard sartorch/kernels/native/*.h sartorch/kernels/native/*ops/*)
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
