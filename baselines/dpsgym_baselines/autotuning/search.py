"""The search through an agent's candidate tunings.

A tuning passes if the agent passes the loop check, and scores better on the design episodes than
holding the inputs does.

1. Under prices or zones, an MPC's `margin` from the constraints is chosen first, by the score.
2. The first candidate that passes under the task's whole margins is taken. If none does, they are
   all tried under a half of the margins, then a quarter, and then none. At each of these stages the
   corners are judged promptly at first, and patiently only if no candidate passes otherwise.
3. It is refined one setting at a time, keeping each change that lowers the score and still passes.
"""

import functools
import math
from dataclasses import replace
from itertools import product, starmap
from typing import NamedTuple

from dpsgym.agents.protocol import Agent, SettingValues
from dpsgym.loop_check.check import MOST_OPERATIONS, LoopCheck, Stage
from dpsgym.loop_check.failures import LoopFailure, Symptom
from dpsgym.tasks import Problem
from dpsgym_baselines.autotuning.candidates import AutotunedAgent, Candidates
from dpsgym_baselines.autotuning.episodes import EPISODES, DesignEpisodes

BACK_OFFS = tuple(0.01 * 2 ** (k / 2) for k in range(15))  # as fractions of a constraint's scale
# An economic loss is mostly a cost that no tuning avoids, so a small gain is worth having.
ECONOMIC_REQUIRED_RATIO = 0.99
MOST_WORSE_THAN_HOLD = (
    12  # candidates that settle but gain nothing, after which the search gives up
)


class Tuning(NamedTuple):
    """The outcome of the automatic tuning, with the fraction of the margins that it has reached."""

    settings: SettingValues
    margins: float


class Autotuner:
    """The search for one agent on one problem."""

    def __init__(self, agent_class: type[AutotunedAgent], problem: Problem) -> None:
        self.agent_class = agent_class
        self.problem = problem
        self._check = LoopCheck(problem)
        self._episodes: dict[float, DesignEpisodes] = {}

    def best_tuning(self) -> Tuning | LoopFailure:
        """Return a tuning that passes, or else how the rule's own fails with no margins."""
        candidates = self._candidates()
        agent_at = functools.cache(lambda index: self._build(candidates.tunings[index]))
        worse_than_hold: set[int] = set()
        for stage in starmap(Stage, product(self._check.fractions, (False, True))):
            for index in range(len(candidates.tunings)):
                if index in worse_than_hold or self._check.failure(agent_at(index), stage):
                    continue
                episodes = self._episodes_at(stage.fraction)
                score = episodes.score(agent_at(index))
                if episodes.beats_hold(score):
                    return Tuning(self._improved(index, score, candidates, stage), stage.fraction)
                worse_than_hold.add(index)
                if len(worse_than_hold) >= MOST_WORSE_THAN_HOLD:
                    return LoopFailure(Symptom.WORSE_THAN_HOLD)
        failure = self._check.failure(agent_at(0), Stage(0.0, is_patient=True))
        return failure or LoopFailure(Symptom.WORSE_THAN_HOLD)

    def best_back_off(self, tuning: SettingValues, name: str, episodes: int = EPISODES) -> float:
        """Return the entry of `BACK_OFFS` that gives the best score as the setting `name`.

        The search goes downhill from the middle entry, by two entries at a time and then by one.
        """

        @functools.cache
        def score_at(index: int) -> float:
            if not 0 <= index < len(BACK_OFFS):
                return math.inf
            agent = self._build({**tuning, name: BACK_OFFS[index]})
            return self._episodes_at(1.0).score(agent, episodes)

        best = len(BACK_OFFS) // 2
        for stride in (2, 1):
            while True:
                lowest = min(best, best + stride, best - stride, key=score_at)
                if lowest == best:
                    break
                best = lowest
        return round(BACK_OFFS[best], 3)

    def _build(self, tuning: SettingValues) -> Agent:
        return self.agent_class(self.problem, **tuning)

    def _episodes_at(self, fraction: float) -> DesignEpisodes:
        """Return the design episodes for a fraction of the task's margins."""
        if fraction not in self._episodes:
            margins = fraction * self.problem.margins
            self._episodes[fraction] = DesignEpisodes(replace(self.problem, margins=margins))
        return self._episodes[fraction]

    @property
    def _is_spent(self) -> bool:
        """Whether the agents have worked for so long that nothing more should be refined."""
        in_episodes = sum(episodes.operations for episodes in self._episodes.values())
        return self._check.operations + in_episodes > MOST_OPERATIONS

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
        )

    def _improved(
        self, index: int, score: float, candidates: Candidates, stage: Stage
    ) -> SettingValues:
        """Return the candidate at an index, with each refinement that is worth having."""
        tuning = candidates.tunings[index]
        for name, values in candidates.refinements.items():
            for value in values:
                if value == tuning.get(name) or self._is_spent:
                    continue
                refined = {**tuning, name: value}
                if lower := self._passing_score(refined, candidates.required_ratio * score, stage):
                    tuning = refined
                    score = lower
        return tuning

    def _passing_score(self, tuning: SettingValues, limit: float, stage: Stage) -> float | None:
        """Return a tuning's score if that is under the limit and it passes, and otherwise None."""
        agent = self._build(tuning)
        score = self._episodes_at(stage.fraction).score(agent)
        return None if score >= limit or self._check.failure(agent, stage) else score
