"""Going back to a moment of an episode, and trying several futures from one moment."""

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
    """An environment's state, from `get_state`. It may be pickled, for the same version of dpsgym.

    Attributes:
        task: what `task_of` gives for the environment, which `set_state` checks.
        episodes: the back end's arrays by name, each with a row for each copy.
        attributes: the environment's own changing attributes, such as its random generators.
    """

    task: tuple[str, str, int]
    episodes: Mapping[str, NDArray[np.number]]
    attributes: Mapping[str, object]


def task_of(env: object, batch: Batch) -> tuple[str, str, int]:
    """Return the name of an environment's class, its task's fingerprint and its count of copies."""
    return type(env).__name__, identity.fingerprint(batch.setup), batch.count


class Rollouts(NamedTuple):
    """What `step` would have given for each plan.

    Each array's shape begins with (rollouts, steps), or with (rollouts, steps, copies) for a vector
    environment. After an episode's end, its rewards and costs are 0 and the rest stays as it was.
    """

    observations: Signal
    rewards: Array
    terminated: Mask
    truncated: Mask
    outputs: Array
    costs: Array


def roll_out(batch: Batch, actions: ArrayLike, action_shape: tuple[int, ...]) -> Rollouts:
    """Run plans with the shape (rollouts, steps, *action_shape) on copies of a batch's episodes."""
    plans = _checked_plans(actions, action_shape)
    rollouts, steps = plans.shape[:2]
    branches = batch.spare(rollouts * batch.count)
    branches.restore(batch.snapshot())
    copies = branches.copies

    by_rollout = (rollouts, *action_shape[:-1], -1)  # the shape of one step's results
    observations = []
    step_reports = []
    for step in range(steps):
        # The compiled step skips a pending copy, so an episode that has ended stays as it is.
        has_ended = copies.reports[:, TERMINATED] + copies.reports[:, TRUNCATED] > 0
        copies.pending[:] = has_ended
        copies.reports[:, [REWARD, COST]] = 0
        copies.alerts[:] = 0
        copies.actions[:] = plans[:, step].reshape(copies.actions.shape)
        if step_function()(branches.config, copies, 0, branches.count, 0) == ALERTED:
            branches.attend()
        observations.append(copies.observations.reshape(by_rollout).copy())
        step_reports.append(copies.reports.reshape(by_rollout).copy())

    reports = np.stack(step_reports, axis=1)
    return Rollouts(
        observations=np.stack(observations, axis=1),
        rewards=reports[..., REWARD],
        terminated=reports[..., TERMINATED] > 0,
        truncated=reports[..., TRUNCATED] > 0,
        outputs=reports[..., batch.outputs],
        costs=reports[..., COST],
    )


def _checked_plans(actions: ArrayLike, action_shape: tuple[int, ...]) -> NDArray[np.number]:
    if np.ndim(actions) != 2 + len(action_shape) or not np.size(actions):
        raise ValueError(
            f"Give actions of shape (rollouts, steps, {', '.join(map(str, action_shape))}), "
            f"not {np.shape(actions)}."
        )
    rollouts, steps = np.shape(actions)[:2]
    plans = as_action(actions, (rollouts, steps, *action_shape))
    if not np.isfinite(plans).all():
        raise bad_action(actions, plans.shape)
    return plans
