PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
LOWEST := build/lowest
# Between them, these use every library that has a lower bound.
LOWEST_TESTS := tests/cli/test_help.py tests/cli/test_topology.py tests/cli/test_plan.py tests/files/topologies \
	tests/trace/test_file.py tests/stored tests/api/test_dataframes.py tests/sweep/test_results.py \
	tests/hosts/security tests/hosts/replication/test_etcd_causes.py tests/watch/test_server.py \
	tests/sweep/test_cluster.py::test_a_cluster_gives_the_same_bytes_as_local_cores \
	tests/plugins/test_processes.py::test_a_closure_runs_in_a_sweep_and_other_code_is_not_mixed_with_its_points

.PHONY: run test docs test-lowest test-install lint dev clean

run: $(VENV)/.installed
	$(BIN)/qnet run $(ARGS)

# Many tests start qnet anew, so it is compiled once even where Python keeps no bytecode. Many also wait, so there is one
# more worker than there are cores.
test: dev
	$(BIN)/python -m compileall -q qnet processes
	$(BIN)/pytest -m alone -rs $$(grep -rl --include='test_*.py' mark.alone tests)
	$(BIN)/pytest -m 'not alone' -rs --dist worksteal -n $$(($$(getconf _NPROCESSORS_ONLN) + 1))

# With the oldest version that pyproject.toml allows of each library. Those versions are built for Python 3.11.
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) .ci/lowest.py >$(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile --prefer-binary \
		--requirement $(LOWEST)/pins.txt --editable . hypothesis psutil pytest pytest-timeout pytest-xdist topohub
	$(LOWEST)/bin/pytest -rs -n auto $(LOWEST_TESTS)

# As a user without a checkout would: the last commit from its git URL, and then the working tree from a wheel.
test-install:
	set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; cd "$$folder"; \
	$(PYTHON) -m venv venv; . venv/bin/activate; export PIP_QUIET=1 PIP_DISABLE_PIP_VERSION_CHECK=1; \
	try() { qnet --version; qnet run demo --clock virtual --out $$1/demo; qnet report $$1/demo; \
		qnet examples $$1/examples; qnet app $$1/examples/teleport --out $$1/app; }; \
	pip install --no-compile "git+file://$(CURDIR)@$$(git -C "$(CURDIR)" rev-parse HEAD)"; try git; \
	qnet --version | grep "+g$$(git -C "$(CURDIR)" rev-parse --short=10 HEAD)$$"; \
	rm -rf "$(CURDIR)/build/lib"; pip wheel --no-deps "$(CURDIR)"; pip install --no-deps --force-reinstall ./*.whl; try wheel

docs: dev
	$(BIN)/python docs/site/build.py
	@echo "To read and search it: $(BIN)/python -m http.server --bind 127.0.0.1 --directory build/site"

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
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev,dask,etcd,netqasm]'
	@touch $@ $(VENV)/.installed
