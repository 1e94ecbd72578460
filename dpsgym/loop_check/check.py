"""The whole loop check, and the fraction of a task's margins that an agent reaches."""

from collections.abc import Callable
from typing import NamedTuple

from dpsgym.agents.protocol import Agent
from dpsgym.loop_check.failures import LoopFailure, Symptom
from dpsgym.loop_check.settling import settling_symptom
from dpsgym.loop_check.trials import LoopTrial, all_trials
from dpsgym.tasks import Problem

FRACTIONS = 1.0, 0.5, 0.25, 0.0  # of the task's margins, in the order in which they are tried
# The agents' operations that make about half a minute's work. Once they are spent, an agent gets
# only the few corner trials that are likeliest to fail.
MOST_OPERATIONS = 1e11
FEWEST_CORNER_TRIALS = 3


class Stage(NamedTuple):
    """How strictly an agent is judged."""

    fraction: float  # of the task's margins
    is_patient: bool  # at the corners


class LoopCheck:
    """The check on one problem, for one agent after another.

    To save time in a search, the trials at which agents have lately failed come first, and no agent
    runs a trial twice. A corner at which the inputs can hold no setpoint has no trial.

    Args:
        after_trial: is called after each trial, as a sign of progress.

    Attributes:
        fractions: those of `FRACTIONS` that differ on this problem.
        operations: what the agents have spent so far, where they count that.
    """

    def __init__(self, problem: Problem, after_trial: Callable[[], None] = lambda: None) -> None:
        self._problem = problem
        self._after_trial = after_trial
        self.fractions = FRACTIONS if problem.margins else FRACTIONS[:1]
        self.operations = 0.0
        self._failed: list[LoopTrial] = []  # the latest first
        self._agents: list[Agent] = []  # which are kept, so that their ids stay their own
        self._symptoms: dict[tuple[int, LoopTrial, bool], Symptom | None] = {}

    def margins_reached(self, agent: Agent) -> float | LoopFailure:
        """Return the largest of `fractions` at which an agent passes, or else why it fails at 0."""
        if failure := self.failure(agent, Stage(0.0, is_patient=True)):
            return failure
        return next(part for part in self.fractions if not self.failure(agent, Stage(part, True)))

    def failure(self, agent: Agent, stage: Stage) -> LoopFailure | None:
        """Return an agent's first failure in the trials of a stage, or None if it passes."""
        self._agents.append(agent)
        trials = all_trials(self._problem, stage.fraction)
        known = self._symptoms
        already_failed = [trial for trial in trials if known.get((id(agent), trial, False))]
        likeliest = already_failed + [trial for trial in self._failed if trial in trials]
        corners_run = 0
        for trial in dict.fromkeys(likeliest + trials):
            if not trial.error:
                corners_run += 1
                if self.operations > MOST_OPERATIONS and corners_run > FEWEST_CORNER_TRIALS:
                    continue
            if symptom := self._verdict(agent, trial, stage.is_patient):
                self._failed = list(dict.fromkeys([trial, *self._failed]))
                return LoopFailure(symptom, str(trial))
        return None

    def failed_trials(self, agent: Agent) -> list[LoopTrial]:
        """Return every trial that an agent fails, at the whole margins."""
        self._agents.append(agent)
        trials = all_trials(self._problem)
        return [trial for trial in trials if self._verdict(agent, trial, is_patient=True)]

    def _verdict(self, agent: Agent, trial: LoopTrial, is_patient: bool) -> Symptom | None:
        """Return what goes wrong in a trial. Patience gives a corner a second, longer run."""
        symptom = self._symptom(agent, trial, is_patient=False)
        if symptom in (Symptom.OFFSET, Symptom.SWING) and is_patient and not trial.error:
            return self._symptom(agent, trial, is_patient=True)
        return symptom

    def _symptom(self, agent: Agent, trial: LoopTrial, is_patient: bool) -> Symptom | None:
        key = id(agent), trial, is_patient
        if key not in self._symptoms:
            agent.reset()
            self.operations -= _operations(agent)
            self._symptoms[key] = settling_symptom(trial, agent, is_patient=is_patient)
            self.operations += _operations(agent)
            self._after_trial()
        return self._symptoms[key]


def _operations(agent: Agent) -> float:
    return float(getattr(agent, "operations", None) or 0.0)
