"""The agent that runs a trained policy."""

import math
from pathlib import Path

import numpy as np

from dpsgym._support.arrays import Signal
from dpsgym._support.files import Json
from dpsgym.agents.integrator import AT_BOUND, LEAST_REACH, MOST_TRIM
from dpsgym.agents.policy import Policy
from dpsgym.agents.policy_memory import PolicyMemory
from dpsgym.backends.numba.policy import (
    ACTIVATIONS,
    CompiledPolicy,
    Trims,
    move,
    packed,
    signal_rows,
)
from dpsgym.tasks import Problem

_OPERATIONS_PER_FEATURE = 3  # one to form the feature, and two to scale it


def _training_plants(settings: Json) -> str:
    """Return a few words on the parameters of the plants that a policy was trained on."""
    if "mismatch" in settings.get("keywords", {}):
        return "with a mismatch"
    if settings.get("within_spreads") and settings.get("design"):
        return "on the design episodes"
    if settings.get("within_spreads") or settings.get("scenario") == "robust":
        return "within the spreads"
    return "at nominal parameters"


def _training_summary(about: Json) -> str:
    """Return a few words on a policy's training, such as "400,000 steps, within the spreads"."""
    if "steps" not in about:
        return ""
    teacher = about.get("teacher")
    if teacher:
        budget = f"{about['steps']:,} moves of {teacher['name']}, in {teacher['seconds']:.0f} s"
    else:
        budget = f"{about['steps']:,} steps"
    curve = about.get("curve")
    if curve and "kept_at" not in about and min(curve, key=lambda point: point[1])[0] == 0:
        return f"untrained: {budget} did not improve on its first network"
    if not about.get("settings"):
        return budget
    return f"{budget}, {_training_plants(about['settings'])}"


def _validated_on(about: Json) -> tuple[str, int] | None:
    """Return the scenario and the number of validation episodes, if the task was official."""
    settings = about.get("settings") or {}
    is_stated = "scenario" in settings and "validation_episodes" in settings
    if settings.get("keywords") or not is_stated:
        return None
    return settings["scenario"], settings["validation_episodes"]


def _operations_per_move(policy: Policy) -> int:
    """Return a move's floating-point operations. A weight takes a product and a sum."""
    in_layers = sum(2 * weights.size + bias.size for weights, bias in policy.every_layer)
    integrator = policy.history().integrator
    in_trims = 2 * integrator.shifts.size if integrator else 0
    return _OPERATIONS_PER_FEATURE * len(policy.gain) + in_layers + in_trims


def unfinished_run_error(path: str | Path) -> ValueError:
    """Return the error for a file or folder of a training run that has not ended."""
    return ValueError(
        f"{path} is of a training run that is unfinished. Repeat its `dpsgym train` to finish it, "
        "or remove it."
    )


def finished_policy(path: str | Path) -> Policy:
    """Load a policy, and refuse it if its training is unfinished.

    A run saves its best policy so far as it goes, and that must not pass for the run's result.
    """
    policy = Policy.load(path)
    settings = policy.about.get("settings") or {}
    steps_done = policy.about.get("steps", math.inf)
    if steps_done < settings.get("steps", 0):
        raise unfinished_run_error(path)
    return policy


def _compiled(policy: Policy) -> CompiledPolicy:
    """Return a policy in the form that the compiled move takes."""
    about = policy.about
    entries = len(about["trained_for"]["observation"])
    memory = dict(vars(PolicyMemory.of(policy)))
    cell_units = memory.pop("cell_units")
    trims = np.zeros(memory.pop("trims"))
    history = policy.history()
    policy.check_shapes(history.width)  # since compiled code checks no index
    law = history.integrator
    integrator = Trims(
        rate=law.rate if law else 0.0,
        errors=law.errors if law else np.zeros(0, int),
        shifts=law.shifts.astype(float) if law else np.zeros((0, entries)),
        least_free=law.least_free if law else 0,
        least_reach=LEAST_REACH,
        most_trim=MOST_TRIM,
        at_bound=AT_BOUND,
        trims=trims,
    )
    widths = [len(policy.gain), *(len(bias) for _, bias in policy.layers)]
    return CompiledPolicy(
        **memory,
        z=np.zeros(len(memory["first"]) + entries + 1),
        integrator=integrator,
        offset=policy.offset.astype(float),
        gain=policy.gain.astype(float),
        weights=packed([policy.cell, *policy.layers] if policy.cell else policy.layers),
        widths=np.array(widths),
        hidden_activation=ACTIVATIONS.index(about["activation"]),
        output_activation=ACTIVATIONS.index(about["output"]),
        limit=about.get("limit") or math.inf,
        increment=about.get("increment") or 0.0,
        cell=np.zeros(cell_units),
        signals=signal_rows(max(*widths, 2 * cell_units)),
    )


class PolicyAgent:
    """An agent that runs a policy file, or a `Policy`."""

    knows = "sensors"
    revision = 1

    def __init__(self, problem: Problem, policy: str | Path | Policy) -> None:
        self.policy = policy if isinstance(policy, Policy) else finished_policy(policy)
        if reason := self.policy.misfit(problem):
            raise ValueError(f"The policy does not fit: {reason}.")
        self.policy = self.policy.reading_ages_of(problem)
        self._compiled = _compiled(self.policy)
        self.problem = problem
        self._sensors = problem.sensors

        about = self.policy.about
        self.offline_seconds = about.get("seconds")
        self.learning_curve = about.get("curve")
        self.validated_on = _validated_on(about)
        self.training = _training_summary(about)
        self._operations_per_move = _operations_per_move(self.policy)
        self.reset()

    @property
    def margins(self) -> float | None:
        """The fraction of the task's margins at which the policy passed the loop check in training.

        It is None if the policy passed at none, or if its file does not say.
        """
        return self.policy.about.get("margins")

    def reset(self) -> None:
        """Forget the history, and set the counts to 0."""
        self.operations = 0.0
        self.failures = 0
        self._has_history = False
        self._action = np.zeros(len(self.problem.plant.inputs), np.float32)

    def act(self, obs: Signal) -> Signal:
        """Return the policy's action.

        If the observation is not finite, the agent holds the inputs, counts a failure, and starts
        its history afresh at the next observation.
        """
        obs = np.array(self._sensors.single(obs), np.float32)
        action = np.empty(len(self._action), np.float32)
        self._has_history = move(self._compiled, obs, not self._has_history, action)
        if not self._has_history:
            self.failures += 1
            return self.problem.holding(obs, self._action)
        self.operations += self._operations_per_move
        self._action = action
        return action
