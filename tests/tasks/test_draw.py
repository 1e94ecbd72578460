"""Parameters and equipment are drawn from their spreads and ranges, and setpoints too."""

import numpy as np
import pytest
from pytest import approx
from sympy import sqrt

import dpsgym
from dpsgym import Benchmark, Eq, Field, Input, Plant, Profiles, Resolution, ddx, integral
from dpsgym.analysis.steady_table import reachable_outputs, steady_table
from dpsgym.envs.env import PlantEnv
from tests.helpers.episodes import RANGES, make


def test_spreads_and_ranges_are_drawn_over_their_whole_width():
    env = make("PFR", **RANGES).unwrapped
    draws = [*map(env.draw, range(300))]
    plant = env.problem.plant
    parameters = np.array([draw.parameters[0] for draw in draws])
    spans = np.array(
        [entry.span if entry.spread else [entry.value] * 2 for entry in plant.parameters]
    )
    for found, ends in [(parameters, spans.T), ([draw.lags for draw in draws], [[0.1], [0.5]])]:
        gaps = np.abs([np.min(found, axis=0), np.max(found, axis=0)] - np.array(ends))
        assert (gaps <= 0.03 * np.ptp(ends, axis=0)).all()
    assert {draw.delays[-1] for draw in draws} == {2, 3, 4}
    noises = [draw.noise[:, 0].std() / env.problem.sensors.ranges[0] for draw in draws]
    assert np.percentile(noises, [10, 90]) == approx([0.002, 0.018], abs=0.002)
    told = env.problem.actuators[0], env.problem.instruments[-1]
    assert (told[0].lag, told[0].span("lag"), told[1].delay) == (approx(0.3), (0.1, 0.5), 3)


def test_an_episode_has_the_lag_that_was_drawn_and_the_oracle_is_told():
    env = make("PFR", **RANGES)
    oracle = dpsgym.make_agent("oracle", env)
    for seed in range(2):
        before = env.reset(seed=seed)[1]["inputs"]
        (lag,) = env.unwrapped.draw(seed).lags
        oracle.reset()
        after = env.step([1.0])[4]["inputs"]
        assert 400 - after == approx((400 - before) * lag / (0.1 + lag))
        assert oracle.actuators()[0].lag == approx(lag)


@pytest.mark.parametrize(
    "keywords",
    [{"mismatch": "wide"}, {"noise": [0.2, 0.1]}, {"actuators": {"Tj": {"lag": [-1, 1]}}}],
)
def test_a_bad_range_is_refused(keywords):
    with pytest.raises(ValueError, match=r"mismatch|noise|lag of Tj"):
        make("PFR", **keywords)


r = Field("r", (0, 0.45))
PROBES = {"near": r.at(0.25), "middle": r.at(0.5), "far": r.at(1)}


def tracking(rate, boundary, outputs, start=None):
    """Return `track` for a plant whose setpoints all span (0, 1), and many setpoints from it."""
    plant = Plant({r: rate}, boundary, outputs, resolution=Resolution(23))
    setpoints = dict.fromkeys(outputs, (0, 1))
    benchmark = Benchmark("Tied", plant, 0.1, 3.0, {"r": [0.5]}, setpoints, start=start)
    env = PlantEnv(benchmark, scenario="track")
    return env, np.concatenate([env.draw(seed).setpoints for seed in range(30)])


@pytest.mark.parametrize("start", [None, Profiles({"r": 0.2})])
def test_tied_setpoints_whose_ranges_pass_a_roads_capacity_are_ones_that_it_can_hold(start):
    # At rest the density is everywhere that of the inlet.
    inlet = Eq(r.at(0), Input("u", (0.05, 0.4)))
    env, setpoints = tracking(-ddx(r * (1 - r)), [inlet], PROBES, start)
    assert np.ptp(setpoints, axis=1) == approx(0, abs=1e-6)
    assert 0.05 - 1e-6 < setpoints.min() < 0.25
    assert setpoints.max() == approx(0.4)
    env.reset(seed=0)
    assert np.isfinite(env.step(np.zeros(1))[1])


def test_a_standing_shock_is_not_among_the_tied_setpoints():
    outputs = {"middle": r.at(0.5), "mean": integral(r), "flow": r.at(1) * (1 - r.at(1))}
    plant = Plant({r: -ddx(r * (1 - r))}, [Eq(r.at(0), Input("u", (0, 0.45)))], outputs)
    states = steady_table(plant, ((0, 1),) * 3).states
    middle, mean, flow = reachable_outputs(plant, states).T
    assert mean == approx(middle, abs=1e-6)
    assert flow == approx(middle * (1 - middle), abs=1e-6)
    assert middle.max() == approx(0.45)


def test_setpoints_are_tied_where_only_some_inputs_have_a_steady_state():
    # The outlet passes at most 0.3, so that a larger inflow u fills the plant without end.
    u = Input("u", (0, 1))
    outflow = 0.3 * r.at(1) / sqrt(0.04 + r.at(1) ** 2)
    ends = [Eq(r.dx.at(0), -u), Eq(r.dx.at(1), -outflow)]
    _, setpoints = tracking(r.dxx, ends, PROBES, Profiles({"r": 0.2}))
    near, middle, far = setpoints.T
    assert near - middle == approx((middle - far) / 2, abs=1e-6)  # The profile is a straight line.
    assert np.ptp(far) > 0.2


def test_a_plant_with_no_steady_state_draws_each_setpoint_from_its_own_range():
    walls = [Eq(r.dx.at(0), 0), Eq(r.dx.at(1), 0)]
    outputs = {"end": r.at(1), "mean": integral(r)}
    _, setpoints = tracking(r.dxx + Input("u", (0.1, 0.2)), walls, outputs, Profiles({"r": 0.2}))
    assert np.ptp(setpoints, axis=0) == approx([1, 1], abs=0.15)
    assert abs(np.corrcoef(setpoints.T)[0, 1]) < 0.4
