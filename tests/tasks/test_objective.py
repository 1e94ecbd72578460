"""Zones, running costs and forecasts are charged and shown as defined."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym import Eq, Plant
from dpsgym.envs.env import PlantEnv
from dpsgym.tasks.declaration import source_of
from tests.helpers.costly_pipe import BENCH, GAIN, PIPE, c, load, u
from tests.helpers.episodes import make


def held(env, inputs, seed=0):
    env.reset(seed=seed)
    action = env.to_action(inputs)
    while not any(env.step(action)[2:4]):
        pass
    return env.totals()


def test_each_part_of_the_loss_is_its_integral():
    rest = dpsgym.Scenario(2.0, dpsgym.Steady({"u": 2.0}), {"y": [(0, 0.5)]})
    bench = dataclasses.replace(BENCH, experiments={"rest": rest})
    error = 2 * GAIN - 0.5
    env = PlantEnv(bench, scenario="rest", zones={"y": 0.2}, prices={"pump": 3, "stock": 0.5})
    totals = held(env, [2.0])
    stock = 2 * 4 * (1 - GAIN)
    assert totals.ism == approx(2 * error**2, rel=1e-4)
    assert totals.error_loss == approx(2 * (error - 0.2) ** 2, rel=1e-4)
    assert totals.running_costs == approx({"pump": 8, "stock": stock}, rel=1e-4)
    assert totals.running_loss == approx(3 * 8 + 0.5 * stock, rel=1e-4)
    assert totals.loss == approx(totals.error_loss + totals.running_loss)
    assert held(PlantEnv(bench, scenario="rest", zones={"y": 1.0}), [2.0]).loss == 0


def test_costs_with_no_price_leave_the_task_as_it_was():
    free = Plant(
        {c: -c.dx - 0.5 * c}, [Eq(c.at(0), u + load)], {"y": c.at(1)}, resolution=PIPE.resolution
    )
    assert dpsgym.describe_task(BENCH) == dpsgym.describe_task(
        dataclasses.replace(BENCH, plant=free)
    )
    assert "economise" not in dataclasses.replace(BENCH, plant=free).scenarios


def test_running_away_never_saves_a_running_cost():
    plant = Plant(
        {c: -c.dx}, [Eq(c.at(0), u)], {"y": c.at(1)}, limits=[c >= 0.1], costs={"feed": u}
    )
    env = PlantEnv(dataclasses.replace(BENCH, plant=plant), weights={"y": 0}, prices={"feed": 1})
    assert held(env, [0.0]).loss > held(env, [4.0]).loss


def test_a_forecast_shows_what_comes_and_changes_nothing_else():
    dips = {"dips": {"I": {"fraction": 0.5, "time": 100, "every": 200}}, "duration": 600}
    env, plain = (
        make("SolarField", scenario="operate", **dips, **more).unwrapped
        for more in ({"forecast": {"I": 120}}, {})
    )
    assert env.observation_names[-4:] == [f"forecast:I[{k}]" for k in (1, 2, 3, 4)]
    obs = env.reset(seed=3)[0]
    other = plain.reset(seed=3)[0]
    forecasts = []
    true = []
    for _ in range(20):
        assert obs[:-4].tolist() == other.tolist()
        forecasts.append(env.problem.read(obs).forecasts["I"])
        obs, other = (each.step(np.zeros(1))[0] for each in (env, plain))
        true.append(env.true_parameters()["I"])
    assert np.ptp(true) > 100
    assert np.array(forecasts[:17]) == approx(
        np.array([true[k : k + 4] for k in range(17)]), rel=1e-6
    )


def test_a_forecasts_error_grows_with_the_root_of_its_lead():
    env = PlantEnv(BENCH, forecast={"load": {"time": 0.9, "error": 0.1}})
    errors = []
    for seed in range(1000):
        shown = env.problem.read(env.reset(seed=seed)[0]).forecasts["load"]
        errors.append(shown - env.truth().forecasts["load"])
    assert np.std(errors, axis=0) == approx(0.1 * 0.6 * np.sqrt(np.arange(1, 10) / 9), rel=0.08)


def test_a_saved_benchmark_keeps_its_costs_and_its_economise():
    pipe = dpsgym.find_benchmark("HotWaterPipe")
    names = {}
    exec(source_of(pipe), names)
    again, first = (
        dpsgym.describe_task(b, scenario="economise") for b in (names["benchmark"], pipe)
    )
    assert again == first


@pytest.mark.parametrize(
    ("message", "keywords"),
    [
        ("feed", {"prices": {"fed": 1}}),
        ("price of feed", {"prices": {"feed": -1}}),
        ("zone of y", {"zones": {"y": -1}}),
        ("Every weight is 0", {"weights": {"y": 0}}),
        ("needs a time", {"forecast": {"load": {"error": 0.1}}}),
        ("over the limit", {"forecast": {"load": 1e9}}),
    ],
)
def test_a_bad_objective_is_refused(message, keywords):
    with pytest.raises(ValueError, match=message):
        gym.make(dpsgym.register(BENCH), **keywords)


@pytest.mark.parametrize(
    ("message", "cost"), [("what is forgone", -c.at(1)), ("Say where", c), ("that varies", 2)]
)
def test_a_bad_cost_is_refused(message, cost):
    with pytest.raises(ValueError, match=message):
        Plant({c: -c.dx}, [Eq(c.at(0), u)], {"y": c.at(1)}, costs={"k": cost})
