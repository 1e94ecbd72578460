"""Short ways to make environments and run episodes."""

import dataclasses

import gymnasium as gym
import numpy as np

import dpsgym
from dpsgym.experiments.seeds import seeds

# Keywords for PFR under which each episode draws its parameters, noise and equipment.
RANGES = {
    "scenario": "operate",
    "mismatch": "spread",
    "noise": [0.0, 0.02],
    "actuators": {"Tj": {"lag": [0.1, 0.5], "rate": None}},
    "instruments": {"CB_out": {"delay": [0.2, 0.4]}},
    "duration": 2.0,
}


def make(name, scenario="track", **keywords):
    """Make an environment, by default on `track`, where the model is exact and nothing is late."""
    return gym.make(f"dps/{name}-v0", scenario=scenario, **keywords)


def episode(name, agent, settings=None, seed=0, **keywords):
    """Run one episode of the named agent, and return its trajectory."""
    env = make(name, **keywords)
    return dpsgym.run_episode(env, dpsgym.make_agent(agent, env, **settings or {}), seed)


def last_error(trajectory):
    """Return the largest absolute error of the last step."""
    return np.abs(trajectory.outputs - trajectory.setpoints)[-1].max()


def random_actions(env, steps, seed=0):
    """Return uniform actions, with the shape (steps, *action shape)."""
    shape = (steps, *env.action_space.shape)
    return np.random.default_rng(seed).uniform(-1, 1, shape).astype(np.float32)


def play(env, actions):
    """Return a row of the observation, reward and ISM for each step, up to the episode's end."""
    rows = []
    for action in actions:
        obs, reward, terminated, truncated, info = env.step(action)
        rows.append([*obs, reward, info["ism"]])
        if terminated or truncated:
            break
    return np.array(rows)


def record(env, steps, seed=0, actions=None):
    """Return each entry of the observation in physical units, and of `info`, from the reset on."""
    obs, info = env.reset(seed=seed)
    rows = []
    inner = env.unwrapped
    for action in [None, *(random_actions(env, steps) if actions is None else actions)]:
        reward = 0.0
        if action is not None:
            obs, reward, _, _, info = env.step(np.float32(action))
        shown = dict(zip(inner.observation_names, inner.to_physical(obs), strict=True))
        rows.append(shown | info | {"reward": reward})
    return {name: np.array([row[name] for row in rows]).squeeze() for name in rows[0]}


def metrics(name, agent, count=2, settings=None, told=None, **keywords):
    """Return means over validation episodes. `told` changes the problem that the agent gets."""
    env = make(name, **{"scenario": "operate"} | keywords)
    settings = {"input_weight": 0.0} if agent == "mmpc" else settings or {}
    source = dataclasses.replace(env.unwrapped.problem, **told) if told else env
    built = dpsgym.make_agent(agent, source, **settings)
    runs = [dpsgym.run_episode(env, built, seed).metrics for seed in seeds("validation", count)]
    assert not any(run.failures or run.runaway for run in runs)
    names = "loss", "ism", "movement", "cost_loss"
    return {name: np.mean([getattr(run, name) for run in runs]) for name in names}
