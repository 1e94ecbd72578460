"""Bootstrap intervals, paired ranks and geometric means of ratios.

Scores are matrices of runs by episodes. A learned agent has a run for each training seed, and a
resample draws runs as well as episodes. Every generator is seeded, so figures repeat.
"""

import functools
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.stats

from dpsgym._support.arrays import Array, Interval

RESAMPLES = 2000


@functools.lru_cache(maxsize=64)
def _weights(size: int, *seed: int) -> Array:
    return np.random.default_rng(seed).multinomial(size, np.full(size, 1 / size), RESAMPLES) / size


def _resampled_means(scores: Array, plant: int = 0, agent: int = 0) -> Array:
    """All agents on a plant get the same draws of episodes, which is what pairs them."""
    runs, episodes = scores.shape
    return ((_weights(runs, 1, plant, agent) @ scores) * _weights(episodes, 0, plant)).sum(axis=1)


def middle_95(draws: Array) -> Interval:
    low, high = np.percentile(draws, [2.5, 97.5])
    return float(low), float(high)


def interval(scores: Array) -> Interval:
    """A 95 % interval of the mean."""
    return middle_95(_resampled_means(scores))


def difference(first: Array, second: Array) -> Interval:
    """A 95 % interval of the mean of `first` less that of `second`, paired by episode."""
    return middle_95(_resampled_means(first) - _resampled_means(second, agent=1))


def ranks_of_draws(draws: Mapping[str, Array]) -> dict[str, int]:
    """For agents in order of their means, best first.

    Each shares the rank above it, unless one who has that rank is significantly better (95 %
    paired interval). Then its rank is its place in the order, as in 1, 1, 3.
    """
    found: dict[str, int] = {}
    group: list[Array] = []
    for place, (name, losses) in enumerate(draws.items(), 1):
        if any(middle_95(losses - other)[0] > 1e-9 * losses.mean() for other in group):
            group = []
        found[name] = place - len(group)
        group.append(losses)
    return found


def ranks(scores: Mapping[str, Array]) -> dict[str, int]:
    order = sorted(scores, key=lambda name: scores[name].mean())
    return ranks_of_draws(
        {name: _resampled_means(scores[name], agent=k) for k, name in enumerate(order)}
    )


def geometric_ratio(
    scores: Sequence[Array], references: Sequence[Array], agent: int = 0, first_plant: int = 0
) -> tuple[float, Array]:
    """The geometric mean over plants of the mean score over the reference's, and its resamples.

    Episodes and runs are drawn within each plant. `agent` and `first_plant` seed the draws.
    """
    pairs = list(zip(scores, references, strict=True))
    draws = [
        _resampled_means(losses, plant, agent) / _resampled_means(reference, plant)
        for plant, (losses, reference) in enumerate(pairs, first_plant)
    ]
    ratios = [losses.mean() / reference.mean() for losses, reference in pairs]
    return float(scipy.stats.gmean(ratios)), scipy.stats.gmean(draws)


def least_log_ratio(ratio: float, draws: Array, episodes: int, risk: float) -> float:
    """A one-sided lower bound, by Student's t on the resamples' spread."""
    return float(np.log(ratio) - scipy.stats.t.isf(risk, episodes - 1) * np.log(draws).std())
