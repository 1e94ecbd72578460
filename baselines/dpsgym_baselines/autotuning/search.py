"""The search through an agent's candidate tunings.

A tuning passes if the agent settles in every corner trial, and its loss on the usual episodes is no
greater than that of holding the inputs.

1. Under prices or zones, an MPC's `margin` from the constraints is chosen first, by the loss.
2. The first candidate that passes with the prompt check of `settling.py` is taken. If none does,
   those that were only slow are tried again with the patient check.
3. If that is not the rule's own tuning, one of the `slow_tunings` may replace it, and ends the
   search.
4. Otherwise it is refined one setting at a time, keeping each change that lowers the loss and
   still passes.

Two things can thin the check. A corner at which the inputs can hold no setpoint has no trial, and
once `MOST_OPERATIONS` are spent a tuning gets only the first `FEWEST_TRIALS`.
"""

import functools
import math
from dataclasses import replace

from dpsgym.agents.protocol import SettingValues
from dpsgym.backends.numba.monitor import SolverError
from dpsgym.envs.loop import closed_loop
from dpsgym.experiments.seeds import seeds
from dpsgym.tasks import Problem
from dpsgym.tasks.operation import FLOOR_ERROR
from dpsgym_baselines.autotuning.candidates import AutotunedAgent, Candidates
from dpsgym_baselines.autotuning.episodes import usual_environment
from dpsgym_baselines.autotuning.failures import Symptom, TuningFailure
from dpsgym_baselines.autotuning.settling import settling_symptom
from dpsgym_baselines.autotuning.trials import CornerTrial, corner_trials

EPISODES = 4  # that a tuning's loss is the mean of
BACK_OFFS = tuple(0.01 * 2 ** (k / 2) for k in range(15))  # as fractions of a constraint's scale
# The agents' operations that make about half a minute's work. Once they are spent, nothing more
# is refined, and a tuning gets only the few trials that are likeliest to fail.
MOST_OPERATIONS = 1e11
FEWEST_TRIALS = 3
# An economic loss is mostly a cost that no tuning avoids, so a small gain is worth having.
ECONOMIC_REQUIRED_RATIO = 0.99


