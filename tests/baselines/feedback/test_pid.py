"""Each part of `pi` and `pid` earns its place."""

import dataclasses

import pytest

import dpsgym
from dpsgym.tasks.equipment import Actuator
from dpsgym_baselines.feedback.pid_rule import tuning_rule
from tests.helpers.episodes import make, metrics


@pytest.mark.parametrize(
    ("name", "without", "keywords"),
    [
        ("Bleaching", {"dead_time_compensation": False}, {}),
        ("PFR", {"lead_scale": 0.0}, {}),
        ("CatalyticRod", {"derivative_scale": 0.0}, {}),
        ("Bleaching", {"feedforward": 0.0}, {"sensors": {"L_in": True}}),
    ],
)
def test_each_part_of_pid_earns_its_place(name, without, keywords):
    whole, part = (
        metrics(name, "pid", 4, settings, **keywords)["loss"] for settings in ({}, without)
    )
    assert whole < 0.9 * part


def test_pid_finds_the_dead_time_and_allows_for_the_actuator():
    problem = make("Bleaching", scenario="operate").unwrapped.problem
    rule = tuning_rule(problem, True)
    assert 12 <= rule.dead_times[0] * problem.sample_time < 30  # the residence time is 30
    ideal = tuning_rule(dataclasses.replace(problem, actuators=(Actuator(),)), True)
    assert ideal.lead + ideal.lead_time < rule.lead + rule.lead_time


@pytest.mark.parametrize(
    ("name", "agent"),
    [
        ("PFR", "pi"),
        ("PFR", "characteristic-feedback"),
        ("Bleaching", "renou-perrier"),
        ("Slab", "modal"),
        ("CatalyticRod", "adaptive-pod"),
        ("DoublePipe", "moc-adp"),
    ],
)
def test_a_lead_is_the_same_law_on_the_later_setpoint(name, agent):
    env = make(name, scenario="operate").unwrapped
    obs = env.reset(seed=0)[0]
    parts = env.problem.sensors.parts
    lead = 2 * env.problem.sample_time
    later = obs.copy()
    settings = {"bias": "zero"} if agent == "pi" else {}
    later[parts.setpoints] = obs[parts.preview][1]
    later[parts.errors] += obs[parts.preview][1] - obs[parts.setpoints]
    led, unled, plain = (
        dpsgym.make_agent(agent, env, lead=time / env.problem.settling_time, **settings).move(
            env.problem.read(seen)
        )
        for time, seen in ((lead, obs), (0, later), (0, obs))
    )
    assert abs(led - unled) < 0.01 * abs(led - plain)


def test_pi_gains_by_its_lead():
    assert metrics("PFR", "pi")["loss"] < 0.5 * metrics("PFR", "pi", 2, {"lead": 0.0})["loss"]
