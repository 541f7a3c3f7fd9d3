PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: install demo test test-quick test-core test-libraries test-lowest docs animations lint wheel-check bench agents

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable ".[agents,cluster,dev,docs]"
	touch $@

demo: install
	$(BIN)/python examples/demo.py

test: install
	$(BIN)/pytest --numprocesses auto --maxprocesses 4

test-quick: install
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 -m "not slow"

# Without extras, on any Python and Gymnasium: make test-core PYTHON=python3.13 GYMNASIUM=1.2.2
test-core:
	$(PYTHON) -m venv --clear .venv-core
	.venv-core/bin/pip install --quiet --editable . gymnasium$(addprefix ==,$(GYMNASIUM)) hypothesis pytest-xdist
	.venv-core/bin/pytest --numprocesses auto --maxprocesses 4

# The same, with every dependency at the lowest version that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\([^",]*\).*/\1==\2/p' pyproject.toml > .venv-lowest/pins.txt
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/pins.txt --editable . hypothesis pytest-xdist
	.venv-lowest/bin/pytest --numprocesses auto --maxprocesses 4

# The examples for TorchRL, Tianshou, RL Zoo and Minari, which are no dependencies of ours.
test-libraries:
	$(PYTHON) -m venv .venv-libraries
	.venv-libraries/bin/pip install --quiet --constraint constraints.txt --editable ".[agents,libraries]" hypothesis pytest
	.venv-libraries/bin/pytest tests/libraries tests/test_docs.py -k libraries

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# The manual, in site/. Browse it with .venv/bin/mkdocs serve.
docs: install
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

animations: install
	$(BIN)/python docs/tools/animate.py

wheel-check:
	PYTHON=$(PYTHON) bash .ci/check-wheel

bench: install
	$(INSTALL) --requirement benchmarks/peers.txt
	$(BIN)/python -m benchmarks
	$(BIN)/python -m benchmarks.growth

# The best_known agents that ship in servicegym/baselines/trained.
agents: install
	$(BIN)/python -m benchmarks.ship_agents
