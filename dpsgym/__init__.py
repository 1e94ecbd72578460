"""Gymnasium environments for distributed parameter systems, with baselines and a leaderboard."""

import importlib.util
from typing import Any

from dpsgym.catalogue import PLANTS, register_id

__version__ = "0.1.0"

for _name in PLANTS:
    register_id(f"dps/{_name}-v0", _name)

# Loaded on first use, so that importing the package needs neither SymPy nor numba.
_EXPORTS = {
    "dpsgym.model": "Eq Field Input Parameter Plant Resolution danckwerts integral norm x",
    "dpsgym.solvers": "Solver",
    "dpsgym.analysis.steady": "steady_state",
    "dpsgym.analysis.linear": "linearise",
    "dpsgym.analysis.bases": "Basis eigenmodes pod",
    "dpsgym.analysis.galerkin": "ReducedModel",
    "dpsgym.scenarios": "Benchmark LimitCycle OpenLoop Problem Profiles Scenario Steady",
    "dpsgym.plants": "find_benchmark register",
    "dpsgym.scoring.agents": "agent_names make_agent",
    "dpsgym.scoring.episodes": "run_episode",
    "dpsgym.scoring.evaluation": "evaluate",
    "dpsgym.scoring.results": "Result",
    "dpsgym.scoring.showing": "run",
    "dpsgym.scoring.inspection": "check list_plants",
    "dpsgym.scoring.board": "leaderboard",
    "dpsgym.scoring.verification": "verify",
    "dpsgym_baselines.reproduce": "reproduce",
    "dpsgym_baselines.reduced.moc_adp": "fit_cost_to_go",
    "dpsgym_baselines.learned.policy": "Policy",
    "dpsgym_baselines.learned.settings": "TrainingSettings",
    "dpsgym_baselines.learned.sb3_agent": "from_sb3",
    "dpsgym_baselines.tuning": "tune",
    "dpsgym_baselines.learned.training": "train",
    "dpsgym.envs.sb3": "SB3VecEnv",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dpsgym' has no attribute {name!r}")
    if name == "SB3VecEnv" and not importlib.util.find_spec("stable_baselines3"):
        raise AttributeError('SB3VecEnv needs the extra "rl": pip install ".[rl]"')
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return ["PLANTS", "__version__", *_HOMES]
