PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: run test lint dev clean

run: $(VENV)/.installed
	$(BIN)/qnet run $(ARGS)

test: dev
	$(BIN)/pytest -m alone -rs
	$(BIN)/pytest -m 'not alone' -rs -n auto

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy qnet processes
	$(BIN)/lint-imports

dev: $(VENV)/.installed-dev

clean:
	rm -rf $(VENV) build *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("qnet needs Python 3.11 or later; try: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev,dask,etcd]'
	@touch $@ $(VENV)/.installed
