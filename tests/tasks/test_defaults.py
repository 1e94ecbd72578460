"""A task that nobody has shaped by hand still measures control."""

import logging
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx
from sympy import Max, Min

import dpsgym
from dpsgym import Benchmark, Eq, Field, Input, Parameter, Plant, Profiles, integral, norm, x
from dpsgym._support import status
from dpsgym.results.standings import standings
from tests.helpers.marks import slow
from tests.helpers.paths import ROOT

T = Field("T", (0, 1))
u = Input("u", (0, 1))


def test_operate_is_the_default_in_python_and_in_commands(cli, tmp_path):
    assert gym.make("dps/Slab-v0").unwrapped.problem.scenario == "operate"
    assert gym.make_vec("dps/Slab-v0", 2).unwrapped.problem.scenario == "operate"
    assert {result.scenario for result in dpsgym.published("Slab")} == {"operate"}
    assert cli("tune", "Slab", "--agent", "pi", "--trials", 1, "--episodes", 1)[0] == 0
    assert cli("run", "Slab", "--agent", "pi", "--preset", "runs/Slab-operate-pi.json")[0] == 0
    assert (tmp_path / "Slab-operate.png").exists()
    assert '"scenario": "operate"' in cli("check", "Slab", "--json")[1]


class AimingShort:
    """nmpc, shown setpoints that are 10 % nearer the middle of their range."""

    def __init__(self, problem):
        self.agent = dpsgym.make_agent("nmpc", problem)
        self.parts = problem.sensors.parts
        self.reset = self.agent.reset

    def act(self, obs):
        shown = obs.copy()
        parts = self.parts
        shown[parts.errors] -= 0.1 * obs[parts.setpoints]
        shown[parts.setpoints] *= 0.9
        shown[parts.preview] *= 0.9
        return self.agent.act(shown)


def test_by_default_aiming_short_of_the_setpoint_loses():
    results = dpsgym.evaluate("PFR", ["nmpc", AimingShort], episodes=6, seeds="validation")
    assert results[1].loss > 1.2 * results[0].loss


@pytest.mark.parametrize(
    ("scenario", "is_ranked"), [("operate", True), ("track", False), ("robust", False)]
)
def test_track_and_robust_are_not_ranked(scenario, is_ranked):
    results = dpsgym.evaluate(
        "Slab", ["hold", "pi"], scenario=scenario, episodes=3, seeds="validation"
    )
    assert [bool(row.rank) for row in standings(results)] == [is_ranked] * 2


def test_a_policy_for_another_scenarios_observation_names_that_scenario(cli):
    policy = ROOT / "tests/release/f72eb27/files/policy.npz"
    command = "evaluate", "Slab", "--episodes", 1, "--agent", policy
    status, out, errors = cli(*command)
    assert status != 0
    assert "--scenario track" in " ".join((out + errors).split())
    assert cli(*command, "--scenario", "track")[0] == 0


def two_outputs(unit, name):
    """The second output is in a unit of this size."""
    k = Parameter("k", 1.0, spread=0.2)
    v = Input("v", (0, 1))
    outputs = {"a": 300 + 50 * T.at(0.25), "b": T.at(0.75) / unit}
    plant = Plant({T: T.dxx - k * T}, [Eq(T.at(0), u), Eq(T.at(1), v)], outputs)
    setpoints = {"a": (318, 326), "b": (0.36 / unit, 0.52 / unit)}
    return Benchmark(name, plant, 0.02, 0.5, {"T": [0.5]}, setpoints)


@pytest.mark.autotuned
@pytest.mark.parametrize("agent", ["pi", slow("pid"), "dmc", slow("nmpc"), "oracle"])
def test_control_and_scores_are_the_same_in_any_units(agent):
    runs = []
    for unit in (1e-4, 1e7):
        env = gym.make(dpsgym.register(two_outputs(unit, "Units")))
        runs.append(dpsgym.run_episode(env, dpsgym.make_agent(agent, env)))
        held = dpsgym.run_episode(env, dpsgym.make_agent("hold", env))
        errors = [((run.outputs - run.setpoints) ** 2).sum(axis=0) for run in (runs[-1], held)]
        assert (errors[0] < 0.5 * errors[1]).all()
    assert runs[0].inputs == approx(runs[1].inputs, abs=1e-3)
    for name in ("loss", "iae", "peak_error"):
        assert getattr(runs[0].metrics, name) == approx(getattr(runs[1].metrics, name), rel=1e-2)


