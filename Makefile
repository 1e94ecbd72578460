PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --no-compile --disable-pip-version-check --constraint constraints.txt

# pip compiles nothing, to be quick, so Python must be free to keep what it compiles on import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test docs benchmarks leaderboard

run: .venv/.core
	$(BIN)/dpsgym evaluate dps/CounterFlowPFR-v0 --agent hold pi cbmpc --jobs 2
	$(BIN)/dpsgym run dps/CounterFlowPFR-v0 --agent hold pi cbmpc

test: .venv/.all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2

docs: .venv/.all
	$(BIN)/python docs/tools/generate.py
	$(BIN)/mkdocs build --strict

benchmarks: .venv/.all
	$(BIN)/python benchmarks/environments.py
	$(BIN)/python benchmarks/agents.py

leaderboard: .venv/.core
	$(BIN)/dpsgym leaderboard --jobs 2

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.all: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[rl,cluster,dev]"
	touch $@ .venv/.core
