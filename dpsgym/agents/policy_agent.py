"""The agent that runs a policy in NumPy."""

from pathlib import Path

import numpy as np

from dpsgym.agents.history import History
from dpsgym.agents.policy import Policy
from dpsgym.arrays import Signal
from dpsgym.scenarios import Problem


class PolicyAgent:
    """Runs a policy file, or a `Policy`."""

    knows = "sensors"
    revision = 1

    def __init__(self, problem: Problem, policy: str | Path | Policy) -> None:
        self.policy = policy if isinstance(policy, Policy) else Policy.load(policy)
        if reason := self.policy.misfit(problem):
            raise ValueError(f"The policy does not fit: {reason}.")
        self.history = History(self.policy.about["lags"], len(problem.sensors.names))
        self.offline_seconds = self.policy.about.get("seconds")
        self.learning_curve = self.policy.about.get("curve")
        self._cost = 3 * len(self.policy.gain) + sum(
            2 * w.size + b.size for w, b in self.policy.layers
        )
        self.reset()

    def reset(self) -> None:
        self.operations = 0.0

    def act(self, obs: Signal) -> Signal:
        if self.operations:
            self.history.push(obs)
        else:
            self.history.restart(np.asarray(obs)[None])
        self.operations += self._cost
        return self.policy(self.history.features()[0])
