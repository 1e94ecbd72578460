"""`nmpc` operates the hard plants, and an unstable plant with a dead time."""

import pytest
from pytest import approx

import dpsgym
from dpsgym import Eq, Field, Input, Plant, State
from dpsgym.experiments.seeds import seeds
from tests.helpers.catalogue import HARD
from tests.helpers.episodes import episode
from tests.helpers.marks import mostly_slow

VALIDATION = {"scenario": "track", "episodes": 2, "seeds": "validation"}


@pytest.mark.parametrize("name", mostly_slow(HARD, "HeatedBar", "HotSpotReactor", "SolarField"))
def test_nmpc_operates_each_far_better_than_holding(name):
    hold, nmpc = (
        [
            episode(name, agent, seed=seed, scenario="operate").metrics
            for seed in seeds("validation", 2)
        ]
        for agent in ("hold", "nmpc")
    )
    assert sum(run.loss for run in nmpc) < 0.3 * sum(run.loss for run in hold)
    assert not any(run.runaway or run.failures for run in nmpc)
    assert name != "HotSpotReactor" or sum(run.cost_loss / run.loss for run in nmpc) < 0.5


def test_nmpc_holds_a_conversion_that_equal_jackets_cannot():
    task = {"scenario": "paper", "setpoints": [[0, 0.965]], "duration": 90}
    run = episode("HotSpotReactor", "nmpc", **task)
    assert run.outputs[-20:, 0] == approx(0.965, abs=5e-4)
    assert run.excesses[-20:].max() <= 0


def test_nmpc_looks_past_the_dead_time_of_an_unstable_plant_and_divergence_is_a_runaway():
    line = Field("line", (-1, 1))
    pot = State("pot", (-1, 1))
    push = Input("push", (-1, 1))
    plant = Plant({line: -line.dx, pot: 1.5 * pot + line.at(1)}, [Eq(line.at(0), push)], {"y": pot})
    benchmark = dpsgym.register(plant, "Late")
    nmpc, oracle, pi = dpsgym.evaluate(benchmark, ["nmpc", "oracle", "pi"], **VALIDATION)
    assert nmpc.ism < 1.2 * oracle.ism
    assert (nmpc.column("runaway").sum(), pi.column("runaway").sum()) == (0, 2)
