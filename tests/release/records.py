"""What a release promises, as data: its episodes, its agents' actions and its interface.

`freeze.py` stores these records, and `test_release.py` works them out again with today's code.
So this file may use only what the first release already had.
"""

import argparse
import dataclasses
import inspect
import pkgutil

import gymnasium as gym
import numpy as np

import dpsgym
from dpsgym.cli.arguments import make_parser

AGENT_STEPS = 8  # few, since an input that chatters magnifies another machine's rounding
KEYWORD_CASES = {
    "penalty": ("DoublePipe", {"scenario": "robust", "move_penalty": 0.1, "noise": 0.02}),
    "sensors": ("PFR", {"scenario": "robust", "sensors": {"CB": [0.5, 1.0], "v": True}}),
    "full": ("Slab", {"sensors": "full", "noise": 0.01, "refine": 2, "parameters": {"alpha": 2}}),
    "timing": ("HeatExchanger", {"sample_time": 0.05, "duration": 2, "mismatch": {"H": [1, 2]}}),
    "schedules": (
        "BleachingMIMO",
        {"setpoints": [[0, [5, 0.5]], [31, [6, 0.7]]], "disturbances": {"v": [[15, 0.052]]}},
    ),
}


def episode(name, keywords):
    """All that `reset` and `step` return, under actions that wander about the first input."""
    env = gym.make(f"dps/{name}-v0", **keywords)
    obs, info = env.reset(seed=7)
    first, rows = env.unwrapped.to_action(info["inputs"]), []
    reward, terminated, truncated = 0.0, False, False
    while True:
        ends = {"reward": reward, "terminated": terminated, "truncated": truncated}
        rows.append({"obs": obs, **ends, **info})
        if terminated or truncated:
            return {key: np.array([row[key] for row in rows]) for key in rows[0]}
        action = first + 0.4 * np.sin(0.37 * len(rows) + np.arange(len(first)))
        obs, reward, terminated, truncated, info = env.step(action.astype(np.float32))


def actions(name, scenario, agent, preset):
    """An agent's first actions."""
    env = gym.make(f"dps/{name}-v0", scenario=scenario)
    built, taken = dpsgym.make_agent(agent, env, preset), []
    obs, _ = env.reset(seed=7)
    built.reset()
    for _ in range(AGENT_STEPS):
        taken.append(built.act(obs))
        obs = env.step(taken[-1])[0]
    return np.array(taken)


def _default(value):
    is_plain = value is None or isinstance(value, bool | int | float | str | tuple)
    return repr(value) if is_plain else "optional"


def arguments(function):
    """By name: the place of one that may be given by position, and its default."""
    return {
        entry.name: {
            "position": k if entry.kind <= entry.POSITIONAL_OR_KEYWORD else None,
            "default": "required" if entry.default is entry.empty else _default(entry.default),
        }
        for k, entry in enumerate(inspect.signature(function).parameters.values())
    }


def _is_method(member):
    return inspect.isfunction(member) or inspect.ismethod(member)


def members(kind):
    """The attributes that dpsgym's own classes give, each method with its arguments."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("dpsgym")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {entry.name for entry in dataclasses.fields(kind)}
    found = {name: getattr(kind, name, None) for name in sorted(names) if name[0] != "_"}
    return {name: arguments(m) if _is_method(m) else None for name, m in found.items()}


def definition(path):
    found = pkgutil.resolve_name(path)
    if not inspect.isclass(found):
        return {"arguments": arguments(found)}
    record = {"arguments": arguments(found), "members": members(found)}
    return record | ({"tuple": list(found._fields)} if issubclass(found, tuple) else {})


def commands():
    (choices,) = (a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        command: {
            flag: {"nargs": a.nargs, "default": _default(a.default), "required": a.required}
            for a in parser._actions
            for flag in a.option_strings or [a.dest]
        }
        for command, parser in choices.choices.items()
    }
