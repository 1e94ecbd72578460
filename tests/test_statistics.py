import numpy as np
from pytest import approx

from dpsgym.scoring import statistics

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


def test_the_interquartile_mean_leaves_out_the_outer_quarters():
    scores = [ratio * EPISODES for ratio in (0.1, 2, 4, 1000)]
    mean, draws = statistics.interquartile_ratio(scores, [EPISODES] * 4)
    assert mean == approx(3)
    assert draws == approx(3)
