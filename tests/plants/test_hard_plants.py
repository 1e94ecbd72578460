"""The seven plants from `MeltSpinning` on match figures from independent solvers."""

import json

import numpy as np
import pytest
import scipy.linalg
from pytest import approx

import dpsgym
from tests.helpers.accuracy import assert_accurate
from tests.helpers.catalogue import HARD
from tests.helpers.episodes import make
from tests.helpers.paths import ROOT

RESPONSES = json.loads((ROOT / "tests/data/responses.json").read_text())


def steady(name, inputs, parameters=None):
    plant = dpsgym.find_benchmark(name).plant.with_parameters(parameters)
    return dpsgym.steady_state(plant, inputs=inputs)


def linear(name, inputs, intervals=None):
    return dpsgym.linearise(dpsgym.find_benchmark(name).plant, steady(name, inputs), intervals)


def upper(values):
    return values[values.imag > 0]


@pytest.mark.parametrize("name", HARD)
def test_the_open_loop_follows_a_converged_solution(name):
    env = make(name, scenario="paper")
    case = RESPONSES[name]
    outputs = [env.reset(seed=0)[1]["outputs"]]
    outputs += [env.step(env.unwrapped.to_action(row))[4]["outputs"] for row in case["inputs"]]
    for found, expected in zip(np.transpose(outputs), np.transpose(case["outputs"]), strict=True):
        assert_accurate(found, expected)


@pytest.mark.parametrize(
    ("name", "inputs", "output"),
    [
        ("MeltSpinning", 25, 0.2),
        *(("AerosolReactor", u, d) for u, d in [(0.95, 1.3794), (1.05, 1.272840), (1.3, 1.0657)]),
        ("HotSpotReactor", [340] * 3, 0.789943),
        ("HotSpotReactor", [353.842] * 3, 0.95218),
        ("HotSpotReactor", [368.08, 336.45, 381.71], 0.97282),
        *(
            ("SolarField", q, t)
            for q, t in [(0.2, 373.2264), (0.4, 287.9559), (0.6, 254.9840), (1.2, 219.1712)]
        ),
        *(("Crystalliser", u, m) for u, m in [(0, 0.0471245), (1, 0.13094), (2, 0.20395)]),
        ("Canal", 13.7, 2.100244),
    ],
)
def test_a_steady_output_is_the_known_one(name, inputs, output):
    assert steady(name, inputs).outputs == approx(output, rel=5e-4)


@pytest.mark.parametrize(
    ("jackets", "peak"),
    [([340] * 3, 369.363), ([353.842] * 3, 390), ([368.08, 336.45, 381.71], 390), ([400] * 3, 433)],
)
def test_the_hot_spot_has_its_known_peak(jackets, peak):
    solver = dpsgym.Solver(dpsgym.find_benchmark("HotSpotReactor").plant, 0.5)
    final = solver.rollout(solver.pointwise.typical(), [jackets] * 25).state
    assert final[1].max() == approx(peak, abs=0.5 if peak == 433 else 0.15)


def test_the_fibre_has_its_known_force_poles_and_zeros():
    model = linear("MeltSpinning", 25, 191)
    assert model.steady.profiles[2] == approx(np.log(25), rel=1e-3)
    assert upper(model.eigenvalues)[:2] == approx([0.4595 + 14.676j, -1.7244 + 36.239j], rel=3e-3)
    pencil = np.block([[model.A, model.B], [model.C, model.D]])
    zeros = scipy.linalg.eigvals(pencil, np.diag([1.0] * len(model.A) + [0.0]))
    assert np.abs(zeros[np.isfinite(zeros)] - (7.806 + 18.148j)).min() < 0.05


def test_the_crystalliser_is_unstable_as_known():
    model = linear("Crystalliser", 0, 191)
    assert model.steady.profiles[1] == approx(0.59965, rel=2e-4)
    assert upper(model.eigenvalues)[0] == approx(0.07462 + 1.37667j, abs=2e-3)
    assert min(linear("Crystalliser", u).growth_rate for u in (1, 2)) > 0


def test_the_canals_waves_take_their_known_times():
    state = steady("Canal", 13.7)
    depth, flow = state.profiles[:2]
    area = (7 + 1.5 * depth) * depth
    celerity = np.sqrt(9.81 * area / (7 + 3 * depth))
    times = [state.grid.quadrature() @ (1 / (celerity + way * flow / area)) for way in (1, -1)]
    assert times == approx([1520, 2110], rel=0.01)
    assert steady("Canal", 16.3).profiles[0].argmax() == 0


def test_clouds_cut_the_measured_sun_by_up_to_a_half_for_some_minutes():
    assert steady("SolarField", 0.2, {"I": 400}).outputs == approx(253, abs=0.5)
    env = make("SolarField", scenario="operate", drift={}, noise=0, duration=90_000).unwrapped
    obs, _ = env.reset(seed=0)
    index = env.observation_names.index("I")
    sun = np.array([env.to_physical(env.step(obs[-1:])[0])[index] for _ in range(3000)])
    lengths = np.diff(np.flatnonzero(np.diff(sun < 799.9, prepend=False)))[::2] * 30
    assert (sun.min(), sun.max()) == approx((400, 800), abs=15)
    assert (len(lengths), lengths.mean()) == approx((100, 240), rel=0.1)
    with pytest.raises(ValueError, match="all three keys"):
        make("SolarField", dips={"I": {"fraction": 0.5}})


def test_the_canals_offtake_never_flows_backward():
    env = make("Canal", scenario="shift").unwrapped
    column = env.problem.plant.parameter_names.index("offtake")
    assert min(env.draw(seed).parameters[:, column].min() for seed in range(30)) == approx(0.017)
