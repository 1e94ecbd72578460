import numpy as np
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
    mean, draws = statistics.geometric_ratio(scores, [EPISODES] * 4)
    assert mean == approx(3)
    assert draws == approx(3)


def test_ranks_never_fall_down_the_table_nor_skip_a_shared_place():
    """A noisy agent ties with all, though the steady ones before it differ from each other."""
    noise = GENERATOR.normal(0, 3, EPISODES.shape)
    scores = {"noisy": EPISODES + noise - noise.mean() + 0.02, "first": EPISODES}
    scores |= {"second": EPISODES + 0.01, "last": EPISODES + 0.03}
    assert statistics.ranks(scores) == {"first": 1, "second": 2, "noisy": 2, "last": 4}
