"""The scenarios `operate` and `shift` follow their definitions on every plant."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym import Eq, Field, Input, Plant, x
from dpsgym.experiments.environments import setup_of
from tests.helpers.catalogue import TUNED, UNSTABLE
from tests.helpers.episodes import make, play

every_plant = pytest.mark.parametrize("name", dpsgym.PLANTS)


@pytest.mark.parametrize("name", [name for name in (*TUNED, "Stefan") if name != "TubularReactor"])
def test_it_starts_at_rest_at_its_first_setpoint(name):
    env = make(name, scenario="operate", drift={})
    obs, first = env.reset(seed=1)
    half = np.array(
        env.unwrapped.problem.sensors.scales[env.unwrapped.problem.sensors.parts.setpoints]
    )
    for _ in range(5):
        info = env.step(obs[env.unwrapped.problem.sensors.parts.inputs])[4]
    assert np.abs(first["outputs"] - first["setpoints"]) / half == approx(0, abs=1e-3)
    assert np.abs(info["outputs"] - first["outputs"]) / half == approx(0, abs=0.01)


def test_setpoints_ramp_between_levels_half_to_one_settling_time_apart():
    env = gym.make_vec("dps/CounterFlowPFR-v0", 200, scenario="operate")
    infos = [env.reset(seed=0)[1]] + [env.step(np.zeros((200, 1)))[4] for _ in range(120)]
    paths = np.array([info["setpoints"][:, 0] for info in infos]).T
    assert (paths.min(), paths.max()) == approx((0.6, 0.85), abs=2e-3)
    # A corner between two samples shows in two second differences.
    corners = [np.flatnonzero(np.abs(np.diff(path, 2)) > 1e-12)[::2] for path in paths]
    gaps = np.concatenate([np.diff(own) for own in corners])
    assert (gaps.min(), gaps.max(), gaps.mean()) == approx((15, 30, 22.5), abs=1)


@pytest.mark.parametrize("name", [*TUNED, "Stefan"])
def test_one_rule_gives_every_plants_equipment(name):
    benchmark = dpsgym.find_benchmark(name)
    problem = make(name, scenario="operate").unwrapped.problem
    settling = benchmark.settling_time
    robust = benchmark.scenarios["robust"]
    assert problem.preview == approx(settling, abs=problem.sample_time)
    assert (problem.move_penalty, problem.constraint_penalty) == (0.03, 10)
    never_stepped = {"AerosolReactor": ["k_n"]}.get(name, [])  # robust draws it once an episode
    assert {own.name for own in problem.drift} == {*robust.stepped, *never_stepped}
    assert all(own.decay_time == approx(settling / 20) for own in problem.actuators)
    for own in problem.instruments[problem.sensors.parts.parameters.stop :]:
        assert (own.bias, own.noise) == ((0, 0), robust.noise)
    assert all(
        own.is_late == own.name.startswith(tuple(benchmark.analysers))
        for own in problem.instruments
    )


@every_plant
def test_shift_leaves_each_parameter_its_sign(name):
    setup = setup_of(name, {"scenario": "shift"})
    plant = setup.problem.plant
    assert (np.array(setup.parameter_sets) * plant.values() >= 0).all()


def test_some_starts_of_the_tubular_reactors_shift_are_too_hot_to_save():
    """No input cools any part of it more than the lowest do."""
    env = make("TubularReactor", scenario="shift")
    lost = 0
    for seed in range(100):
        env.reset(seed=seed)
        lost += len(play(env, -np.ones((30, 2), np.float32))) < 30
    assert 0 < lost < 20


def test_shift_is_not_what_agents_are_told():
    told, env = (make("PFR", scenario=name).unwrapped for name in ("operate", "shift"))
    assert env.problem == told.problem
    offsets = []
    for seed in range(60):
        setpoints = [own.reset(seed=seed)[1]["setpoints"] for own in (told, env)]
        assert setpoints[0] == setpoints[1]
        true = env.true_parameters()
        offsets.append(
            [(true[p.name] - p.value) / p.spread for p in env.problem.plant.parameters if p.spread]
        )
    assert (np.abs(offsets).min(), np.abs(offsets).max()) == approx((1, 1.5), abs=0.02)
    assert np.abs(np.sign(offsets).mean(axis=0)).max() < 0.4
    moves = [
        own.step(np.float32([0.01]) + own.to_action(own.truth().values[:1]))[0]
        for own in (told, env)
    ]
    truth = env.truth()
    assert (truth.actuators[0].decay_time, truth.instruments[-1].delay) == approx((0.15, 3))
    ages = [
        max(own.problem.read(own.step(obs[7:8])[0]).ages[0] for _ in range(9))
        for own, obs in zip((told, env), moves, strict=True)
    ]
    assert ages == approx([0.3, 0.4])


@pytest.mark.parametrize("name", [name for name in dpsgym.PLANTS if name not in UNSTABLE][:3])
def test_a_shifted_plant_settles_first(name):
    env = make(name, scenario="shift", drift={})
    _, first = env.reset(seed=0)
    last = env.step(env.unwrapped.to_action(first["inputs"]))[4]
    assert np.abs(last["outputs"] - first["outputs"]) < 0.01 * np.abs(
        first["outputs"] - first["setpoints"]
    )


def test_keywords_amend_the_scenario_and_can_remove_its_parts():
    def problem(**keywords):
        return make("PFR", scenario="operate", **keywords).unwrapped.problem

    slower = problem(instruments={"CB_out": {"delay": 1.0}}).instruments[-1]
    assert (slower.delay, slower.period) == (10, 2)
    assert [own.name for own in problem(drift={"v": None}).drift] == ["Tr0", "Uw"]
    bare = problem(drift={}, actuators={}, instruments={}, preview=0, move_penalty=0)
    assert bare.sensors == make("PFR").unwrapped.problem.sensors
    assert (bare.drift, bare.actuators[0].lag, bare.move_penalty) == ((), 0, 0)


def test_a_benchmark_may_override_each_part():
    own = {
        "random_setpoints": {"T_back": (0, 0.1)},
        "preview": 0.1,
        "constraints": {"T": [None, 1.2]},
    }
    benchmark = dataclasses.replace(
        dpsgym.find_benchmark("Slab"), name="Own", operate=own, analysers=["T_back"]
    )
    for scenario in ("operate", "shift"):
        env = gym.make(dpsgym.register(benchmark), scenario=scenario).unwrapped
        assert 0 < env.reset(seed=0)[1]["inputs"][0] < 0.1
        assert env.observation_names[-6:-4] == ["age:T_back", "preview:T_back[1]"]
        assert [constraint.name for constraint in env.problem.plant.constraints] == ["T <= 1.2"]
    with pytest.raises(ValueError, match="Did you mean 'preview'"):
        dataclasses.replace(benchmark, operate={"previw": 1})


@pytest.mark.parametrize(("peak", "first"), [(5.0, 1.25), (0.5, 1.0)])
def test_spare_inputs_start_nearest_their_middle_within_the_constraints(peak, first):
    """The outlet is the mean of both heaters, and the middle is half of the first."""
    q = Field("q", (0, 2))
    heaters = [Input(name, (0, 2)) for name in "ab"]
    rate = -q.dx + heaters[0] * 2 * (1 - x) + heaters[1] * 2 * x
    constraints = {"cool": (q.at(0.5) <= peak + 0.625, 1.0)}
    plant = Plant({q: rate}, [Eq(q.at(0), 0)], {"y": q.at(1)}, constraints=constraints)
    benchmark = dpsgym.Benchmark("Zones", plant, 0.1, 1.0, {}, {"y": (2.5, 2.5 + 1e-9)})
    info = gym.make(dpsgym.register(benchmark), scenario="operate").reset(seed=0)[1]
    assert info["inputs"] == approx([first, 2.5 - first], abs=1e-3)
