PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --no-compile --disable-pip-version-check --constraint constraints.txt

# pip compiles nothing, to be quick, so Python must be free to keep what it compiles on import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-oldest docs benchmarks leaderboard presets policies

run: .venv/.core
	$(BIN)/dpsgym evaluate dps/CounterFlowPFR-v0 --agent hold pi cbmpc --jobs 2
	$(BIN)/dpsgym run dps/CounterFlowPFR-v0 --agent hold pi cbmpc

test: .venv/.all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2

# The package without torch, with each dependency at its lower bound. An old matplotlib warns
# under a new pyparsing.
OLDEST := .venv/oldest/bin
test-oldest: | $(BIN)/python
	$(PYTHON) -m venv .venv/oldest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > .venv/oldest/pins.txt
	$(OLDEST)/pip install --quiet --constraint .venv/oldest/pins.txt --editable . "pyparsing<3.3" hypothesis psutil pytest pytest-xdist
	$(OLDEST)/pytest --numprocesses 2 $(patsubst %,tests/test_%.py,cli known_values solvers textbook_solutions trusted_scores tuning)

docs: .venv/.all
	$(BIN)/python docs/tools/generate.py
	$(BIN)/mkdocs build --strict

benchmarks: .venv/.all
	$(BIN)/python benchmarks/environments.py
	$(BIN)/python benchmarks/agents.py
	$(BIN)/python benchmarks/hard_plants.py speed
	$(BIN)/python benchmarks/operations.py

leaderboard: .venv/.core
	$(BIN)/dpsgym leaderboard --jobs 2

presets: .venv/.core
	$(BIN)/dpsgym tune all --agent pid nmpc --scenario operate --jobs 2 --timeout 900 --ship

# docs/training.md has the command for the other policies of the first twelve plants.
HARD := MeltSpinning AerosolReactor HeatedBar HotSpotReactor SolarField Crystalliser Canal
TRAIN := --seed 0 1 2 --jobs 2 --timeout 900 --ship
policies: .venv/.all
	$(BIN)/dpsgym train all --algo sac ppo imitation --scenario operate $(TRAIN)
	$(BIN)/dpsgym train $(HARD) --algo ppo sac --scenario robust $(TRAIN)
	$(BIN)/dpsgym train TubularReactor --algo sac --scenario track --setting method=memory $(TRAIN)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.all: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[rl,cluster,dev]"
	touch $@ .venv/.core
