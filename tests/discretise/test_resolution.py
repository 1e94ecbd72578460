"""The search finds a resolution that serves, and notices when it no longer does."""

import gymnasium as gym
import numpy as np
import pytest
import sympy
from pytest import approx
from sympy import exp

import dpsgym
from dpsgym import (
    Benchmark,
    Eq,
    Field,
    Input,
    Parameter,
    Plant,
    Profiles,
    Resolution,
    Solver,
    danckwerts,
    ddx,
    x,
)
from dpsgym._support import status
from dpsgym.discretise import search
from tests.helpers import own_plants
from tests.helpers.accuracy import assert_accurate
from tests.helpers.dispersed_tube import dispersed, q, u

VALIDATION = {"scenario": "track", "episodes": 2, "seeds": "validation"}


def from_clean(plant, sample_time, **keywords):
    """An environment that starts with all fields 0."""
    setpoints = dict.fromkeys(plant.output_names, (0, 1))
    benchmark = Benchmark("Clean", plant, sample_time, 5, {}, setpoints, start=Profiles())
    env = gym.make(dpsgym.register(benchmark), scenario="track", **keywords)
    env.reset(seed=0)
    return env


def test_a_smooth_plant_keeps_the_fast_solvers_first_resolution():
    solvers = [Solver(own_plants.sphere, 0.02), Solver(own_plants.linear, 0.05)]
    assert [(s.method, s.grid.intervals) for s in solvers] == [
        ("spectral", 23),
        ("characteristics", 120),
    ]


def test_a_front_at_a_peclet_number_of_ten_thousand_has_nothing_ahead_of_it():
    solver = Solver(dispersed(1e4), 0.06)
    run = solver.rollout([0 * solver.grid.nodes], np.ones(25))
    times = 0.06 * np.arange(1, 26)
    exact = [float(sympy.erfc((1 - t) / np.sqrt(4e-4 * t))) / 2 for t in times]
    assert_accurate(run.outputs[1:, 0], exact)
    assert np.abs(run.outputs[:15]).max() < 1e-4


def test_the_parameters_corners_count():
    def intervals(spread):
        peclet = Parameter("peclet", 1.0, spread=spread)
        return Solver(dispersed(20 / peclet), 0.06).grid.intervals

    assert intervals(0.0) == 23 < intervals(0.97)


def test_a_plant_that_no_resolution_serves_says_so(monkeypatch, tmp_path):
    monkeypatch.setenv("DPSGYM_CACHE", str(tmp_path))
    monkeypatch.setattr(search, "MOST_OPERATIONS", 0)
    with pytest.warns(dpsgym.AccuracyWarning, match="State a finer Resolution"):
        Solver(dispersed(3000, resolution=Resolution(method="finite-volume")), 0.06)


def test_the_choice_is_kept_on_disk_and_the_search_is_announced(monkeypatch, caplog, tmp_path):
    plant = dispersed(7)
    Solver(plant, 0.1)  # which compiles
    monkeypatch.setenv("DPSGYM_CACHE", str(tmp_path))
    monkeypatch.setattr(status.log, "propagate", True)
    shown = []
    for _ in range(2):
        search.searched.cache_clear()
        caplog.clear()
        Solver(plant, 0.1)
        shown.append("finding the plant's resolution" in caplog.text)
    assert shown == [True, False]


@pytest.mark.parametrize("resolution", [Resolution(), Resolution(200)])
def test_a_steep_diffusivity_is_resolved_by_the_solver_and_the_steady_state(resolution):
    c = Field("c", (1, 2))
    edge = Input("edge", (1, 3))
    D = 1 + 2 / (1 + exp(-50 * (x - 1)))
    ends = [Eq(c.at(0), edge), Eq(c.at(2), 1)]
    plant = Plant(
        {c: sympy.diff(D * c.dx, x)}, ends, {"y": c.at(1)}, length=2, resolution=resolution
    )
    solver = Solver(plant, 0.2)
    assert solver.rollout(solver.pointwise.typical(), np.full(30, 2)).outputs[-1] == approx(
        1.2557, abs=2e-3
    )
    assert dpsgym.steady_state(plant, inputs=2).outputs == approx(1.2557, abs=2e-3)


@pytest.mark.parametrize("method", ["spectral", "finite-volume"])
def test_a_state_too_sharp_for_a_stated_resolution_is_noticed(method):
    env = from_clean(dispersed(1e4, resolution=Resolution(15, method=method)), 0.05)
    with pytest.warns(dpsgym.AccuracyWarning, match="refine=2"):
        [env.step(np.ones(1)) for _ in range(12)]


@pytest.mark.filterwarnings("ignore::dpsgym.AccuracyWarning")
def test_a_failure_of_the_solver_is_no_runaway():
    c = Field("c", (0, 1))
    held = Field("held", (0, 5))
    uptake = 5 * (50 * c / (1 + 10 * c) - held)
    equations = {c: c.dxx / 200 - c.dx - 1.5 * uptake, held: uptake}
    ends = danckwerts(c, u, 1, 1 / 200)
    env = from_clean(
        Plant(equations, ends, {"y": c.at(1)}, limits=[c >= -1], resolution=Resolution(23)), 0.15
    )
    with pytest.raises(dpsgym.SolverError, match="no runaway"):
        [env.step(np.ones(1)) for _ in range(130)]
    (result,) = dpsgym.evaluate(env.spec.id, "pi", **VALIDATION)
    assert "solver" in result.error


@pytest.mark.filterwarnings("ignore::dpsgym.AccuracyWarning")
@pytest.mark.parametrize("rate", [-q.dx, -ddx(q)])
def test_a_plant_that_blows_up_has_run_away(rate):
    plant = Plant({q: rate + 5 * q**2}, [Eq(q.at(0), u)], {"y": q.at(1)}, resolution=Resolution(47))
    env = from_clean(plant, 0.1)
    assert any(env.step(np.ones(1))[2] for _ in range(10))
