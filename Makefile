PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --prefer-binary --constraint constraints.txt
SHOW_PYTHON := -c 'import platform; print(platform.python_version(), platform.machine())'
# Intel Macs have no torch that the agents extra accepts.
SHOW_AGENTS := -c 'import sys, platform; print("" if (sys.platform, platform.machine()) == ("darwin", "x86_64") else "agents,")'

.PHONY: install venv demo test test-quick test-core test-libraries test-lowest docs animations lint wheel-check bench agents

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@test -f $@ || $(MAKE) --no-print-directory venv
	$(INSTALL) --editable ".[$$($(BIN)/python $(SHOW_AGENTS))cluster,dev,docs]"
	touch $@

# What a failed install left is kept, unless it is of another Python.
venv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
		echo "servicegym needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.13" >&2; exit 1; }
	@test "$$($(BIN)/python $(SHOW_PYTHON) 2>/dev/null)" = "$$($(PYTHON) $(SHOW_PYTHON))" || clear=--clear; \
		$(PYTHON) -m venv $$clear .venv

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
