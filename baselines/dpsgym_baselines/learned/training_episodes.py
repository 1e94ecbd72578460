"""The episodes that an update of dpc is made of: design episodes, and trials of the loop check.

A design episode is never quiet for long, so its loss hardly shows a loop that rings, or that is on
the edge of stability. A trial of the check is quiet after one change of the setpoints, and has an
error at its full size. Only the end of a trial counts, which tells how well the loop has settled.
Here a trial also has the sensors' noise. A loop near the edge of stability amplifies that, so the
gradient keeps pushing the policy away from the edge after the trial is passed.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from gymnasium.utils import seeding

from dpsgym._support.arrays import Mask
from dpsgym.discretise.grids import grid_change
from dpsgym.experiments.seeds import training_seed
from dpsgym.jax import JaxEnv
from dpsgym.loop_check.trials import LoopTrial
from dpsgym.tasks.draw import EpisodeDraw

POOL_EPISODES = 1024  # the design episodes that are drawn once, and that each update samples from


class UpdateEpisodes(NamedTuple):
    """The draws of one update along a first axis, and whether each is a trial of the check."""

    draws: EpisodeDraw
    is_trial: Mask


class EpisodePool:
    """The design episodes of one run, and the draws of the check's trials."""

    def __init__(self, env: JaxEnv, seed: int, trials: Sequence[LoopTrial]) -> None:
        first_seed = training_seed(seed, 1)
        design = env.draw(list(range(first_seed, first_seed + POOL_EPISODES)))
        of_trials = [_trial_draw(env, trial) for trial in trials]
        self._draws = jax.tree.map(lambda *rows: np.concatenate(rows), design, *of_trials)
        self._trial_rows = {trial: row for row, trial in enumerate(trials, POOL_EPISODES)}

    def sample(
        self, count: int, trials: Sequence[LoopTrial], generator: np.random.Generator
    ) -> UpdateEpisodes:
        """Return `count` episodes, which are the `trials` and then random design episodes.

        Each gets the noise of another design episode, so that none can be learned by heart.
        """
        trial_rows = np.array([self._trial_rows[trial] for trial in trials], int)
        rows, donors = generator.integers(POOL_EPISODES, size=(2, count))
        rows[: len(trials)] = trial_rows
        draws = jax.tree.map(lambda table: table[rows], self._draws)
        draws = dataclasses.replace(
            draws, noise=self._draws.noise[donors], biases=self._draws.biases[donors]
        )
        return UpdateEpisodes(draws, rows >= POOL_EPISODES)


def _trial_draw(env: JaxEnv, trial: LoopTrial) -> EpisodeDraw:
    """Return a batch of one draw, which is as much of a trial as fits in an episode of `env`."""
    setup = env.episode.setup
    batch = trial.environment(setup.scenario.duration, len(setup.hidden)).batch
    generator, _ = seeding.np_random(0)
    draw = batch.draw([generator])
    return dataclasses.replace(draw, start=draw.start @ grid_change(batch.solver.grid, env.grid))
