"""Going back to a moment of an episode, and trying several futures from one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dpsgym._support.arrays import Array, Mask, Signal
from dpsgym.backends.numba.episodes.actions import as_action, bad_action
from dpsgym.backends.numba.episodes.batch import Batch, step_function
from dpsgym.backends.numba.episodes.layout import ALERTED, COST, REWARD, TERMINATED, TRUNCATED
from dpsgym.tasks import identity


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What `get_state` gives. It may be pickled, for the same version of dpsgym."""

    task: tuple[str, str, int]  # the environment's class, the fingerprint, and the copies
    episodes: Mapping[str, NDArray[np.number]]
    attributes: Mapping[str, object]  # the environment's: its generators, and who has ended


def task_of(env: object, batch: Batch) -> tuple[str, str, int]:
    return type(env).__name__, identity.fingerprint(batch.setup), batch.count


class Rollouts(NamedTuple):
    """What `step` would have given, by rollout, step and, for a vector environment, copy.

    Once an episode has ended, its rewards and costs are 0 and the rest stays as it was.
    """

    observations: Signal
    rewards: Array
    terminated: Mask
    truncated: Mask
    outputs: Array
    costs: Array


def roll_out(batch: Batch, actions: ArrayLike, action_shape: tuple[int, ...]) -> Rollouts:
    if np.ndim(actions) != 2 + len(action_shape) or not np.size(actions):
        raise ValueError(
            f"Give actions of shape (rollouts, steps, {', '.join(map(str, action_shape))}), "
            f"not {np.shape(actions)}."
        )
    rollouts, steps = np.shape(actions)[:2]
    plans = as_action(actions, (rollouts, steps, *action_shape))
    if not np.isfinite(plans).all():
        raise bad_action(actions, plans.shape)
    branches = batch.spare(rollouts * batch.count)
    branches.restore(batch.snapshot())
    copies = branches.copies
    seen = []
    reported = []
    for step in range(steps):
        copies.pending[:] = copies.reports[:, TERMINATED] + copies.reports[:, TRUNCATED] > 0
        copies.reports[:, [REWARD, COST]] = copies.alerts[:] = 0
        copies.actions[:] = plans[:, step].reshape(copies.actions.shape)
        if step_function()(branches.config, copies, 0, branches.count, 0) == ALERTED:
            branches.attend()
        seen.append(copies.observations.reshape(rollouts, *action_shape[:-1], -1).copy())
        reported.append(copies.reports.reshape(rollouts, *action_shape[:-1], -1).copy())
    reports = np.stack(reported, axis=1)
    return Rollouts(
        observations=np.stack(seen, axis=1),
        rewards=reports[..., REWARD],
        terminated=reports[..., TERMINATED] > 0,
        truncated=reports[..., TRUNCATED] > 0,
        outputs=reports[..., batch.outputs],
        costs=reports[..., COST],
    )
