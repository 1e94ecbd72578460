"""Intervals of 95 %, paired ranks and geometric means of ratios.

Scores are matrices of runs by episodes, where a learned agent has a run for each training seed.
Episodes are many and skewed, so they are resampled. Runs are too few for that, so they get
Student's t, on their logarithms. The two margins add in quadrature. Every generator is seeded.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit  # scipy.stats would add half a second to every start

from dpsgym._support.arrays import Array, Interval

RESAMPLES = 2000
FEW_EPISODES = 20  # under which resamples cannot show the tails
ROUNDING = 1e-9


class Ratio(NamedTuple):
    """A geometric mean over plants. An interval that cannot be had is None.

    Attributes:
        interval: on these very plants.
        population: on plants like them, of which these are taken to be a random sample.
        draws: its logarithm, in each resample of the episodes.
    """

    value: float
    interval: Interval | None
    population: Interval | None
    draws: Array


@functools.lru_cache(maxsize=64)
def _weights(size: int, plant: int) -> Array:
    generator = np.random.default_rng([0, plant])
    return generator.multinomial(size, np.full(size, 1 / size), RESAMPLES) / size


def _resampled_means(scores: Array, plant: int = 0) -> Array:
    """All agents on a plant get the same draws of episodes, which is what pairs them."""
    return _weights(scores.shape[1], plant) @ scores.mean(axis=0)


def _student(freedom: float) -> float:
    return float(stdtrit(freedom, 0.975))


def _episode_margins(value: float, draws: Array, episodes: int) -> Array:
    """Below and above, by Hesterberg's expanded percentiles."""
    deviations = _student(episodes - 1) * math.sqrt(episodes / (episodes - 1))
    low, high = np.quantile(draws, ndtr([-deviations, deviations]))
    least = deviations * draws.std() if episodes < FEW_EPISODES else 0.0
    return np.maximum([value - low, high - value], least)


def _seed_margins(scores: Sequence[Array]) -> Array:
    """Each matrix's share of the margin of a sum of their means' logarithms.

    Those with as many runs pool their degrees of freedom, as in Welch's test. That test is too bold
    with unequal counts or with pairs of runs, so the first stay apart and the second give one up.
    """
    variances = np.zeros(len(scores))
    groups = defaultdict(list)
    for k, matrix in enumerate(scores):
        if np.ptp(means := matrix.mean(axis=1)):
            variances[k] = np.log(np.maximum(means, ROUNDING * means.max())).var(ddof=1) / len(
                means
            )
            groups[len(means)].append(k)
    margins = np.sqrt(variances)
    for runs, members in groups.items():
        freedom = (runs - 1) * variances[members].sum() ** 2 / (variances[members] ** 2).sum()
        margins[members] *= _student(max(freedom - 1, 1) if runs == 2 else freedom)
    return margins


def _from_logarithm(mean: float, margin: float) -> Array:
    """The margins below and above a mean."""
    return mean * np.abs(np.expm1([-margin, min(margin, 700)]))


def interval(scores: Array) -> Interval:
    """Of the mean. It needs two episodes, or two runs."""
    mean = float(scores.mean())
    episodes = scores.shape[1]
    margins = _from_logarithm(mean, _seed_margins([scores])[0])
    if episodes > 1:
        margins = np.hypot(margins, _episode_margins(mean, _resampled_means(scores), episodes))
    return max(mean - float(margins[0]), 0.0), mean + float(margins[1])


def difference(first: Array, second: Array) -> Interval:
    """Of the mean of `first` less that of `second`, paired by episode."""
    value = float(first.mean() - second.mean())
    shares = _seed_margins([first, second])
    of_first, of_second = map(_from_logarithm, (first.mean(), second.mean()), shares)
    margins = np.hypot(of_first, of_second[::-1])
    if first.shape[1] > 1:
        draws = _resampled_means(first) - _resampled_means(second)
        margins = np.hypot(margins, _episode_margins(value, draws, first.shape[1]))
    return value - float(margins[0]), value + float(margins[1])


def verdict(first: Array, second: Array) -> str:
    """Whether the first is significantly "better" or "worse", or else nothing."""
    (low, high) = difference(first, second)
    rounding = ROUNDING * second.mean()
    return "better" if high < -rounding else "worse" if low > rounding else ""


def _around(logarithm: float, margins: Array) -> Interval:
    low, high = np.exp(logarithm + np.minimum(margins, 700) * [-1, 1])
    return float(low), float(high)


def geometric_ratio(
    scores: Sequence[Array], references: Sequence[Array], first_plant: int = 0
) -> Ratio:
    """Of each plant's mean score over its reference's. `first_plant` seeds the resamples."""
    pairs = list(zip(scores, references, strict=True))
    episodes = min(s.shape[1] for s in scores)
    with np.errstate(all="ignore"):  # a resample may have only episodes with no loss
        logarithms = np.log([losses.mean() / base.mean() for losses, base in pairs])
        resampled = [
            _resampled_means(losses, plant) / _resampled_means(base, plant)
            for plant, (losses, base) in enumerate(pairs, first_plant)
        ]
        mean = float(logarithms.mean())
        draws = np.log(resampled).mean(axis=0)
    if episodes == 1 or not np.isfinite(draws).all():
        return Ratio(math.exp(mean), None, None, draws)
    of_seeds = np.linalg.norm(_seed_margins([*scores, *references])) / len(pairs)
    margins = np.hypot(_episode_margins(mean, draws, episodes), of_seeds)
    population = None
    if len(pairs) > 1:
        of_plants = _student(len(pairs) - 1) * logarithms.std(ddof=1) / math.sqrt(len(pairs))
        population = _around(mean, np.maximum(margins, of_plants))
    return Ratio(math.exp(mean), _around(mean, margins), population, draws)


def ranks_in(order: Sequence[str], is_worse: Callable[[str, str], bool]) -> dict[str, int]:
    """For agents in order of their means, best first.

    Each shares the rank above it, unless it is significantly worse than one who has that rank. Then
    its rank is its place in the order, as in 1, 1, 3.
    """
    found: dict[str, int] = {}
    group: list[str] = []
    for place, name in enumerate(order, 1):
        if any(is_worse(name, other) for other in group):
            group = []
        found[name] = place - len(group)
        group.append(name)
    return found


def ranks(scores: Mapping[str, Array]) -> dict[str, int]:
    order = sorted(scores, key=lambda name: scores[name].mean())
    return ranks_in(order, lambda name, other: verdict(scores[name], scores[other]) == "worse")


def least_log_ratio(ratio: float, draws: Array, episodes: int, risk: float) -> float:
    """A one-sided lower bound, by Student's t on the spread of its logarithm's resamples."""
    return float(np.log(ratio) + stdtrit(episodes - 1, risk) * draws.std())
