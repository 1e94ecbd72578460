"""What a release promises, as data: its episodes and its commands.

`freeze.py` stores these records, and `test_release.py` works them out again with today's code.
"""

import argparse

import gymnasium as gym
import numpy as np

from dpsgym.cli.arguments import make_parser

KEYWORD_CASES = {
    "penalty": ("DoublePipe", {"scenario": "robust", "move_penalty": 0.1, "noise": 0.02}),
    "sensors": ("PFR", {"scenario": "robust", "sensors": {"CB": [0.5, 1.0], "v": True}}),
    "full": (
        "Slab",
        {"scenario": "track", "sensors": "full", "refine": 2, "parameters": {"alpha": 2}},
    ),
    "equipment": (
        "CounterFlowPFR",
        {
            "scenario": "track",
            "preview": 1.0,
            "drift": {"Uw": {"size": 0.02, "time": 1.5}},
            "actuators": {"u": {"lag": 0.2, "rate": 5}},
            "instruments": {"CB_out": {"delay": 0.3, "period": 0.2}, "Tr": {"bias": [-0.01, 0.01]}},
            "constraints": {"Tr": [None, 330]},
            "constraint_penalty": 10,
        },
    ),
    "dips": (
        "PFR",
        {
            "scenario": "operate",
            "sensors": {"Tr": [1.0], "v": True},
            "dips": {"v": {"fraction": 0.1, "time": 0.5, "every": 2}},
            "instruments": {"v": {"delay": 0.2, "noise": 0.05}},
        },
    ),
    "schedules": (
        "BleachingMIMO",
        {
            "scenario": "operate",
            "setpoints": [[0, [5, 0.5]], [31, [6, 0.7]]],
            "disturbances": {"v": [[15, 0.052]]},
        },
    ),
}

CALLS_BEFORE_SAVING = range(30)
CALLS_AFTER_SAVING = range(30, 40)


def episode(name, keywords):
    """All that `reset` and `step` return, under actions that wander about the first input."""
    env = gym.make(f"dps/{name}-v0", **keywords)
    obs, info = env.reset(seed=7)
    first = env.unwrapped.to_action(info["inputs"])
    rows = []
    reward = 0.0
    terminated = False
    truncated = False
    while True:
        ends = {"reward": reward, "terminated": terminated, "truncated": truncated}
        rows.append({"obs": obs, **ends, **info})
        if terminated or truncated:
            return {key: np.array([row[key] for row in rows]) for key in rows[0]}
        action = first + 0.4 * np.sin(0.37 * len(rows) + np.arange(len(first)))
        obs, reward, terminated, truncated, info = env.step(action.astype(np.float32))


def controller_commands(controller, calls):
    """Give a controller of HotWaterPipe readings that wander, and return its commands."""
    commands = []
    for call in calls:
        readings = {"T_out": 52 + np.sin(0.2 * call), "m": 1.2 + 0.02 * np.cos(0.3 * call)}
        applied = {"T_in": 53} if call == 0 else None
        move = controller.step(10 * call, readings, setpoints={"T_out": 50}, applied=applied)
        commands.append(move.inputs["T_in"])
    return commands


def commands():
    """By command, whether each of its flags is required."""
    (choices,) = (a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        command: {flag: a.required for a in parser._actions for flag in a.option_strings}
        for command, parser in choices.choices.items()
    }
