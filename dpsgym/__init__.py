"""Gymnasium environments for distributed parameter systems, with baselines and a leaderboard."""

import ast
import importlib.util
from pathlib import Path

from dpsgym.plants import catalogue

__version__ = "0.2.0"
PLANTS = catalogue.PLANTS

for _name in catalogue.MODULES:
    catalogue.register_id(catalogue.full_id(_name), _name)

# Loaded on first use, so that importing the package needs neither SymPy nor numba.
_HOMES = {
    alias.name: statement.module
    for statement in ast.parse(Path(__file__).with_suffix(".pyi").read_bytes()).body
    if isinstance(statement, ast.ImportFrom)
    for alias in statement.names
}
__all__ = [name for name in _HOMES if name != "SB3VecEnv"]  # which would load torch


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'dpsgym' has no attribute {name!r}")
    if name == "SB3VecEnv" and not importlib.util.find_spec("stable_baselines3"):
        raise AttributeError('SB3VecEnv needs the extra "rl": pip install -e ".[rl]"')
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return ["__version__", *_HOMES]
