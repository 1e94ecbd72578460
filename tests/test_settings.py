"""Settings that are composed of parts, and the laws that are a design and a pure step."""

import copy
import json
import pickle

import numpy as np
import pytest
from support import ROOT, make

import dpsgym
from dpsgym.agents.finding import find_agent
from dpsgym_baselines.feedback import pi, pid_law
from dpsgym_baselines.mpc import convolution

RELEASED = json.loads((ROOT / "tests/release/362363d/release.json").read_text())["settings"]


@pytest.mark.parametrize("agent", [name for name in RELEASED if RELEASED[name]])
def test_every_released_setting_keeps_its_flat_name(agent):
    kind = find_agent(agent)
    names = kind.settings_type.names() if hasattr(kind, "settings_type") else ["seed", "run"]
    assert set(RELEASED[agent]) - {"truth"} <= set(names)


def test_a_setting_with_no_effect_is_refused_but_dropped_from_a_preset(tmp_path):
    env = make("Slab")
    settings = {"estimator": "kalman", "observer_gain": 0.3}
    with pytest.raises(ValueError, match="observer_gain"):
        dpsgym.make_agent("fd-mpc", env, "default", **settings)
    (tmp_path / "p.json").write_text(json.dumps({"settings": settings}))
    (result,) = dpsgym.evaluate(
        "Slab", "fd-mpc", preset=str(tmp_path / "p.json"), episodes=1, seeds="validation"
    )
    assert result.settings == {"estimator": "kalman"}


def test_a_tiny_move_penalty_changes_the_moves_by_as_little():
    free, charged = (
        dpsgym.run_episode(env, dpsgym.make_agent("nmpc", env, "default", move_weight=0.01), seed=1)
        for env in (make("Slab", scenario="robust", move_penalty=p) for p in (0, 1e-9))
    )
    assert charged.inputs == pytest.approx(free.inputs, abs=1e-5)


STEPS = {
    "pi": lambda agent, state, now: pi.step(agent.design, state, now, agent.targets.at),
    "pid": lambda agent, state, now: pid_law.step(agent.design, state, now, agent.targets.at),
    "dmc": lambda agent, state, now: convolution.step(agent.design, state, now, None),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_step_changes_none_of_its_arguments_and_is_the_agents_move(name):
    env = make("DoublePipe", scenario="operate")
    agent = dpsgym.make_agent(name, env, "default")
    (obs, _) = env.reset(seed=1)
    problem = env.unwrapped.problem
    state = copy.deepcopy(agent.state)
    for _ in range(30):
        before = pickle.dumps(state)
        reading = problem.read(obs)
        (later, commands, *_), (_, again, *_) = (STEPS[name](agent, state, reading) for _ in "ab")
        assert pickle.dumps(state) == before
        assert np.array_equal(commands, again)
        state = later
        action = agent.act(obs)
        assert np.array_equal(action, problem.action(commands))
        obs = env.step(action)[0]
