"""Intervals of 95 %, paired ranks and geometric means of ratios.

Scores are matrices of runs by episodes, where a learned agent has a run for each training seed.
Episodes are many and skewed, so they are resampled. Runs are too few for that, so they get
Student's t, on their logarithms. The two margins add in quadrature. Every generator is seeded.
"""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtr, stdtrit  # scipy.stats would slow every start

from dpsgym._support.arrays import Array, Interval

RESAMPLES = 2000  # of the bootstrap
FEW_EPISODES = 20  # under which resamples cannot show the tails
ROUNDING = 1e-9  # a relative difference up to this is only rounding
LARGEST_EXPONENT = 700  # exp overflows a little above this

# The verdicts on a significant difference. Where there is none, the verdict is empty.
BETTER = "better"
WORSE = "worse"


class Ratio(NamedTuple):
    """A geometric mean over plants of a ratio of losses. An interval that cannot be had is None.

    Attributes:
        interval: the interval that treats the set of plants as fixed.
        population: the interval that treats the plants as a random sample of plants like them.
        draws: the ratio's logarithm in each resample of the episodes.
    """

    value: float
    interval: Interval | None
    population: Interval | None
    draws: Array


@dataclass(frozen=True)
class Rank:
    """A place in a ranking, counted from 1. It is shown as "2", or as "2=" if it is shared."""

    place: int
    is_shared: bool

    def __str__(self) -> str:
        return f"{self.place}=" if self.is_shared else str(self.place)


def geometric_mean(values: Sequence[float | np.floating]) -> float:
    """Return exp(mean(log(values))), or 0 if any value is 0."""
    if not all(values):
        return 0.0
    return float(np.exp(np.log(np.asarray(values)).mean()))


@functools.lru_cache(maxsize=64)
def _bootstrap_weights(episodes: int, plant: int) -> Array:
    """Return each episode's share of each resample, with the shape (resamples, episodes)."""
    generator = np.random.default_rng([0, plant])
    return generator.multinomial(episodes, np.full(episodes, 1 / episodes), RESAMPLES) / episodes


def _resampled_means(scores: Array, plant: int = 0) -> Array:
    """Return the mean score in each resample of the episodes.

    All agents on a plant get the same resamples, which is what pairs them.
    """
    return _bootstrap_weights(scores.shape[1], plant) @ scores.mean(axis=0)


def _student_quantile(freedom: float) -> float:
    """Return the standard errors on each side of a 95 % interval, by Student's t."""
    return float(stdtrit(freedom, 0.975))


def _episode_margins(value: float, draws: Array, episodes: int) -> Array:
    """Return the margins below and above a value, from its resamples.

    These are Hesterberg's expanded percentiles. With few episodes, neither margin is less than that
    of Student's t.
    """
    deviations = _student_quantile(episodes - 1) * math.sqrt(episodes / (episodes - 1))
    low, high = np.quantile(draws, ndtr([-deviations, deviations]))
    least = deviations * draws.std() if episodes < FEW_EPISODES else 0.0
    return np.maximum([value - low, high - value], least)


def _seed_margins(scores: Sequence[Array]) -> Array:
    """Return the margin that the training seeds give to the logarithm of each matrix's mean.

    Added in quadrature, they are the margin of a sum or a difference of those logarithms.

    Matrices with equally many runs pool their degrees of freedom, as in Welch's test. That test is
    too bold with unequal counts of runs, so those are not pooled. It is too bold with two runs as
    well, so those give up one degree of freedom.
    """
    variances = np.zeros(len(scores))
    indices_by_runs = defaultdict(list)
    for index, matrix in enumerate(scores):
        means = matrix.mean(axis=1)
        if np.ptp(means):
            logarithms = np.log(np.maximum(means, ROUNDING * means.max()))
            variances[index] = logarithms.var(ddof=1) / len(means)
            indices_by_runs[len(means)].append(index)

    margins = np.sqrt(variances)
    for runs, indices in indices_by_runs.items():
        pooled = variances[indices]
        freedom = (runs - 1) * pooled.sum() ** 2 / (pooled**2).sum()
        if runs == 2:
            freedom = max(freedom - 1, 1)
        margins[indices] *= _student_quantile(freedom)
    return margins


def _linear_margins(mean: float, log_margin: float) -> Array:
    """Return the margins below and above a mean, from the margin of its logarithm."""
    return mean * np.abs(np.expm1([-log_margin, min(log_margin, LARGEST_EXPONENT)]))


def interval(scores: Array) -> Interval:
    """Return the interval of the mean score. It needs two episodes, or two runs."""
    mean = float(scores.mean())
    episodes = scores.shape[1]
    (seed_margin,) = _seed_margins([scores])
    margins = _linear_margins(mean, seed_margin)
    if episodes > 1:
        margins = np.hypot(margins, _episode_margins(mean, _resampled_means(scores), episodes))
    below, above = margins.tolist()
    return max(mean - below, 0.0), mean + above


