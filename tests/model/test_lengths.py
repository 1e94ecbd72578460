"""Units with lengths of their own are the same plant as units that are rescaled by hand."""

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx
from sympy import exp, pi

import dpsgym
from dpsgym import Eq, Field, Input, Plant, Resolution, ddx, integral, running_integral, x
from tests.helpers.accuracy import assert_accurate
from tests.helpers.catalogue import built_in

feed = Input("feed", (1, 2))


def two_pipes(**keywords):
    """One function, used twice. The water takes 1 to pass the first pipe, and 2 the second."""
    equations = {}
    boundary = []

    def pipe(name, length, speed, inlet):
        T = Field(name, (0, 2), length=length)
        equations[T] = -speed * T.dx - 0.2 * T
        boundary.append(Eq(T.at(0), inlet))
        return T

    first = pipe("first", 3, 3.0, feed)
    second = pipe("second", 25, 12.5, first.at(3))
    return Plant(equations, boundary, {"y": second.at(25)}, **keywords)


def test_a_unit_that_is_used_twice_adds_its_delays():
    solver = dpsgym.Solver(two_pipes(), 0.4)
    start = np.zeros((2, len(solver.grid.nodes)))
    outlet = solver.rollout(start, np.ones((12, 1))).outputs[:, 0]
    assert_accurate(outlet, np.exp(-0.6) * (0.4 * np.arange(13) > 3))


def test_sensors_starts_and_logs_use_each_fields_own_positions():
    plant = two_pipes(resolution=Resolution(50))
    sensors = {"first": [1.5], "second": [10]}
    benchmark = dpsgym.Benchmark("TwoPipes", plant, 0.2, 4.0, sensors, {"y": (0.6, 1.0)})
    env = gym.make(dpsgym.register(benchmark), scenario="track").unwrapped
    obs, _ = env.reset(seed=0, options={"state": {"first": [0, 2], "second": [0, 2]}})
    shown = dict(zip(env.observation_names, env.to_physical(obs), strict=True))
    assert [shown["first(1.5)"], shown["second(10)"]] == approx([1.0, 0.8], abs=1e-6)

    at_rest = np.full(5, np.exp(-0.2 * (1 + 10 / 12.5)))
    log = dpsgym.Log(np.arange(5.0), {"feed": np.ones(5), "second(10)": at_rest})
    assert dpsgym.replay(plant, log).rms["second(10)"] < 1e-4
    with pytest.raises(ValueError, match=r"first.* 3\b"):
        gym.make(dpsgym.register(benchmark), sensors={"first": [10]})


def test_derivatives_integrals_and_x_are_in_the_fields_own_length():
    def outputs_of(**length_of_field):
        T = Field("T", (0, 4), **length_of_field)
        lone = Field("lone", (0, 1))
        plant = Plant(
            {T: ddx((1 + x / 4) * T.dx) - T + 0.01 * running_integral(T), lone: -lone},
            [Eq(T.at(0), feed), Eq(T.dx.at(4), 0.5 - T.at(4))],
            {"sum": integral(x * T), "slope": T.dx.at(0), "inside": T.at(1)},
            length=7 if length_of_field else 4,
        )
        return dpsgym.steady_state(plant, inputs=[1.5]).outputs

    assert outputs_of(length=4) == approx(outputs_of(), rel=1e-6)


def test_fields_of_different_lengths_cannot_be_mixed_point_by_point():
    short = Field("short", (0, 1), length=3)
    long = Field("long", (0, 1), length=25)
    with pytest.raises(ValueError, match=r"lengths are 3 and 25.*long\.at\(25\)"):
        Plant({short: long - short, long: feed - long}, [], {"y": short.at(3)})
    with pytest.raises(ValueError, match="between 0 and its length, 3"):
        Plant({short: feed - short, long: feed - long}, [], {"y": short.at(25)})


def rescaled_by_hand():
    """PreheatedReactor as one had to write it, with every unit on 0 to 1."""
    Tp, Tl, Tr, CA = (Field(one.name, one.range) for one in built_in("PreheatedReactor").fields)
    Ts = Input("Ts", (380, 450))
    b = Input("b", (0, 0.4))
    Tj = Input("Tj", (335, 375))
    area = float(pi) * 0.05**2 / 4
    speed = 0.4 / 900 / area
    capacity = 900 * 2500
    rate = 0.008 * exp(-7000 * (1 / Tr - 1 / 360)) * CA
    steam = 4 * 1300 * ((1 - b) * 0.4 / 0.32) ** 0.8 / (capacity * 0.05) * (Ts - Tp)
    equations = {
        Tp: -(1 - b) * speed * Tp.dx / 3 + steam,
        Tl: (-speed * Tl.dx / 25 - 1.5 / (capacity * area) * (Tl - 290)) / 1.2,
        Tr: -speed / 4 * Tr.dx / 6 + (60e3 * rate + 4 * 700 / 0.1 * (Tj - Tr)) / capacity,
        CA: -speed / 4 * CA.dx / 6 - rate,
    }
    mixed = (1 - b) * Tp.at(1) + b * 300
    boundary = [Eq(Tp.at(0), 300), Eq(Tl.at(0), mixed), Eq(Tr.at(0), Tl.at(1)), Eq(CA.at(0), 1500)]
    resolution = Resolution(360, 1.25)
    return Plant(equations, boundary, {"y": CA.at(1)}, inputs=[Ts, b, Tj], resolution=resolution)


def test_the_preheated_reactor_rests_and_responds_as_one_rescaled_by_hand():
    responses = []
    for plant in (built_in("PreheatedReactor"), rescaled_by_hand()):
        solver = dpsgym.Solver(plant, 20.0)
        start = dpsgym.steady_state(plant, inputs=[415, 0.2, 355]).at(solver.grid.nodes)
        inputs = np.repeat([[440, 0.05, 355], [400, 0.3, 365]], 20, axis=0)
        responses.append(solver.rollout(start, inputs).outputs[:, 0])
    assert np.ptp(responses[0]) > 100
    assert responses[0] == approx(responses[1], rel=1e-6)


def test_an_integral_of_x_alone_is_over_the_unit_that_it_is_written_for():
    heater = Field("heater", (0, 2), length=5)
    line = Field("line", (0, 2), length=20)
    shape = x * (5 - x)
    equations = {heater: -heater.dx + feed * shape / integral(shape), line: -line.dx}
    boundary = [Eq(heater.at(0), 0), Eq(line.at(0), heater.at(5))]
    outputs = {"y": line.at(20), "mean": integral(line) / integral(x / 10)}
    steady = dpsgym.steady_state(Plant(equations, boundary, outputs), inputs=[1.5])
    assert steady.outputs == approx([1.5, 1.5], rel=1e-3)
    with pytest.raises(ValueError, match="between 0 and 1"):
        steady.at([2.0])
    with pytest.raises(ValueError, match="which unit's length"):
        Plant(equations, boundary, {"y": (line.at(20) - heater.at(5)) / integral(shape)})
