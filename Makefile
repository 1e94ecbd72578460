PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --no-compile --disable-pip-version-check --constraint constraints.txt

# pip compiles nothing, to be quick, so Python must be free to keep what it compiles on import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-slow test-oldest docs benchmarks leaderboard presets policies

MAIN_JOB := dps/CounterFlowPFR-v0 --agent pid nmpc sac dpc
run: .venv/.core
	$(BIN)/dpsgym evaluate $(MAIN_JOB) --jobs 2
	$(BIN)/dpsgym run $(MAIN_JOB)

test: .venv/.all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2

# The long checks, and on all the other plants what `make test` checks on a few of each kind.
test-slow: .venv/.all
	$(BIN)/pytest --numprocesses 2 --dist load -m slow

# The package and its extras, with each dependency at its lower bound. An old matplotlib warns under
# a new pyparsing.
OLDEST := .venv/oldest/bin
OLDEST_TESTS := agents cli support analysis/test_galerkin.py backends/test_mpc_models.py \
	backends/test_solvers.py backends/test_textbook_solutions.py plants/test_known_values.py \
	results/test_result.py reports/test_comparison.py experiments/test_cluster.py \
	experiments/test_datasets.py experiments/test_evaluation.py experiments/test_provenance.py \
	experiments/test_tuning.py baselines/learned/test_sb3_agent.py baselines/learned/test_shipped.py \
	baselines/learned/test_training.py baselines/reproduce
test-oldest: | $(BIN)/python
	$(PYTHON) -m venv .venv/oldest
	sed -n '/^dependencies/,/^dev/p' pyproject.toml | grep -o '"[^"]*>=[0-9.]*' | sed 's/"//; s/\[.*\]//; s/>=/==/' > .venv/oldest/pins.txt
	$(OLDEST)/pip install --quiet --constraint .venv/oldest/pins.txt --editable ".[rl,jax,data,cluster]" "pyparsing<3.3" hypothesis psutil pytest pytest-xdist
	$(OLDEST)/pytest --numprocesses 2 $(addprefix tests/,$(OLDEST_TESTS))

docs: .venv/.all
	$(BIN)/python docs/tools/generate.py
	$(BIN)/mkdocs build --strict

# Each keeps its tables in benchmarks/measured, and `make docs` puts them into the manual.
benchmarks: .venv/.all
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/waits.py
	$(BIN)/python benchmarks/environments.py
	$(BIN)/python benchmarks/agents.py
	$(BIN)/pip install --quiet casadi && $(BIN)/python benchmarks/against_casadi.py
	$(BIN)/python benchmarks/operations.py
	$(BIN)/python benchmarks/verdicts.py
	$(BIN)/python benchmarks/random_plants.py
	$(BIN)/python benchmarks/defaults.py
	$(BIN)/python benchmarks/gradients.py
	$(BIN)/python benchmarks/dpc.py
	$(BIN)/python benchmarks/standard_tasks.py
	$(BIN)/python benchmarks/economise.py
	$(BIN)/python benchmarks/fits.py
	$(BIN)/python benchmarks/deployed.py

RANKED := HeatExchanger PFR CounterFlowPFR FixedBed DoublePipe String Slab Bleaching BleachingMIMO \
	CatalyticRod TubularReactor RecycleReactor MeltSpinning AerosolReactor HeatedBar HotSpotReactor \
	SolarField Crystalliser Canal HotWaterPipe KuramotoSivashinsky UnstableTransport \
	ReactionDiffusion
# The oracle takes minutes for each episode of Traffic, and an MPC up to half an hour to tune on Stefan.
leaderboard: .venv/.core
	$(BIN)/dpsgym leaderboard $(RANKED) --jobs 2
	$(BIN)/dpsgym leaderboard Stefan --scenario paper --jobs 2

# docs/protocol.md and docs/training.md have the commands for the other presets and policies.
TUNE := --jobs 2 --timeout 900 --ship
presets: .venv/.core
	$(BIN)/dpsgym tune $(RANKED) --agent all --scenario operate $(TUNE)
	$(BIN)/dpsgym tune all --agent all --scenario economise $(TUNE)
	for plant in CounterFlowPFR FixedBed DoublePipe; do $(BIN)/dpsgym value-iteration $$plant --scenario operate --ship || exit; done

TRAIN := --seed 0 1 2 --jobs 2 --timeout 900 --ship
policies: .venv/.all
	$(BIN)/dpsgym train $(RANKED) --algo dpc sac ppo imitation --scenario operate $(TRAIN)
	$(BIN)/dpsgym train all --algo dpc sac ppo imitation --scenario economise $(TRAIN)

# With the clone on the path, a script beside it finds the package, and not the clone's own folder.
$(BIN)/python:
	$(PYTHON) -m venv .venv
	pwd > "$$($@ -c 'import site; print(site.getsitepackages()[0])')/dpsgym_clone.pth"

.venv/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.all: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[rl,jax,onnx,opcua,cluster,dev]"
	touch $@ .venv/.core
