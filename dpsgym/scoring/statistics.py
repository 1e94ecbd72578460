"""Bootstrap intervals, paired ranks and interquartile means.

Scores are matrices of runs by episodes. A learned agent has a run for each training seed, and a
resample draws runs as well as episodes. Every generator is seeded, so figures repeat.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.stats

from dpsgym.arrays import Array, Interval

RESAMPLES = 2000


def _resampled_means(scores: Array, episode_seed: int, run_seed: int) -> Array:
    """Calls with one `episode_seed` draw the same episodes, which is what pairs them."""
    weights = [
        np.random.default_rng(seed).multinomial(size, np.full(size, 1 / size), RESAMPLES) / size
        for seed, size in zip(([1, run_seed], [0, episode_seed]), scores.shape, strict=True)
    ]
    return ((weights[0] @ scores) * weights[1]).sum(axis=1)


def _middle_95(draws: Array) -> Interval:
    low, high = np.percentile(draws, [2.5, 97.5])
    return float(low), float(high)


def interval(scores: Array) -> Interval:
    """A 95 % interval of the mean."""
    return _middle_95(_resampled_means(scores, 0, 0))


def difference(first: Array, second: Array) -> Interval:
    """A 95 % interval of the mean of `first` less that of `second`, paired by episode."""
    return _middle_95(_resampled_means(first, 0, 0) - _resampled_means(second, 0, 1))


def ranks(scores: Mapping[str, Array]) -> dict[str, int]:
    """One more than the number of others that are lower by a whole paired interval."""
    return {
        name: 1 + sum(difference(own, other)[0] > 1e-9 * own.mean() for other in scores.values() if other is not own)
        for name, own in scores.items()
    }


def interquartile_ratio(pairs: Sequence[tuple[Array, Array]]) -> tuple[float, Interval]:
    """Over plants, the interquartile mean of mean scores over the reference's, and its interval.

    The resampling is stratified: episodes and runs are drawn within each plant.
    """
    ratios = [scores.mean() / reference.mean() for scores, reference in pairs]
    draws = [
        _resampled_means(scores, k, k) / _resampled_means(reference, k, k)
        for k, (scores, reference) in enumerate(pairs)
    ]
    return float(scipy.stats.trim_mean(ratios, 0.25)), _middle_95(scipy.stats.trim_mean(draws, 0.25))
