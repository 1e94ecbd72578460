"""The built-in plants match values from converged solvers that were written independently."""

import numpy as np
import pytest
from pytest import approx

import dpsgym
from tests.helpers.episodes import make


def plant(name):
    return dpsgym.find_benchmark(name).plant


@pytest.mark.parametrize(
    ("name", "inputs", "position", "expected"),
    [
        ("PFR", 359.5, 1, {"CA": 3.206796, "CB": 0.793204, "Tr": 330.3576}),
        *(
            (name, u, 1, {"CB": cb})
            for name in ("CounterFlowPFR", "FixedBed")
            for u, cb in {
                0.1: 0.410136,
                0.2: 0.594396,
                0.5: 0.82554,
                1: 0.935062,
                2: 0.997462,
            }.items()
        ),
        ("CounterFlowPFR", 0.5, 0, {"Tj": 352.5095}),
        ("DoublePipe", 0.5, 0, {"T2": 0.463711}),
        ("Bleaching", 1.3, 1, {"L": 4.403750, "C": 0.592885}),
        ("Bleaching", 2, 1, {"L": 2.587510, "C": 1.013463}),
    ],
)
def test_steady_profiles(name, inputs, position, expected):
    values = dpsgym.steady_state(plant(name), inputs=inputs).at([position])[:, 0]
    found = dict(zip(plant(name).field_names, values, strict=True))
    assert {field: found[field] for field in expected} == approx(expected, rel=3e-6)


@pytest.mark.parametrize(
    ("name", "setpoint", "inputs"),
    [
        ("HeatExchanger", 3, [2.803673]),
        ("PFR", 1, [371.4504]),
        ("CatalyticRod", 0.1, [-0.0256267]),
        ("TubularReactor", 0, [-0.125, 0]),
        ("RecycleReactor", -0.9, [-0.0300610]),
    ],
)
def test_the_input_that_a_setpoint_needs(name, setpoint, inputs):
    assert dpsgym.steady_state(plant(name), setpoints=setpoint).inputs == approx(
        inputs, rel=5e-6, abs=1e-8
    )


def test_an_unreachable_setpoint_names_the_bound():
    with pytest.raises(ValueError, match="outside its bounds"):
        dpsgym.steady_state(plant("HeatExchanger"), setpoints=1.0)


def test_the_steady_gain_of_the_two_input_tower():
    tower = plant("BleachingMIMO")
    model = dpsgym.linearise(tower, dpsgym.steady_state(tower, setpoints=[5, 0.5]), 47)
    gain = model.D - model.C @ np.linalg.solve(model.A, model.B)
    assert gain == approx(np.array([[0.551448, -0.527674], [-0.211070, 0.656983]]), abs=2e-6)


@pytest.mark.parametrize(
    ("name", "setpoint", "expected"),
    [
        ("CatalyticRod", 0, [0.663128, -2.336872]),
        ("RecycleReactor", -0.9, [0.31673 + 1.677451j] * 2),
    ],
)
def test_the_unstable_eigenvalues(name, setpoint, expected):
    steady = dpsgym.steady_state(plant(name), setpoints=setpoint)
    found = dpsgym.linearise(plant(name), steady).eigenvalues[:2]
    assert found.real + 1j * abs(found.imag) == approx(expected, abs=1e-5)


def test_the_rods_hot_steady_state():
    solver = dpsgym.Solver(plant("CatalyticRod"), 0.05, refine=3)
    assert solver.rollout([np.sin(solver.grid.nodes)], np.zeros(300)).outputs[-1, 0] == approx(
        30.08011, rel=1e-4
    )


def test_the_tubular_reactors_runaway():
    solver = dpsgym.Solver(plant("TubularReactor"), 0.5, refine=2)
    norms = solver.rollout(np.zeros((1, len(solver.grid.nodes))), np.zeros((4, 2))).outputs[2:, 0]
    assert norms == approx([0.170629, 0.237640, 0.342388], rel=2e-5)


def test_the_limit_cycle():
    env = make("RecycleReactor", scenario="paper", sample_time=0.005, duration=7.0)
    run = dpsgym.run_episode(env, dpsgym.make_agent("hold", env), profiles=True)
    c, t = (run.fields[name][:, -1] for name in "CT")
    assert [c.min(), c.max(), t.min(), t.max()] == approx(
        [-0.984445, -0.825773, 0.322728, 0.569202], abs=2e-4
    )
    assert t[0] == approx(t.max(), abs=1e-4)
    assert run.times[900 + t[900:].argmax()] / 2 == approx(3.23278, abs=0.003)


def test_a_setpoint_that_no_steady_state_has_is_refused():
    with pytest.raises(ValueError, match=r"No steady state|outside its bounds"):
        dpsgym.steady_state(plant("HeatExchanger"), setpoints=-5)
