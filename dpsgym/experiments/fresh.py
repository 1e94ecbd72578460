"""Checking whether a claimed score lasts on episodes that nobody could have seen.

An agent that was fitted to the test episodes does worse on new ones. New episodes may also just be
harder, so the agent's loss is divided by a baseline's on each set, and the two ratios are compared.
"""

import secrets
from typing import NamedTuple

import numpy as np

from dpsgym.experiments.evaluation import Evaluation, Progress, plan_evaluation, run_evaluations
from dpsgym.experiments.workers.pool import Pool
from dpsgym.results import statistics
from dpsgym.results.result import Result
from dpsgym.results.standings import floored

FEWEST_EPISODES = 10  # that the bootstrap needs
RISK = 0.001  # the probability that an honest agent fails the check
MARGIN = 1.02  # the factor by which the ratio may grow, even if that growth is significant

_LOWEST_SEED = 2**62  # far beyond the seeds of tuning, validation and test episodes
_RANDOM_BITS = 61  # so that the seeds stay below 2**63


class Freshness(NamedTuple):
    """Whether a score lasts, and a sentence that gives the figures."""

    lasts: bool
    reason: str


def _loss_ratio(entrant: Result, baseline: Result, stream: int) -> statistics.Ratio:
    """Return the entrant's loss over the baseline's. `stream` seeds the bootstrap.

    Both sets of episodes have the same training seeds. So the runs are averaged first, and only
    the episodes are resampled.
    """
    losses = floored(entrant).mean(axis=0, keepdims=True)
    baseline_losses = floored(baseline).mean(axis=0, keepdims=True)
    return statistics.geometric_ratio([losses], [baseline_losses], first_plant=stream)


def check_fresh(
    evaluation: Evaluation, claimed: Result, baseline: str, pool: Pool, progress: Progress | None
) -> Freshness:
    """Compare the loss over a baseline's on the claimed episodes, and on as many new ones."""
    count = len(claimed.seeds)
    first_seed = _LOWEST_SEED + secrets.randbits(_RANDOM_BITS)
    fresh_seeds = range(first_seed, first_seed + count)
    of_baseline = plan_evaluation(evaluation.env, evaluation.keywords, baseline, claimed.seeds)
    plans = [of_baseline, evaluation.on_seeds(fresh_seeds), of_baseline.on_seeds(fresh_seeds)]
    results = dict(run_evaluations(plans, pool, progress))
    for result in results.values():
        if result.error:
            reason = f"From seed {first_seed}, {result.agent} failed: {result.error}"
            return Freshness(False, reason)

    baseline_on_claimed = results[0]
    agent_on_fresh = results[1]
    baseline_on_fresh = results[2]
    claimed_ratio = _loss_ratio(claimed, baseline_on_claimed, stream=0)
    fresh_ratio = _loss_ratio(agent_on_fresh, baseline_on_fresh, stream=1)
    least_log_growth = statistics.least_log_ratio(
        fresh_ratio.value / claimed_ratio.value,
        fresh_ratio.draws - claimed_ratio.draws,
        count,
        RISK,
    )
    lasts = bool(least_log_growth <= np.log(MARGIN))
    return Freshness(
        lasts,
        f"Its loss over {baseline}'s is {claimed_ratio.value:.3g} as claimed, and "
        f"{fresh_ratio.value:.3g} on {count} fresh episodes from seed {first_seed}. "
        f"So the score {'lasts' if lasts else 'does not last'}.",
    )
