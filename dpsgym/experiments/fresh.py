"""Whether a claimed score lasts on episodes that nobody could have seen."""

import secrets
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.experiments.evaluation import Evaluation, Progress, plan_evaluation, run_evaluations
from dpsgym.experiments.workers.pool import Pool
from dpsgym.results import statistics
from dpsgym.results.result import Result
from dpsgym.results.standings import floored

FEWEST_EPISODES = 10
RISK = 0.001  # that an honest agent is failed, by the bootstrap
MARGIN = 1.02  # a smaller loss of the gain is let pass


class Freshness(NamedTuple):
    lasts: bool
    reason: str


def _ratio(entrant: Result, baseline: Result, stream: int) -> tuple[float, Array]:
    """Both sets of episodes have the same training seeds, so only episodes are resampled."""
    scores, bases = (floored(result).mean(axis=0, keepdims=True) for result in (entrant, baseline))
    ratio = statistics.geometric_ratio([scores], [bases], first_plant=stream)
    return ratio.value, ratio.draws


def check_fresh(
    entry: Evaluation, claimed: Result, baseline: str, pool: Pool, progress: Progress | None
) -> Freshness:
    """Compare the loss over a baseline's on the claimed episodes, and on as many new ones."""
    count = len(claimed.seeds)
    first = 2**62 + secrets.randbits(61)
    seeds = list(range(first, first + count))
    rival = plan_evaluation(entry.env, entry.keywords, baseline, claimed.seeds)
    ran = dict(
        run_evaluations([rival, entry.on_seeds(seeds), rival.on_seeds(seeds)], pool, progress)
    )
    for result in (result for result in ran.values() if result.error):
        return Freshness(False, f"From seed {first}, {result.agent} failed: {result.error}")
    (then, then_draws) = _ratio(claimed, ran[0], 0)
    (now, now_draws) = _ratio(ran[1], ran[2], 1)
    lasts = statistics.least_log_ratio(now / then, now_draws - then_draws, count, RISK) <= np.log(
        MARGIN
    )
    return Freshness(
        bool(lasts),
        f"Its loss over {baseline}'s is {then:.3g} as claimed, and {now:.3g} on {count} fresh "
        f"episodes from seed {first}. So the score {'lasts' if lasts else 'does not last'}.",
    )
