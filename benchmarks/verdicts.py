"""How sure the verdicts are, on simulated losses: python benchmarks/verdicts.py

A loss is a product of three lognormal factors: the episode's, which all agents share; the training
seed's; and one for each pair of those.
"""

import itertools

import numpy as np
from measured import keep

from dpsgym.results import statistics

TRIALS = 4000
EPISODES = 50
LARGEST = 1e4  # the largest ratio that is tried

# The standard deviations of the three factors' logarithms.
EPISODE_SPREAD = 0.7
PAIR_SPREAD = 0.2
SEED_SPREADS = 0.02, 0.1, 0.4


def trial(rng, seeds, spread):
    """Draw the losses of two learners and of a controller, all with an expected value of 1.

    A learner's have the shape (seeds, episodes), and the controller's (1, episodes).
    """

    def factor(deviation, *shape):
        return rng.lognormal(-(deviation**2) / 2, deviation, shape)

    shared = factor(EPISODE_SPREAD, 1, EPISODES)
    first = factor(spread, seeds, 1) * factor(PAIR_SPREAD, seeds, EPISODES)
    second = factor(spread, seeds, 1) * factor(PAIR_SPREAD, seeds, EPISODES)
    controller = factor(PAIR_SPREAD, 1, EPISODES)
    return shared * first, shared * second, shared * controller


def covers(interval):
    """Return whether the interval holds the true value, which is 1."""
    return interval[0] <= 1 <= interval[1]


def rates(seeds, spread, trials=TRIALS):
    """Return four shares of the trials.

    They are the false verdicts against a learner and against a controller, and the intervals that
    cover the true loss and the true ratio.
    """
    rng = np.random.default_rng([seeds, round(100 * spread)])
    outcomes = []
    for _ in range(trials):
        first, second, controller = trial(rng, seeds, spread)
        outcome = (
            bool(statistics.verdict(first, second)),
            bool(statistics.verdict(first, controller)),
            covers(statistics.interval(first)),
            covers(statistics.geometric_ratio([first], [second]).interval),
        )
        outcomes.append(outcome)
    return np.mean(outcomes, axis=0)


def detectable(seeds, spread, trials=TRIALS // 10):
    """Bisect for the least ratio of two learners' losses that gets a verdict four times in five."""
    rng = np.random.default_rng(0)
    pairs = [trial(rng, seeds, spread)[:2] for _ in range(trials)]
    low = 1.0
    high = LARGEST
    for _ in range(12):
        ratio = np.sqrt(low * high)
        power = np.mean([statistics.verdict(ratio * a, b) == "worse" for a, b in pairs])
        if power >= 0.8:
            high = ratio
        else:
            low = ratio
    return high


def table():
    """Yield the header, and a row for each number of seeds and each spread between them."""
    yield [
        "Seeds",
        "Their spread",
        "False verdicts against a learner",
        "Against a controller",
        "Coverage of a loss",
        "Of a ratio",
        "Ratio detected",
    ]
    for seeds, spread in itertools.product((2, 3, 5), SEED_SPREADS):
        shares = [f"{100 * share:.1f} %" for share in rates(seeds, spread)]
        ratio = detectable(seeds, spread)
        yield [
            str(seeds),
            f"{100 * spread:g} %",
            *shares,
            f"{ratio:.3g}" if ratio < LARGEST else "none",
        ]


if __name__ == "__main__":
    keep("verdicts", table())
