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
OF_EPISODES, OF_PAIRS = 0.7, 0.2  # standard deviations of the logarithms
SPREADS = 0.02, 0.1, 0.4  # the same for the seeds
LARGEST = 1e4  # ratio that is tried


def trial(rng, seeds, spread):
    """Two learners and a controller with no seeds, all with an expected loss of 1."""

    def factor(deviation, *shape):
        return rng.lognormal(-(deviation**2) / 2, deviation, shape)

    shared = factor(OF_EPISODES, 1, EPISODES)
    learners = [factor(spread, seeds, 1) * factor(OF_PAIRS, seeds, EPISODES) for _ in range(2)]
    return [shared * own for own in (*learners, factor(OF_PAIRS, 1, EPISODES))]


def covers(interval):
    return interval[0] <= 1 <= interval[1]


def rates(seeds, spread, trials=TRIALS):
    """Of false verdicts against a learner and a controller, and of coverage of loss and ratio."""
    rng = np.random.default_rng([seeds, round(100 * spread)])
    outcomes = [
        (
            bool(statistics.verdict(first, second)),
            bool(statistics.verdict(first, controller)),
            covers(statistics.interval(first)),
            covers(statistics.geometric_ratio([first], [second]).interval),
        )
        for first, second, controller in (trial(rng, seeds, spread) for _ in range(trials))
    ]
    return np.mean(outcomes, axis=0)


def detectable(seeds, spread, trials=TRIALS // 10):
    """The least ratio of two learners' losses that gets a verdict in four trials of five."""
    rng = np.random.default_rng(0)
    pairs = [trial(rng, seeds, spread)[:2] for _ in range(trials)]
    low, high = 1.0, LARGEST
    for _ in range(12):
        ratio = np.sqrt(low * high)
        power = np.mean([statistics.verdict(ratio * a, b) == "worse" for a, b in pairs])
        low, high = (low, ratio) if power >= 0.8 else (ratio, high)
    return high


def table():
    false = "False verdicts against a learner", "Against a controller"
    yield ["Seeds", "Their spread", *false, "Coverage of a loss", "Of a ratio", "Ratio detected"]
    for seeds, spread in itertools.product((2, 3, 5), SPREADS):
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
