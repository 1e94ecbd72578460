"""Backstepping has the known kernels, and gives the closed loop that its theory predicts."""

import gymnasium as gym
import numpy as np
import pytest
import sympy
from pytest import approx
from scipy.special import iv

import dpsgym
from dpsgym import Eq, Field, Input, Plant, Profiles, Scenario, norm, x
from dpsgym.agents.protocol import DoesNotFit
from dpsgym.tasks.equipment import lag_of_decay
from dpsgym_baselines.feedback.backstepping_kernels import diffusion_kernel, transport_kernel
from tests.helpers.catalogue import built_in
from tests.helpers.episodes import episode, make

Y = np.linspace(0, 1, 401)
FINE = np.linspace(0, 1, 801)
u = Field("u", (-50, 50))
U = Input("U", (-50, 50))


def test_the_transport_kernel_is_the_known_one():
    kernel = transport_kernel(5 * np.cos(7.35 * np.arccos(Y)), Y[1])
    assert kernel[::100] == approx([-2.6125, 5.5993, -6.0994, 2.8172, -3.6304], abs=3e-3)
    assert transport_kernel(np.full(401, 2.0), Y[1]) == approx(-2 * np.exp(2 * Y), rel=1e-4)


def test_the_diffusion_kernel_is_the_known_one():
    kernel = diffusion_kernel(50 * np.cos(8 * np.arccos(FINE)), Y[1])
    assert kernel[100::100] == approx([-1.9059, -2.0583, -1.8972, 25 / 63], abs=2e-3)
    z = np.sqrt(20 * (1 - Y[:-1] ** 2))
    constant = np.full(801, 20.0)
    assert diffusion_kernel(constant, Y[1])[:-1] == approx(-20 * Y[:-1] * iv(1, z) / z, abs=5e-3)
    assert diffusion_kernel(constant, Y[1], True)[:-1] == approx(-20 * iv(1, z) / z, rel=1e-3)


def norms(env, source=None, **settings):
    run = dpsgym.run_episode(env, dpsgym.make_agent("backstepping", source or env, **settings), 1)
    return run.times, run.outputs[:, 0]


def decay_rate(times, sizes, first):
    return -np.polyfit(times[times >= first], np.log(sizes[times >= first]), 1)[0]


def from_one(plant, sample_time, duration, **keywords):
    """With the whole state, from u = 1."""
    start = Profiles({"u": 1})
    zero = {"u_norm": [(0, 0.0)]}
    benchmark = dpsgym.Benchmark(
        "FromOne",
        plant,
        sample_time,
        duration / 4,
        {"u": [0.5]},
        {"u_norm": 0.0},
        output_ranges={"u_norm": (-3, 3)},
        start=start,
        experiments={"paper": Scenario(duration, start, zero)},
    )
    return gym.make(dpsgym.register(benchmark), scenario="paper", sensors="full", **keywords)


def test_as_the_sample_shrinks_the_flow_is_empty_after_one_crossing():
    left = []
    for sample_time in (0.02, 0.005, 0.00125):
        times, sizes = norms(from_one(built_in("UnstableTransport"), sample_time, 1.5))
        left.append(sizes[times > 1.05].max() / sizes.max())
    assert left[2] < left[1] / 3 < left[0] / 9
    assert left[2] < 0.01


def test_a_long_sample_or_a_lag_that_it_is_not_told_of_spoils_the_flows_law():
    plant = built_in("UnstableTransport")
    assert decay_rate(*norms(from_one(plant, 0.01, 4.0)), 1.0) == approx(3, abs=0.5)
    # It is about 0.06, and a grid damps the held input's jumps a little more.
    assert 0.05 < decay_rate(*norms(from_one(plant, 0.1, 40.0, refine=4)), 10.0) < 0.1
    ideal = from_one(plant, 0.01, 8.0).unwrapped.problem
    lags = [lag_of_decay(time, 0.01) for time in (0.06, 0.065)]
    slow, slower = (from_one(plant, 0.01, 8.0, actuators={"U": {"lag": lag}}) for lag in lags)
    assert decay_rate(*norms(slower, ideal), 2.0) < 0 < decay_rate(*norms(slow, ideal), 2.0) < 0.1


def test_the_rod_then_decays_like_the_heat_equation():
    times, sizes = norms(from_one(built_in("ReactionDiffusion"), 0.001, 1.0))
    assert decay_rate(times, sizes, 0.4) == approx(np.pi**2, rel=0.01)


def test_from_ten_the_flows_law_asks_for_23_and_is_clipped():
    env = from_one(built_in("UnstableTransport"), 0.1, 1.0)
    run = dpsgym.run_episode(env, dpsgym.make_agent("backstepping", env))
    assert 10 * np.abs(run.inputs).max() == approx(23, abs=0.1)  # since the loop is linear
    paper = gym.make("dps/UnstableTransport-v0", scenario="paper")
    agent = dpsgym.make_agent("backstepping", paper)
    ten = {"state": {"u": [10, 10]}}
    assert np.abs(dpsgym.run_episode(paper, agent, options=ten).inputs).max() == approx(20)


def test_the_melts_heat_decays_exponentially_and_its_front_does_not_overshoot():
    run = episode(
        "Stefan", "backstepping", {"decay": 1e-3}, scenario="paper", sensors="full", sample_time=2.0
    )
    fronts = run.outputs[:, 0]
    assert run.inputs[1:, 0] == approx(248.8e3 * np.exp(-1e-3 * run.times[:-1]), rel=0.01)
    assert fronts[[300, 900, 1800, 3000]] == approx([0.1329, 0.2487, 0.3186, 0.3444], abs=3e-4)
    assert (np.diff(fronts) > 0).all()
    assert fronts[-1] < 0.35


@pytest.mark.parametrize(
    ("rate", "boundary", "decay"),
    [
        (0.5 * u.dxx + (3 + x) * u, [Eq(u.at(0), 2 * U), Eq(u.at(2), 0)], 0.5 * (np.pi / 2) ** 2),
        (
            0.5 * u.dxx + sympy.cos(x) * u,
            [Eq(u.dx.at(0), 0), Eq(u.at(2), U)],
            0.5 * (np.pi / 4) ** 2,
        ),
    ],
    ids=["mirrored", "insulated"],
)
def test_any_rod_decays_like_its_heat_equation_and_faster_if_asked(rate, boundary, decay):
    plant = Plant({u: rate}, boundary, {"u_norm": norm(u)}, length=2.0)
    times, sizes = norms(from_one(plant, 0.002, 6.0), decay=0.5)
    assert decay_rate(times, sizes, 3.0) == approx(decay + 0.5, rel=0.02)


@pytest.mark.slow
def test_a_flow_whose_speed_varies_is_empty_after_its_crossing():
    rate = -(1 + x) * u.dx + 0.5 * u + 3 * sympy.exp(-x) * u.at(1)
    plant = Plant({u: rate}, [Eq(u.at(0), U)], {"u_norm": norm(u)})
    times, sizes = norms(from_one(plant, 0.002, 2.0))
    assert sizes[times > 1.1 * np.log(2)].max() < 0.02 * sizes.max()


@pytest.mark.parametrize("name", ["PFR", "CatalyticRod", "KuramotoSivashinsky"])
def test_other_forms_are_refused(name):
    with pytest.raises(DoesNotFit, match="one of three forms"):
        dpsgym.make_agent("backstepping", make(name, "operate"))
