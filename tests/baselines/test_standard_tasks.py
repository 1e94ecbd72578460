"""The agents operate the field's standard tasks far better than holding does."""

import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym.experiments.seeds import seeds
from tests.helpers.catalogue import KS
from tests.helpers.episodes import episode, make
from tests.helpers.marks import mostly_slow


def mean_loss(name, agent, count):
    env = make(name, "operate")
    built = dpsgym.make_agent(agent, env)
    runs = [dpsgym.run_episode(env, built, seed).metrics for seed in seeds("validation", count)]
    assert agent == "hold" or not any(run.runaway or run.failures for run in runs)
    return np.mean([run.loss for run in runs])


def test_nmpc_tames_the_chaos_that_lqg_does_not():
    hold, lqg, nmpc = (mean_loss(KS, agent, 4) for agent in ("hold", "lqg", "nmpc"))
    assert nmpc < 0.4 * lqg < 0.4 * hold


@pytest.mark.parametrize("name", ["UnstableTransport", "ReactionDiffusion", "Stefan"])
def test_backstepping_operates_its_plants_far_better_than_holding(name):
    assert mean_loss(name, "backstepping", 12) < 0.3 * mean_loss(name, "hold", 12)


@pytest.mark.parametrize(
    "name", [*mostly_slow(["UnstableTransport", "Traffic"]), "ReactionDiffusion", "Stefan"]
)
def test_nmpc_operates_each_better_than_holding(name):
    assert mean_loss(name, "nmpc", 2) < 0.7 * mean_loss(name, "hold", 2)


@pytest.mark.parametrize(
    ("name", "agent"),
    [(KS, "nmpc"), ("UnstableTransport", "backstepping"), ("Traffic", "lqg"), ("Stefan", "pid")],
)
def test_refining_hardly_moves_a_closed_loops_loss(name, agent):
    duration = 2 * dpsgym.find_benchmark(name).settling_time
    coarse, fine = (
        episode(name, agent, scenario="operate", refine=refine, duration=duration).metrics.loss
        for refine in (1, 2)
    )
    assert coarse == approx(fine, rel=0.025)
