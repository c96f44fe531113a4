# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
# Most of what is installed is never imported, so Python is left to compile and keep what is.
INSTALL := $(BIN)/pip install --quiet --no-compile --editable
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint

demo: .venv/.installed
	$(BIN)/mimc demo --force

test: .venv/.tools
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	touch $@

.venv/.tools: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[test,lint]'
	touch $@ .venv/.installed
