"""`verify` lets honest results pass and catches altered ones."""

import json
import os
import subprocess
import sys

import pytest

import dpsgym
from tests.helpers.catalogue import KS
from tests.helpers.paths import ROOT

MEMORISER = """
import dpsgym, gymnasium as gym, numpy as np


class Memoriser:
    # It knows a test episode by its first observation, and moves before each setpoint does.

    def __init__(self, problem):
        self.problem, self.pi, self.known = problem, dpsgym.make_agent("pi", problem), {}
        env = gym.make(problem.env_id, scenario="track")
        for seed in range(3_000_000, 3_000_020):
            first = env.reset(seed=seed)[0].tobytes()
            run = dpsgym.run_episode(env, dpsgym.make_agent("hold", env), seed)
            ahead = [[t, *y] for t, y in zip(run.times - 0.1, run.setpoints, strict=True) if t > 0]
            steps = [[0, *run.setpoints[0]], *ahead]
            early = gym.make(problem.env_id, scenario="track", setpoints=steps)
            self.known[first] = dpsgym.run_episode(early, self.pi, seed).inputs

    def reset(self):
        self.pi.reset()
        self.plan = None

    def act(self, obs):
        if self.plan is None:
            self.plan = [*self.known.get(obs.tobytes(), [])][1:]
        return self.problem.action(self.plan.pop(0)) if self.plan else self.pi.act(obs)
"""


@pytest.fixture(scope="module")
def chattering(tmp_path_factory):
    path = tmp_path_factory.mktemp("chattering") / "fd-mpc.json"
    dpsgym.evaluate("CounterFlowPFR", "fd-mpc", scenario="track", episodes=20)[0].save(path)
    return path


def altered(chattering, tmp_path, factors):
    content = json.loads(chattering.read_text())
    for episode, factor in factors.items():
        for name in ("ism", "loss"):
            content["runs"][0][name][episode] *= factor
    (tmp_path / "r.json").write_text(json.dumps(content))
    return tmp_path / "r.json"


@pytest.mark.slow
def test_a_chattering_agent_verifies_under_another_blas_kernel(chattering):
    command = [sys.executable, "-m", "dpsgym", "verify", str(chattering)]
    done = subprocess.run(
        command, env=os.environ | {"OPENBLAS_CORETYPE": "Nehalem"}, capture_output=True, check=False
    )
    assert done.returncode == 0, done


def test_its_rounding_does_not_excuse_a_mean_that_is_off(chattering, tmp_path):
    verdict = dpsgym.verify(
        altered(chattering, tmp_path, dict.fromkeys(range(20), 0.98)), jobs=None
    )
    assert not verdict.holds
    assert "The mean is off by 2.0e-02" in verdict.reason


@pytest.mark.slow
def test_fresh_episodes_catch_an_agent_that_memorises(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("secrets.randbits", lambda _: 0)
    (tmp_path / "cheat.py").write_text(MEMORISER)
    for agent, status, ending in (("cheat.py:Memoriser", 1, "not last."), ("pi", 0, " lasts.")):
        (result,) = dpsgym.evaluate("Slab", agent, scenario="track", episodes=20)
        result.save("r.json")
        assert dpsgym.verify("r.json", agent=agent, jobs=None).holds
        found, out, _ = cli("verify", "r.json", "--agent", agent, "--fresh", "--baseline", "fd-mpc")
        assert (found, out.strip()[-len(ending) :]) == (status, ending), out


def test_fresh_needs_enough_random_episodes():
    with pytest.raises(ValueError, match="at least 10 random episodes"):
        dpsgym.verify(ROOT / "leaderboards/results/Slab/paper/hold.json", fresh=True)


@pytest.mark.parametrize(
    "column",
    [
        "runaway",
        "failures",
        "movement",
        "operations",
        "cost_loss",
        "move_loss",
        "iae",
        "peak_excess:hot",
    ],
)
def test_verify_notices_an_edit_of_any_column(column, tmp_path):
    (result,) = dpsgym.evaluate("HotSpotReactor", "pi", episodes=2)
    result.save(tmp_path / "true.json")
    assert dpsgym.verify(tmp_path / "true.json", jobs=None).holds
    result.runs[0][column][1] = 0.9 * result.runs[0][column][1] or 1
    result.save(tmp_path / "edited.json")
    verdict = dpsgym.verify(tmp_path / "edited.json", jobs=None)
    assert not verdict.holds
    assert column in verdict.reason


@pytest.mark.slow
def test_a_chaotic_score_is_verified_and_a_better_one_is_not(tmp_path):
    (result,) = dpsgym.evaluate(KS, "lqg", episodes=10, seeds="validation")
    result.save(tmp_path / "true.json")
    assert dpsgym.verify(tmp_path / "true.json").holds
    result.runs[0]["loss"] = [0.8 * loss for loss in result.runs[0]["loss"]]
    result.save(tmp_path / "flattered.json")
    assert not dpsgym.verify(tmp_path / "flattered.json").holds