def test_weights_multiply_the_squared_errors_and_make_another_task():
    benchmark = two_outputs(1, "Weighted")
    held = {"setpoints": [[0, [322, 0.44]], [0.02, [323, 0.54]]], "drift": {}, "duration": 1.02}

    def ism(declared, **keywords):
        return dpsgym.evaluate(declared, "hold", episodes=1, **held, **keywords)[0].ism

    assert ism(benchmark) == approx(1 / 4**2 + 0.1**2 / 0.08**2, rel=1e-4)
    assert ism(benchmark, weights={"b": 400}) == approx(1 / 4**2 + 4, rel=1e-4)
    assert ism(replace(benchmark, weights={"a": 2}), weights={"b": 400}) == approx(2 + 4, rel=1e-4)
    assert "weights" in dpsgym.describe_task(benchmark)
    assert "weights" not in dpsgym.describe_task(benchmark, weights={"a": 1, "b": 1})
    for bad, message in [({"c": 1}, "Unknown output"), ({"a": -1}, "weight of a")]:
        with pytest.raises(ValueError, match=message):
            ism(benchmark, weights=bad)


@pytest.mark.parametrize("scenario", ["operate", "shift", "track"])
def test_a_plant_that_is_regulated_starts_away_from_its_target(scenario):
    v = Field("v", (-1, 1))
    end = Input("u", (-1, 1))
    plant = Plant({v: v.dxx + 12 * v}, [Eq(v.at(0), 0), Eq(v.at(1), end)], {"size": norm(v)})
    stated = Benchmark("Stated", plant, 0.02, 0.5, {}, {"size": 0}, {"size": (-1, 1)})
    for env in (dpsgym.register(plant, "Bare"), stated, "TubularReactor"):
        assert dpsgym.evaluate(env, "hold", scenario=scenario, episodes=3)[0].ism > 1e-3
    env = gym.make(dpsgym.register(replace(stated, start=Profiles({"v": x}))), scenario=scenario)
    assert env.reset(seed=0)[1]["outputs"] == approx([3**-0.5])


def test_a_benchmarks_start_holds_on_operate_where_setpoints_vary_too():
    benchmark = replace(two_outputs(1, "Started"), start=Profiles({"T": 0.1}))
    assert gym.make(dpsgym.register(benchmark)).reset(seed=0)[1]["outputs"] == approx([305, 0.1])


@pytest.mark.parametrize("scenario", ["operate", "track"])
def test_with_more_outputs_than_inputs_the_setpoints_can_be_held_together(scenario):
    outputs = {"middle": T.at(0.5), "end": 1000 * T.at(1) ** 2}
    plant = Plant({T: T.dxx - T}, [Eq(T.at(0), u), Eq(T.dx.at(1), 0)], outputs)
    env = gym.make(dpsgym.register(plant, "Tall"), scenario=scenario).unwrapped
    middle, end = np.concatenate([env.draw(seed).setpoints for seed in range(10)]).T
    assert np.ptp(middle) > 0.2
    # A ramp is the chord of the curve on which the levels lie.
    slack = 0.002 if scenario == "track" else 0.02
    assert (end / 1000) ** 0.5 == approx(middle / np.cosh(0.5), abs=slack)
    assert dpsgym.check("Tall", scenario=scenario)["setpoints_reachable"]


def test_a_bed_whose_flow_reverses_is_timed_where_it_flows(caplog, monkeypatch):
    solid = Field("solid", (0, 1))
    v = Input("v", (-1, 1))
    equations = {T: 0.02 * T.dxx - v * T.dx + 50 * (solid - T), solid: 5 * (T - solid)}
    ends = [
        Eq(0.02 * T.dx.at(0), Max(v, 0) * (T.at(0) - 1)),
        Eq(0.02 * T.dx.at(1), Min(v, 0) * T.at(1)),
    ]
    equations[solid] -= 0.0003 * solid
    monkeypatch.setattr(status.log, "propagate", True)
    with caplog.at_level(logging.INFO, status.log.name):
        env_id = dpsgym.register(Plant(equations, ends, {"stored": integral(solid)}), "Bed")
        dpsgym.check("Slab")
    charge_time = 11  # at full flow
    assert charge_time < dpsgym.find_benchmark(env_id).settling_time < 4 * charge_time
    assert "timing" in caplog.text
    assert "checking the plant" in caplog.text


@pytest.mark.parametrize("length", [3.24, 0.007, 5e4 / 3])
def test_the_last_default_sensor_is_at_the_outlet_whatever_the_length(length):
    plant = Plant({T: -T.dx - T / length}, [Eq(T.at(0), u)], {"y": T.at(length)}, length=length)
    assert dpsgym.find_benchmark(dpsgym.register(plant, "Long")).sensors["T"][-1] == length
