"""A policy keeps a history of observations, and a damaged or mismatched file is refused."""

import dataclasses
import json
import pickle

import numpy as np
import pytest

import dpsgym
from dpsgym.agents import policy as policy_file
from dpsgym.agents.history import FeatureHistory
from dpsgym.agents.policy_agent import PolicyAgent
from dpsgym_baselines.learned.shipped import FOLDER
from tests.helpers.episodes import make

SHIPPED = FOLDER / "Slab-track-ppo-0.npz"


def test_a_history_holds_the_change_over_each_lag():
    history = FeatureHistory({"lags": [1, 3]}, ["T"])
    history.restart(np.array([[10.0]]))
    for value in (11, 13, 17, 25):
        history.push(np.array([value]))
    assert history.features().tolist() == [[25, 17 - 25, 11 - 25]]


def test_a_history_holds_running_averages_and_the_coming_changes():
    names = ["setpoint:T", "preview:T[1]", "preview:T[2]", "preview:T[3]"]
    history = FeatureHistory({"lags": [], "rates": [1.0, 0.5], "previews": [1, 3]}, names)
    history.restart(np.array([[8.0, 16, 4, 5]]))
    history.push(np.array([16.0, 4, 5, 6]))
    history.push(np.array([4.0, 5, 6, 9]))
    assert history.features().tolist() == [[4, 16 - 4, (8 + 16) / 2 - 4, 5 - 4, 9 - 4]]


def test_a_policy_for_something_else_is_refused():
    with pytest.raises(ValueError, match="trained for the plant Slab, not PFR"):
        dpsgym.make_agent(SHIPPED, make("PFR"))
    with pytest.raises(ValueError, match="trained for the sensor layout"):
        dpsgym.make_agent(SHIPPED, make("Slab", sensors={"T": [0.0, 0.6]}))


def test_a_damaged_or_newer_policy_is_refused(tmp_path, monkeypatch):
    path = tmp_path / "policy.npz"
    policy = dpsgym.Policy.load(SHIPPED)
    for content in (SHIPPED.read_bytes()[:5000], b"", json.dumps({}).encode()):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            dpsgym.Policy.load(path)
    dataclasses.replace(policy, layers=policy.layers[:-1]).save(path)
    with pytest.raises(ValueError, match="damaged"):
        dpsgym.Policy.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(policy_file, "FORMAT", 99)
        policy.save(path)
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        dpsgym.Policy.load(path)


@pytest.mark.parametrize(
    "name",
    [
        "HotWaterPipe-operate-dpc-0",
        "PFR-operate-sac-0",
        "PFR-operate-imitation-0",
        "Slab-track-ppo-0",
    ],
)
def test_the_compiled_move_is_that_of_the_arrays_in_every_episode(name):
    policy = dpsgym.Policy.load(FOLDER / f"{name}.npz")
    env = make(*name.split("-")[:2])
    agent = PolicyAgent(env.unwrapped.problem, policy)
    history = policy.history()
    for seed in range(2):
        obs, _ = env.reset(seed=seed)
        agent.reset()
        history.restart(obs[None])
        for step in range(60):
            action = agent.act(obs)
            assert action == pytest.approx(policy(history.features()[0]), abs=1e-4)
            obs = env.step(action)[0]
            history.push(obs)
            if step == 30:
                agent = pickle.loads(pickle.dumps(agent))


def test_a_policy_whose_layers_do_not_fit_is_refused_before_compiled_code_runs_it():
    policy = dpsgym.Policy.load(SHIPPED)
    cut = dataclasses.replace(policy, layers=policy.layers[1:])
    with pytest.raises(ValueError, match="layers do not fit"):
        PolicyAgent(make("Slab").unwrapped.problem, cut)
