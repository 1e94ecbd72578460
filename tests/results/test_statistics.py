"""Intervals, ranks and verdicts hold their stated level."""

import numpy as np
import pytest
import scipy.stats
import verdicts
from pytest import approx

from dpsgym.results import statistics

GENERATOR = np.random.default_rng(0)
EPISODES = GENERATOR.lognormal(size=(1, 200))


def test_the_interval_agrees_with_the_normal_approximation():
    scores = np.random.default_rng(1).normal(5, 2, (1, 400))
    half = 1.96 * scores.std() / 20
    assert statistics.interval(scores) == approx(
        (scores.mean() - half, scores.mean() + half), abs=0.02
    )


def test_an_interval_covers_the_training_seeds():
    low, high = statistics.interval(np.outer([1.0, 2.0, 3.0], np.ones(50)))
    assert low < 1.4
    assert high > 2.6


def test_pairing_separates_agents_whose_own_intervals_overlap_and_ties_stay_ties():
    noise = GENERATOR.normal(0, 0.05, EPISODES.shape)
    scores = {
        "a": EPISODES,
        "tied": EPISODES + noise - noise.mean() + 1e-4,
        "worse": 1.05 * EPISODES,
    }
    assert statistics.interval(scores["worse"])[0] < statistics.interval(EPISODES)[1]
    assert statistics.ranks(scores) == {"a": 1, "tied": 1, "worse": 3}


def test_one_failure_shows_in_the_geometric_mean():
    scores = [ratio * EPISODES for ratio in (1, 1, 1, 81)]
    ratio = statistics.geometric_ratio(scores, [EPISODES] * 4)
    assert (ratio.value, *ratio.interval) == approx((3, 3, 3))
    like_them = scipy.stats.ttest_1samp(np.log([1, 1, 1, 81]), 0).confidence_interval()
    assert ratio.population == approx(np.exp(like_them))


def test_ranks_never_fall_down_the_table_nor_skip_a_shared_place():
    """A noisy agent ties with all, though the steady ones before it differ from each other."""
    noise = GENERATOR.normal(0, 3, EPISODES.shape)
    scores = {"noisy": EPISODES + noise - noise.mean() + 0.02, "first": EPISODES}
    scores |= {"second": EPISODES + 0.01, "last": EPISODES + 0.03}
    assert statistics.ranks(scores) == {"first": 1, "second": 2, "noisy": 2, "last": 4}


@pytest.mark.parametrize("seeds", [2, 3, 5])
@pytest.mark.parametrize("spread", [0.02, 0.4])
def test_verdicts_and_intervals_hold_their_level_with_few_seeds(seeds, spread):
    *false, of_loss, of_ratio = verdicts.rates(seeds, spread, trials=500)
    assert max(false) <= 0.07
    assert min(of_loss, of_ratio) >= 0.93


def test_with_seeds_alone_the_ratios_interval_is_welchs():
    first = np.array([[1.0], [1.3], [1.1]])
    second = np.array([[2.0], [1.7], [2.9]])
    welch = scipy.stats.ttest_ind(np.log(first[:, 0]), np.log(second[:, 0]), equal_var=False)
    low, high = statistics.geometric_ratio([first.repeat(9, 1)], [second.repeat(9, 1)]).interval
    assert np.log(high / low) == approx(np.ptp(welch.confidence_interval()))


def test_one_runaway_does_not_hide_that_an_agent_is_worse_in_every_episode():
    worse = 2 * EPISODES[:, :50]
    worse[0, 7] = 1e6
    assert statistics.verdict(worse, EPISODES[:, :50]) == "worse"
