"""Short ways to make environments and run episodes."""

import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import dpsgym
from dpsgym._support import loading

ROOT = Path(__file__).parents[1]
UNSTABLE = (
    "CatalyticRod",
    "TubularReactor",
    "RecycleReactor",
    "MeltSpinning",
    "Crystalliser",
    "HeatedBar",
    "KuramotoSivashinsky",
    "UnstableTransport",
    "ReactionDiffusion",
    "Stefan",
)
STANDARD = dpsgym.PLANTS[dpsgym.PLANTS.index("KuramotoSivashinsky") :]
TUNED = dpsgym.PLANTS[: dpsgym.PLANTS.index("HotWaterPipe")]  # with presets and policies
HARD = TUNED[TUNED.index("MeltSpinning") :]
TEXTBOOK = sorted(path.stem for path in (ROOT / "examples/plants").glob("*.py"))
SCENARIOS = [(name, s) for name in dpsgym.PLANTS for s in dpsgym.find_benchmark(name).scenarios]


def textbook(name):
    return loading.load(f"{ROOT}/examples/plants/{name}.py:plant")


def make(name, scenario="track", **keywords):
    """On `track` unless told otherwise, since there the model is exact and nothing is late."""
    return gym.make(f"dps/{name}-v0", scenario=scenario, **keywords)


def episode(name, agent, settings=None, seed=0, **keywords):
    env = make(name, **keywords)
    return dpsgym.run_episode(env, dpsgym.make_agent(agent, env, **settings or {}), seed)


def last_error(trajectory):
    return np.abs(trajectory.outputs - trajectory.setpoints)[-1].max()


def random_actions(env, steps, seed=0):
    shape = (steps, *env.action_space.shape)
    return np.random.default_rng(seed).uniform(-1, 1, shape).astype(np.float32)


def play(env, actions):
    """Observations, rewards and ISMs in one array, up to the episode's end."""
    rows = []
    for action in actions:
        obs, reward, terminated, truncated, info = env.step(action)
        rows.append([*obs, reward, info["ism"]])
        if terminated or truncated:
            break
    return np.array(rows)


def assert_accurate(found, expected, kept=slice(None)):
    """Within 0.2 % RMS and 1 % at the peak, of the response's range."""
    errors = (np.asarray(found) - expected)[kept] / np.ptp(expected)
    assert np.sqrt(np.mean(errors**2)) <= 0.002, errors
    assert np.abs(errors).max() <= 0.01, errors


def run_page(name, code, capsys):
    """The Python blocks of a page of the manual must print figures, and no NaN."""
    exec(compile(code, name, "exec"), {"__name__": "__main__"})
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert "nan" not in printed


PIPE_COLUMNS = {"T_in": "inlet_water", "m": "flow", "T_out": "outlet_water"}
PIPE_LOGS = sorted((ROOT / "examples/logs").glob("*.csv"))


def mostly_slow(cases, *quick):
    """As parameters of a test, of which `make test` runs only the `quick` ones."""
    return [case if case in quick else slow(case) for case in cases]


def slow(case):
    """A test's parameter, or a tuple of several, that only `make test-slow` runs."""
    return pytest.param(*case if isinstance(case, tuple) else [case], marks=pytest.mark.slow)


# One for each scheme, with a norm, several outputs, a constraint and a lumped state among them.
SAMPLE = "CounterFlowPFR", "BleachingMIMO", "TubularReactor", "SolarField", "HeatedBar", "Stefan"
