"""Training with Stable-Baselines3 keeps that library's state and settings."""

import random

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

import dpsgym
from dpsgym_baselines.learned import sac

SMALL = {"copies": 8, "batch_size": 32, "hidden": [8], "validations": 4}


@pytest.mark.slow
def test_a_resumed_sac_acts_by_its_policy_and_keeps_adams_state(tmp_path, monkeypatch):
    def stop(done, total):
        if done > 0.6 * total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dpsgym.train("Slab", tmp_path, stop, algo="sac", steps=8000, **SMALL)
    seen = []
    update = sac.CompiledSAC.update

    def noted(model, *arguments):
        update(model, *arguments)
        seen.append((model.replay_buffer.size() * 8, int(model.moments[0])))

    monkeypatch.setattr(sac.CompiledSAC, "update", noted)
    monkeypatch.setattr(gym.spaces.Box, "sample", None)
    dpsgym.train("Slab", tmp_path, algo="sac", steps=8000, **SMALL)
    assert seen[0][0] >= 2000
    assert seen[0][1] > 500


def test_training_keeps_ppos_epsilon_and_leaves_the_process_as_it_was(tmp_path):
    def states():
        generators = (
            np.random.get_state()[1].tolist(),  # noqa: NPY002
            random.getstate(),
            torch.get_rng_state().tolist(),
        )
        return *generators, torch.distributions.Distribution._validate_args

    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        before = states()
        path = dpsgym.train("Slab", tmp_path, algo="ppo", steps=512, **SMALL)
        assert states() == before
    finally:
        torch.distributions.Distribution.set_default_validate_args(True)
    model = PPO.load(path.with_name("checkpoint.zip"))
    assert model.policy.optimizer.defaults["eps"] == 1e-5
