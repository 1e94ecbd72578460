"""The agent that runs a policy in NumPy."""

import math
from pathlib import Path

import numpy as np

from dpsgym._support.arrays import Signal
from dpsgym._support.files import Json
from dpsgym.agents.policy import Policy
from dpsgym.tasks import Problem


def _distribution(settings: Json) -> str:
    """The plants that it was trained on."""
    if "mismatch" in settings.get("keywords", {}):
        return "with a mismatch"
    is_drawn = settings.get("within_spreads") or settings.get("scenario") == "robust"
    return "within the spreads" if is_drawn else "at nominal parameters"


def _training(about: Json) -> str:
    if "steps" not in about:
        return ""
    amount = f"{about['steps']:,} steps"
    teacher = about.get("teacher")
    if teacher:
        amount = f"{about['steps']:,} moves of {teacher['name']}, in {teacher['seconds']:.0f} s"
    return f"{amount}, {_distribution(about['settings'])}" if about.get("settings") else amount


def _validated_on(about: Json) -> tuple[str, int] | None:
    settings = about.get("settings") or {}
    if settings.get("keywords") or not {"scenario", "validation_episodes"} <= settings.keys():
        return None
    return settings["scenario"], settings["validation_episodes"]


def unfinished(path: str | Path) -> ValueError:
    return ValueError(
        f"{path} is of a training run that is unfinished. Repeat its `dpsgym train` to finish it, "
        "or remove it."
    )


def finished_policy(path: str | Path) -> Policy:
    """A run keeps its best policy so far, which must not pass for its result."""
    policy = Policy.load(path)
    if policy.about.get("steps", math.inf) < (policy.about.get("settings") or {}).get("steps", 0):
        raise unfinished(path)
    return policy


class PolicyAgent:
    """Runs a policy file, or a `Policy`."""

    knows = "sensors"
    revision = 1

    def __init__(self, problem: Problem, policy: str | Path | Policy) -> None:
        self.policy = policy if isinstance(policy, Policy) else finished_policy(policy)
        if reason := self.policy.misfit(problem):
            raise ValueError(f"The policy does not fit: {reason}.")
        self.history = self.policy.history()
        self.problem = problem
        self._sensors = problem.sensors
        self.offline_seconds = self.policy.about.get("seconds")
        self.learning_curve = self.policy.about.get("curve")
        self.validated_on = _validated_on(self.policy.about)
        self.training = _training(self.policy.about)
        self._cost = 3 * len(self.policy.gain) + sum(
            2 * w.size + b.size for w, b in self.policy.every_layer
        )
        self.reset()

    def reset(self) -> None:
        self.operations = 0.0
        self.failures = 0
        self._has_history = False
        self._action = np.zeros(len(self.problem.plant.inputs), np.float32)

    def act(self, obs: Signal) -> Signal:
        """If the observation is not finite it holds the inputs, counts it and starts afresh."""
        seen = self._sensors.single(obs).astype(np.float32, copy=False)
        if not math.isfinite(sum(seen.tolist())):
            self.failures = self.failures + 1
            self._has_history = False
            return self.problem.holding(seen, self._action)
        if self._has_history:
            self.history.push(seen)
        else:
            self.history.restart(seen[None])
        self.operations = self.operations + self._cost
        self._has_history = True
        self._action = self.policy(self.history.features()[0])
        return self._action
