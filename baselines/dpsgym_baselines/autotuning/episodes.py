"""The design episodes that the automatic tuning scores an agent on."""

import functools
import math

import numpy as np

from dpsgym.agents.protocol import Agent
from dpsgym.backends.numba.monitor import SolverError
from dpsgym.envs.env import PlantEnv
from dpsgym.envs.loop import closed_loop
from dpsgym.experiments.seeds import seeds
from dpsgym.loop_check.environments import by_output, environment_for, start_between
from dpsgym.nominal.economic_targets import economic_targets
from dpsgym.tasks import Problem, Scenario
from dpsgym.tasks.batch_process import batch_scenario
from dpsgym.tasks.benchmark import SETTLING_TIMES_PER_EPISODE
from dpsgym.tasks.margins import design_errors, design_kinds, design_score
from dpsgym.tasks.operation import FLOOR_ERROR

EPISODES = 6  # that a score is taken over
BEATS_HOLD = 0.99  # the ratio of the scores under which an agent counts as doing something
USUAL_SHARE = 0.6  # The episodes draw from this middle share of the setpoints' ranges.
START_BACK_OFF = 0.3  # A start keeps this fraction of each constraint's scale inside it.


class DesignEpisodes:
    """The design episodes of one problem, on the tuning seeds.

    Attributes:
        operations: what the agents have spent on them so far.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._env = _design_environment(problem)
        self.operations = 0.0
        # The floor keeps losses that are all negligible from being told apart.
        duration = self._env.batch.setup.scenario.duration
        self._loss_floor = FLOOR_ERROR**2 * problem.unit_loss * duration

    def score(self, agent: Agent | None, episodes: int = EPISODES) -> float:
        """Return the exponential of `design_score`, a typical loss. None holds the inputs."""
        try:
            losses = [self._loss(agent, seed) for seed in seeds("tuning", episodes)]
        except SolverError:
            return math.inf
        return math.exp(design_score(np.add(losses, self._loss_floor)))

    def beats_hold(self, score: float) -> bool:
        """Return whether a score is better than that of holding the inputs, where it can be."""
        is_negligible = self._score_of_hold < 2 * self._loss_floor
        return score < BEATS_HOLD * self._score_of_hold or is_negligible

    @functools.cached_property
    def _score_of_hold(self) -> float:
        return self.score(None)

    def _loss(self, agent: Agent | None, seed: int) -> float:
        obs, info = self._env.reset(seed=seed)
        if agent is None:
            first_action = self._problem.action(info["inputs"])
            *_, last_step = closed_loop(self._env, lambda _: first_action, obs)
        else:
            agent.reset()
            *_, last_step = closed_loop(self._env, agent.act, obs)
            self.operations += getattr(agent, "operations", 0.0)
        return last_step.info["loss"]


def _design_environment(problem: Problem) -> PlantEnv:
    """Return episodes with the stated drift, noise and equipment, and the design's errors."""
    scenario = batch_scenario(problem) or _random_setpoints(problem)
    if not problem.margins:
        return environment_for(problem, scenario)
    errors = design_errors(problem, scenario.duration)
    return environment_for(problem, scenario, (errors,), design_kinds(problem, {}))


def _random_setpoints(problem: Problem) -> Scenario:
    """Return a scenario whose setpoints ramp if the agent has a preview of them, and else jump."""
    middle = np.mean(problem.setpoint_ranges, axis=1)
    half_ranges = np.ptp(problem.setpoint_ranges, axis=1) / 2
    low = middle - USUAL_SHARE * half_ranges
    high = middle + USUAL_SHARE * half_ranges
    if problem.is_economic and problem.plant.constraints:
        # A start at a setpoint might break a constraint.
        safe = economic_targets(problem, START_BACK_OFF).outputs(np.array([low, high]))
        start = start_between(problem, safe.min(axis=0), safe.max(axis=0))
    else:
        start = start_between(problem, low, high)
    return Scenario(
        SETTLING_TIMES_PER_EPISODE * problem.settling_time,
        start,
        random_setpoints=by_output(problem, low, high),
        ramps=bool(problem.preview),
    )
