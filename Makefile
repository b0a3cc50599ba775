# `make demo` installs the core and runs the default benchmark; `make test` runs every check.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests start many processes, and each would otherwise compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test quick lint format speed docs tables measure pictures libraries

demo: $(VENV)/core.stamp
	$(BIN)/popbias benchmark

test: $(VENV)/dev.stamp
	$(MAKE) --no-print-directory --jobs 2 lint docs
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

# Leaves out the slow tests, which tests/conftest.py lists.
quick: $(VENV)/dev.stamp
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --quick

lint: $(VENV)/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(VENV)/dev.stamp
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

speed: $(VENV)/dev.stamp
	$(BIN)/python tests/speed/ratios.py

# Builds the manual into build/docs, and fails on any warning.
docs: $(VENV)/dev.stamp
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs

# Runs the tutorial for its output, plots and notebook, and draws the other pictures.
pictures: $(VENV)/core.stamp
	$(BIN)/python -m docs.tools.tutorial
	$(BIN)/python -m docs.tools.animation
	$(BIN)/python -m docs.tools.planning
	$(BIN)/python -m docs.tools.dynamics
	$(BIN)/python -m docs.tools.suite

# Writes the measurements stored in docs/tables into the manual's tables.
tables: $(VENV)/core.stamp
	$(BIN)/python -m docs.tables

# Measures afresh first, as in `make measure TABLE=suite`.
JOBS ?= -1
measure: $(VENV)/dev.stamp
	$(BIN)/python -m docs.tables --jobs $(JOBS) --measure $(TABLE)

# Runs the recipes for other RL libraries, in a virtual environment of their own.
LIBRARIES := .venv-libraries
libraries: $(LIBRARIES)/libraries.stamp
	$(LIBRARIES)/bin/python examples/torchrl_reinforce.py
	$(LIBRARIES)/bin/python examples/tianshou_dqn.py
	rm -rf build/minari
	MINARI_DATASETS_PATH=$(CURDIR)/build/minari $(LIBRARIES)/bin/python examples/minari_dataset.py --horizon 500

$(LIBRARIES)/libraries.stamp: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(LIBRARIES)
	$(LIBRARIES)/bin/pip install --quiet --requirement constraints.txt
	$(LIBRARIES)/bin/pip install --quiet --constraint constraints.txt --editable . \
		'torchrl>=0.15' 'tianshou>=2.1' 'minari[create,hdf5]>=0.5'
	touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Python 3.11 or later is needed; try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/core.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

# The pinned torch goes first, so that no other package chooses a build for it. Most of what is
# installed is never imported, so none of it is compiled beforehand.
$(VENV)/dev.stamp: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --requirement constraints.txt
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	touch $@ $(VENV)/core.stamp
