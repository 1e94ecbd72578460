"""The textbook plants of `examples/plants` get environments that untuned agents control."""

import copy
import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pytest import approx

import dpsgym
from tests.helpers.catalogue import TEXTBOOK, textbook
from tests.helpers.episodes import play, random_actions
from tests.helpers.marks import mostly_slow

pytestmark = pytest.mark.filterwarnings("error::dpsgym.AccuracyWarning")
VALIDATION = {"episodes": 1, "seeds": "validation"}
TRACK = {"scenario": "track", **VALIDATION}
QUICK = ["recycle_tank", "radiating_slab", "layered_wall", "backstepping", "battery_particle"]


def registered(name):
    return dpsgym.register(textbook(name), name)


@pytest.mark.parametrize("name", mostly_slow(TEXTBOOK, *QUICK))
def test_a_textbook_plant_passes_its_check_and_runs_in_batches_and_copies(name):
    env_id = registered(name)
    report = dpsgym.check(env_id)
    assert (report["solver"], report["setpoints_reachable"]) == ("finite-volume", True)
    assert report["grid_error"]["within_limits"]
    assert report["stable"] == (name not in ("backstepping", "battery_particle"))
    assert not any(report["agents"][a] for a in ("hold", "pi", "pid", "fd-mpc", "nmpc", "oracle"))
    assert report["agents"]["cbmpc"]
    env = gym.make(env_id, scenario="operate")
    batch = gym.make_vec(env_id, 2, scenario="operate")
    check_env(env.unwrapped, skip_render_check=True)
    actions = 0.3 * random_actions(env, 6)
    env.reset(seed=1), batch.reset(seed=0)
    first = play(env, actions[:3])
    twin = copy.deepcopy(env)
    rest = play(env, actions[3:])
    assert (play(twin, actions[3:]) == rest).all()
    together = [batch.step(np.array([-action, action]))[0][1] for action in actions]
    assert (np.vstack([first, rest])[:, :-2] == together).all()


@pytest.mark.parametrize("name", QUICK)
def test_untuned_agents_control_a_textbook_plant(name):
    env_id = registered(name)
    hold, pi, nmpc, oracle = dpsgym.evaluate(env_id, ["hold", "pi", "nmpc", "oracle"], **TRACK)
    assert nmpc.ism < 1.2 * oracle.ism < hold.ism
    assert pi.ism < hold.ism or name == "backstepping"
    hold, *others = dpsgym.evaluate(env_id, ["hold", "fd-mpc", "nmpc"], **VALIDATION)
    assert max(result.loss for result in others) < 0.3 * hold.loss


def test_a_lumped_state_and_a_measurement_go_by_name():
    env = gym.make(
        registered("recycle_tank"),
        scenario="track",
        sensors={"tank": True, "holdup": True},
        render_mode="rgb_array",
    )
    plant = env.unwrapped
    assert plant.observation_names[:2] == ["tank", "holdup"]
    obs, _ = env.reset(seed=0, options={"state": {"tank": 0.9, "c": [0, 1]}})
    assert plant.to_physical(obs)[:2] == approx([0.9, 0.5], abs=1e-6)
    obs = env.step(obs[-1:])[0]
    kept = plant.profiles()
    assert plant.to_physical(obs)[1] == approx(np.trapezoid(kept.fields["c"], kept.x), rel=1e-3)
    assert env.render().ndim == 3
    assert env.reset(seed=5, options={"state": kept})[0][:2] == approx(obs[:2])
    assert gym.make(env.spec.id, sensors="full").unwrapped.observation_names.count("tank") == 1
    with pytest.raises(ValueError, match="tank takes True or False"):
        gym.make(env.spec.id, sensors={"tank": [0.5]})


def test_the_filter_learns_a_disturbance_from_a_measurement_alone():
    benchmark = dataclasses.replace(
        dpsgym.find_benchmark(registered("recycle_tank")), unmeasured=["product"]
    )
    blind, seeing = (
        dpsgym.evaluate(
            benchmark,
            "nmpc",
            scenario="robust",
            mismatch={"k": 1.1},
            sensors=sensors,
            duration=10,
            **VALIDATION,
        )[0]
        for sensors in ({}, {"holdup": True})
    )
    assert seeing.ism < 0.6 * blind.ism


def test_an_output_that_holds_an_input_answers_at_once():
    env = gym.make(registered("battery_particle"), scenario="track", sample_time=0.01, duration=1)
    _, first = env.reset(seed=0)
    rise = env.step(np.ones(1))[4]["outputs"] - first["outputs"]
    assert 0.0514 * np.arcsinh(3 / 20) < rise[0] < 0.02
