"""How a run judges its policies: by their loss on validation episodes, and by the loop check."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Signal
from dpsgym.agents.policy import Policy
from dpsgym.agents.policy_agent import PolicyAgent
from dpsgym.envs.vector import PlantVectorEnv
from dpsgym.experiments.workers.process import heartbeat
from dpsgym.loop_check.check import LoopCheck, Stage
from dpsgym.loop_check.trials import LoopTrial
from dpsgym.tasks import Problem

# A policy is checked only if its loss is within this factor of the least. One that has hardly been
# trained may well pass, but is no result of the run.
MOST_LOSS_RATIO = 1.5
# Past this factor, training on the failing trials is likely to give a better policy that passes.
CLOSE_LOSS_RATIO = 1.1
_WHOLE_MARGINS = Stage(1.0, is_patient=True)


class ValidationScores(NamedTuple):
    """A policy's mean loss and mean ISM over the validation episodes."""

    loss: float
    ism: float


def mean_scores(policy: Policy, env: PlantVectorEnv, episode_seeds: range) -> ValidationScores:
    """Run one episode in each copy of the environment, and return the policy's mean scores."""
    obs, _ = env.reset(seed=list(episode_seeds))
    history = policy.history(env.num_envs)
    history.restart(obs)

    def next_actions(obs: Signal) -> Signal:
        history.push(obs)
        return np.nan_to_num(policy(history.features()))

    return _run_episodes(env, np.nan_to_num(policy(history.features())), next_actions)


def mean_loss_of_holding(env: PlantVectorEnv, episode_seeds: range) -> float:
    """Return the mean loss of the same episodes, with the inputs held where they start."""
    obs, _ = env.reset(seed=list(episode_seeds))
    actions = obs[:, env.problem.sensors.parts.inputs].copy()
    return _run_episodes(env, actions, lambda _: actions).loss


def _run_episodes(
    env: PlantVectorEnv, actions: Signal, next_actions: Callable[[Signal], Signal]
) -> ValidationScores:
    losses = np.zeros(env.num_envs)
    isms = np.zeros(env.num_envs)
    is_running = np.ones(env.num_envs, bool)
    while is_running.any():
        obs, _, terminated, truncated, info = env.step(actions)
        losses[is_running] = info["loss"][is_running]
        isms[is_running] = info["ism"][is_running]
        is_running &= ~(terminated | truncated)
        actions = next_actions(obs)
    return ValidationScores(float(losses.mean()), float(isms.mean()))


class CheckedChoice:
    """The choice among a run's validated policies, by the loop check and then by their loss."""

    def __init__(self, problem: Problem, policies: Sequence[Policy]) -> None:
        self._problem = problem
        self._check = LoopCheck(problem, after_trial=heartbeat)
        self._agents: dict[int, PolicyAgent] = {}  # by the steps that each was trained for
        for policy in policies:
            self.add(policy)

    def add(self, policy: Policy) -> None:
        """Add a policy to choose from."""
        self._agents[policy.about["kept_at"]] = PolicyAgent(self._problem, policy)

    @property
    def passes(self) -> bool:
        """Whether a policy with about the least loss passes at the whole margins."""
        contenders = self._contenders(CLOSE_LOSS_RATIO)
        return any(not self._check.failure(agent, _WHOLE_MARGINS) for agent in contenders)

    def failed_trials(self, policy: Policy) -> list[LoopTrial]:
        """Return the trials that one of the policies fails."""
        return self._check.failed_trials(self._agents[policy.about["kept_at"]])

    def best(self) -> Policy:
        """Return the chosen policy, with the outcome of its check in its description."""
        contenders = self._contenders(MOST_LOSS_RATIO)
        for fraction in self._check.fractions:
            for agent in contenders:
                if not self._check.failure(agent, Stage(fraction, is_patient=True)):
                    return self._with_outcome(agent, fraction)
        return self._with_outcome(contenders[0], None)

    def _contenders(self, loss_ratio: float) -> list[PolicyAgent]:
        """Return the trained policies whose loss is near the least, in the order of their loss."""
        trained = [agent for steps, agent in self._agents.items() if steps]
        trained.sort(key=lambda agent: agent.policy.validation_loss)
        most_loss = loss_ratio * trained[0].policy.validation_loss
        return [agent for agent in trained if agent.policy.validation_loss <= most_loss]

    def _with_outcome(self, agent: PolicyAgent, margins: float | None) -> Policy:
        about = agent.policy.about | {"margins": margins}
        if failure := self._check.failure(agent, _WHOLE_MARGINS):
            about["loop_failure"] = str(failure)
        return dataclasses.replace(agent.policy, about=about)
