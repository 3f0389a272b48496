PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
RUNTIME := $(VENV)/.runtime
INSTALLED := $(VENV)/.installed
# The install compiles the kernels, so it runs again when their source changes.
SOURCES := pyproject.toml setup.py $(wildcard sartorch/kernels/native/*.h sartorch/kernels/native/*ops/*)

.PHONY: demo test lint docs install

demo: $(RUNTIME)
	$(BIN)/sartorch demo

test: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 8

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# From scratch, since Sphinx checks the links only of pages that it reads anew. Any warning fails the build.
docs: $(INSTALLED)
	rm -rf site docs/api
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs site
	@echo "open site/index.html"

install: $(INSTALLED)

$(RUNTIME): $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(INSTALLED): $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ $(RUNTIME)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)