class Autotuner:
    """The search for one agent on one problem.

    Attributes:
        operations: what the agents that were tried have spent so far.
    """

    def __init__(self, agent_class: type[AutotunedAgent], problem: Problem) -> None:
        self.agent_class = agent_class
        self.problem = problem
        self.operations = 0.0
        self._env = usual_environment(problem)
        # The floor keeps losses that are all negligible from being told apart.
        duration = self._env.batch.setup.scenario.duration
        self._loss_floor = FLOOR_ERROR**2 * problem.unit_loss * duration

    def best_tuning(self) -> SettingValues | TuningFailure:
        """Return a tuning that passes, or else the failure of the rule's own tuning."""
        candidates = self._candidates()
        remaining = list(candidates.tunings)
        failures = []
        for is_patient in (False, True):
            for tuning in list(remaining):
                agent = self._build(tuning)
                failure = self._corner_failure(agent, is_patient)
                if failure is None:
                    loss = self._loss(agent, give_up_at=self._loss_of_hold)
                    if loss <= self._loss_of_hold:
                        return self._improved(tuning, loss, candidates, is_patient)
                    failure = TuningFailure(Symptom.WORSE_THAN_HOLD)
                failures.append(failure)
                if not failure.may_pass_with_time:
                    remaining.remove(tuning)
        return failures[0]

    def best_back_off(self, tuning: SettingValues, name: str, episodes: int = EPISODES) -> float:
        """Return the entry of `BACK_OFFS` that gives the least loss as the setting `name`.

        The search goes downhill from the middle entry, by two entries at a time and then by one.
        """

        @functools.cache
        def loss_at(index: int) -> float:
            if not 0 <= index < len(BACK_OFFS):
                return math.inf
            return self._loss(self._build({**tuning, name: BACK_OFFS[index]}), episodes=episodes)

        best = len(BACK_OFFS) // 2
        for stride in (2, 1):
            while True:
                lowest = min(best, best + stride, best - stride, key=loss_at)
                if lowest == best:
                    break
                best = lowest
        return round(BACK_OFFS[best], 3)

    def _build(self, tuning: SettingValues) -> AutotunedAgent:
        return self.agent_class(self.problem, **tuning)

    def _candidates(self) -> Candidates:
        """Return the agent's candidates, with a margin if the plant is run against a constraint."""
        candidates = self.agent_class.candidates(self.problem)
        if not (self.problem.is_economic and self.problem.plant.constraints):
            return candidates
        margin = self.best_back_off(candidates.tunings[0], "margin")
        return replace(
            candidates,
            tunings=[{**tuning, "margin": margin} for tuning in candidates.tunings],
            required_ratio=ECONOMIC_REQUIRED_RATIO,
            slow_tunings=(),
        )

    def _improved(
        self, tuning: SettingValues, loss: float, candidates: Candidates, is_patient: bool
    ) -> SettingValues:
        """Return a slow tuning that is far better than a detuned one, or else refine `tuning`."""
        is_detuned = tuning != candidates.tunings[0]
        if is_detuned:
            for slow_tuning in candidates.slow_tunings:
                if self._passing_loss(slow_tuning, loss / 2, is_patient=True) is not None:
                    return slow_tuning
        for name, values in candidates.refinements.items():
            for value in values:
                if value == tuning.get(name) or self.operations > MOST_OPERATIONS:
                    continue
                refined = {**tuning, name: value}
                lower_loss = self._passing_loss(
                    refined, candidates.required_ratio * loss, is_patient
                )
                if lower_loss is not None:
                    tuning = refined
                    loss = lower_loss
        return tuning

    def _passing_loss(self, tuning: SettingValues, limit: float, is_patient: bool) -> float | None:
        """Return a tuning's loss if that is under the limit and it settles, and otherwise None."""
        agent = self._build(tuning)
        loss = self._loss(agent, give_up_at=limit)
        if loss < limit and self._corner_failure(agent, is_patient) is None:
            return loss
        return None

    @functools.cached_property
    def _trials(self) -> list[CornerTrial]:
        """The corner trials, with those at which a tuning has lately failed in front."""
        return list(corner_trials(self.problem))

    def _corner_failure(self, agent: AutotunedAgent, is_patient: bool) -> TuningFailure | None:
        """Return the agent's first failure in the corner trials, or None if it settles in all."""
        for index, trial in enumerate(self._trials):
            if self.operations > MOST_OPERATIONS and index >= FEWEST_TRIALS:
                break
            symptom = settling_symptom(trial, agent, is_patient=is_patient)
            self.operations += agent.operations
            if symptom:
                # The next tuning is the most likely to fail here too, so it starts here.
                self._trials.insert(0, self._trials.pop(index))
                return TuningFailure(symptom, str(trial))
        return None

    @functools.cached_property
    def _loss_of_hold(self) -> float:
        return self._loss(None)

    def _loss(
        self, agent: AutotunedAgent | None, give_up_at: float = math.inf, episodes: int = EPISODES
    ) -> float:
        """Return the floor plus the mean loss on the usual episodes.

        With no agent, the inputs are held. Once the sum is past `give_up_at`, the remaining
        episodes are not run.
        """
        total = self._loss_floor
        for seed in seeds("tuning", episodes):
            try:
                total += self._episode_loss(agent, seed) / episodes
            except SolverError:
                return math.inf
            if agent:
                self.operations += agent.operations
            if total > give_up_at:
                break
        return total

    def _episode_loss(self, agent: AutotunedAgent | None, seed: int) -> float:
        obs, info = self._env.reset(seed=seed)
        if agent:
            agent.reset()
            steps = closed_loop(self._env, agent.act, obs)
        else:
            first_action = self.problem.action(info["inputs"])
            steps = closed_loop(self._env, lambda _: first_action, obs)
        *_, last_step = steps
        return last_step.info["loss"]
