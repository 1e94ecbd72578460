"""A log's model has the benchmark's lags, delays and analysers, and can fit them."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
import scipy.signal
from pytest import approx

import dpsgym
from dpsgym import Benchmark, Eq, Field, Input, Log, Parameter, Plant, Resolution
from dpsgym.envs.env import PlantEnv

c = Field("c", (0, 2))
feed = Input("feed", (0, 2))
v = Parameter("v", 0.012, spread=0.001)
k = Parameter("k", 0.003, spread=0.001)
PLANT = Plant(
    {c: -v * c.dx - k * c}, [Eq(c.at(0), feed)], {"c_out": c.at(1)}, resolution=Resolution(60)
)
EQUIPMENT = {
    "actuators": {"feed": {"lag": 25.0, "delay": 20.0}},
    "instruments": {"c_out": {"delay": 40.0, "lag": 15.0}},
}
LINE = Benchmark("Line", PLANT, 10.0, 300.0, {"c": [1.0]}, {"c_out": (0.5, 1.0)}, operate=EQUIPMENT)
TIMES = np.arange(0, 3000, 10.0)
COMMANDS = np.repeat(np.random.default_rng(0).uniform(0.5, 1.5, 15), 20)


def exact_readings(noise=0.002):
    """Return the continuous answer for v = 0.01 and k = 0.004, from transfer functions."""
    fine = np.arange(0, 3000, 0.5)
    system = [1], np.polymul([25, 1], [15, 1])
    moves = COMMANDS[(fine // 10).astype(int)] - COMMANDS[0]
    _, lagging, _ = scipy.signal.lsim(system, moves, fine, interp=False)
    outlet = (COMMANDS[0] + np.interp(TIMES - 100 - 20 - 40, fine, lagging)) * np.exp(-0.4)
    return outlet + np.random.default_rng(1).normal(0, noise, len(TIMES))


def log_of(readings):
    return Log(TIMES, {"feed": COMMANDS, "c_out": readings}, held=["feed"])


def test_a_fit_of_a_benchmark_allows_for_its_equipment_and_one_of_its_plant_does_not():
    log = log_of(exact_readings())
    fitted = dpsgym.fit(LINE, log, ["v", "k"])
    assert fitted.values == approx({"v": 0.01, "k": 0.004}, rel=0.005)
    assert fitted.rms["c_out"] < 0.0025
    assert dpsgym.fit(LINE.plant, log, ["v", "k"], **EQUIPMENT).values == approx(fitted.values)
    assert dpsgym.fit(LINE, log, ["v", "k"], actuators={}, instruments={}).values["v"] < 0.007


def test_a_delay_and_a_lag_are_fitted_by_name_and_saved(tmp_path):
    plant = PLANT.with_parameters({"v": 0.01, "k": 0.004})
    known = {"actuators": {"feed": {"delay": 20.0}}, "instruments": {"c_out": {"lag": 15.0}}}
    benchmark = dataclasses.replace(LINE, plant=plant, operate=known)
    log = log_of(exact_readings())
    fitted = dpsgym.fit(benchmark, log, ["c_out.delay", "feed.lag"])
    assert fitted.values == approx({"c_out.delay": 40, "feed.lag": 25}, abs=0.6)

    saved = fitted.save(tmp_path / "fitted.py")
    assert dpsgym.replay(saved, log).rms["c_out"] < 0.003
    problem = gym.make(dpsgym.register(saved)).unwrapped.problem
    assert problem.instruments[-1].delay_time == 40
    assert (problem.actuators[0].lag, problem.actuators[0].delay_time) == approx((25, 20), abs=0.6)
    with pytest.raises(ValueError, match=r"Did you mean 'c_out.delay'"):
        dpsgym.fit(benchmark, log, ["c_out.dealy"])


@pytest.mark.parametrize(
    "stated",
    [
        {"analysers": ["c"]},
        {
            "operate": {
                "actuators": {"feed": {"rate": 0.004, "stiction": 0.2, "gain": 1.2, "curve": 0.3}}
            }
        },
    ],
    ids=str,
)
def test_a_replay_gives_what_the_environment_does(stated):
    benchmark = dataclasses.replace(LINE, sample_time=2.0, **{"operate": {}} | stated)
    quiet = {"drift": {}, "noise": 0, "duration": 3000, "instruments": {"c": {"bias": 0}}}
    if "analysers" in stated:
        quiet["actuators"] = {}
    env = PlantEnv(benchmark, **quiet)
    obs, info = env.reset(seed=0)
    commands = np.append(np.full(100, info["inputs"][0]), COMMANDS[20:].repeat(5))
    readings = []
    for command in commands:
        readings.append(env.to_physical(obs)[0])
        obs = env.step(env.to_action([command]))[0]
    log = Log(2.0 * np.arange(1500), {"feed": commands, "c_out": readings}, held=["feed"])
    assert (
        dpsgym.replay(benchmark, log).rms["c_out"]
        < 0.01
        < 0.05
        < dpsgym.replay(PLANT, log).rms["c_out"]
    )


def test_the_soft_sensor_looks_through_the_equipment():
    estimates = dpsgym.estimate(
        dataclasses.replace(LINE, plant=PLANT.with_parameters({"k": 0.004})),
        log_of(exact_readings()),
        ["v"],
    )
    assert estimates.parameters["v"].mean[50:] == approx(0.01, rel=0.02)
    truth = dpsgym.replay(
        PLANT.with_parameters({"v": 0.01, "k": 0.004}),
        log_of(exact_readings()),
        actuators=EQUIPMENT["actuators"],
    )
    assert estimates.outputs["c_out"].mean[50:] == approx(truth.outputs["c_out"][50:], abs=0.02)