def share_interval(share: float, episodes: int) -> Interval:
    """Return Clopper and Pearson's interval for a share of the episodes."""
    count = share * episodes
    low = betaincinv(count, episodes - count + 1, 0.025) if share > 0 else 0.0
    high = betaincinv(count + 1, episodes - count, 0.975) if share < 1 else 1.0
    return float(low), float(high)


def difference(first: Array, second: Array) -> Interval:
    """Return the interval of the mean of `first` less the mean of `second`, paired by episode."""
    value = float(first.mean() - second.mean())
    episodes = first.shape[1]
    seed_margins = _seed_margins([first, second])
    first_margins = _linear_margins(first.mean(), seed_margins[0])
    second_margins = _linear_margins(second.mean(), seed_margins[1])
    # The second mean is subtracted, so its upper margin widens the lower end.
    margins = np.hypot(first_margins, second_margins[::-1])
    if episodes > 1:
        draws = _resampled_means(first) - _resampled_means(second)
        margins = np.hypot(margins, _episode_margins(value, draws, episodes))
    below, above = margins.tolist()
    return value - below, value + above


def verdict(first: Array, second: Array) -> str:
    """Return "better" or "worse" if `first` is significantly lower or higher, or else ""."""
    low, high = difference(first, second)
    rounding = ROUNDING * second.mean()
    if high < -rounding:
        return BETTER
    if low > rounding:
        return WORSE
    return ""


def _exponential_interval(logarithm: float, margins: Array) -> Interval:
    """Return a value's interval, from its logarithm and the margins below and above that."""
    low, high = np.exp(logarithm + np.minimum(margins, LARGEST_EXPONENT) * [-1, 1])
    return float(low), float(high)


def geometric_ratio(
    scores: Sequence[Array], references: Sequence[Array], first_plant: int = 0
) -> Ratio:
    """Return the geometric mean over plants of the mean score over the reference's mean score.

    Each list has a matrix for each plant. The plants are numbered from `first_plant`, and a plant's
    number seeds its resamples.
    """
    pairs = list(zip(scores, references, strict=True))
    plants = len(pairs)
    episodes = min(matrix.shape[1] for matrix in scores)
    with np.errstate(all="ignore"):  # A resample may have only episodes with no loss.
        log_ratios = np.log([losses.mean() / reference.mean() for losses, reference in pairs])
        resampled_ratios = [
            _resampled_means(losses, plant) / _resampled_means(reference, plant)
            for plant, (losses, reference) in enumerate(pairs, first_plant)
        ]
        mean = float(log_ratios.mean())
        draws = np.log(resampled_ratios).mean(axis=0)
    if episodes == 1 or not np.isfinite(draws).all():
        return Ratio(math.exp(mean), None, None, draws)

    seed_margin = np.linalg.norm(_seed_margins([*scores, *references])) / plants
    margins = np.hypot(_episode_margins(mean, draws, episodes), seed_margin)
    population = None
    if plants > 1:
        plant_margin = _student_quantile(plants - 1) * log_ratios.std(ddof=1) / math.sqrt(plants)
        population = _exponential_interval(mean, np.maximum(margins, plant_margin))
    return Ratio(math.exp(mean), _exponential_interval(mean, margins), population, draws)


def ranks_in(order: Sequence[str], is_worse: Callable[[str, str], bool]) -> dict[str, int]:
    """Return the places of agents that are listed in order of their means, best first.

    An agent shares the place of the agent before it, unless it is significantly worse than any
    agent in that place. Then it takes its own place in the order, as in 1, 1, 3.
    """
    places: dict[str, int] = {}
    tied: list[str] = []
    for position, name in enumerate(order, 1):
        if any(is_worse(name, other) for other in tied):
            tied = []
        places[name] = position - len(tied)
        tied.append(name)
    return places


def ranks(scores: Mapping[str, Array]) -> dict[str, int]:
    """Return each agent's place by its mean score, with ties as in `ranks_in`."""
    order = sorted(scores, key=lambda name: scores[name].mean())
    return ranks_in(order, lambda name, other: verdict(scores[name], scores[other]) == WORSE)


def with_ties(places: Mapping[str, int]) -> dict[str, Rank]:
    """Return each agent's place together with whether another agent shares it."""
    counts = Counter(places.values())
    return {name: Rank(place, is_shared=counts[place] > 1) for name, place in places.items()}


def least_log_ratio(ratio: float, draws: Array, episodes: int, risk: float) -> float:
    """Return a lower bound on a ratio's logarithm, which is wrong with the probability `risk`.

    It applies Student's t to the spread of `draws`, the logarithm's resamples.
    """
    return float(np.log(ratio) + stdtrit(episodes - 1, risk) * draws.std())
