"""An agent's search space as Optuna's distributions, and the next settings to try in it."""

import contextlib
import json
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from dpsgym._support import checks
from dpsgym._support.files import Json
from dpsgym.agents.finding import find_agent
from dpsgym.agents.protocol import AgentLike, ChecksDefaults, DoesNotFit
from dpsgym.tasks import Problem

RANDOM_TRIALS = 8  # drawn at random, before the sampler starts to model the loss
SUGGESTED_DIGITS = 3  # the significant digits of a suggested number, which people will read
WIDENING = 2  # the factor by which a widened range reaches past the value that it must hold

Space: TypeAlias = dict[str, BaseDistribution]  # by the setting's name


def search_space(agent: AgentLike, problem: Problem) -> Space:
    """Return an agent's `search_space`, which is empty if it declares none."""
    declared = getattr(find_agent(agent), "search_space", {})
    if callable(declared):
        declared = declared(problem)
    return distributions(declared)


def distributions(declared: Mapping[str, object]) -> Space:
    """Return a search space, as an agent writes it, in Optuna's form."""
    return {name: _distribution(name, entry) for name, entry in declared.items()}


def _distribution(name: str, entry: object) -> BaseDistribution:
    """Read one entry of a search space: a list of choices, (low, high) or (low, high, "log")."""
    if isinstance(entry, list | range | np.ndarray) and len(entry):
        choices = [_python_scalar(choice) for choice in entry]
        # Optuna warns of choices that its databases cannot hold, but no database is used.
        with warnings.catch_warnings(action="ignore"):
            return CategoricalDistribution(choices)
    if not isinstance(entry, tuple) or len(entry) < 2 or entry[2:] not in ((), ("log",)):
        raise ValueError(
            f"The search space of {name} must be a list of choices, "
            '(low, high) or (low, high, "log").'
        )
    checks.interval(f"The search space of {name}", entry[:2], strict=False)
    low = _python_scalar(entry[0])
    high = _python_scalar(entry[1])
    is_logarithmic = len(entry) == 3
    if isinstance(low, int) and isinstance(high, int):
        return IntDistribution(low, high, log=is_logarithmic)
    return FloatDistribution(low, high, log=is_logarithmic)


def _python_scalar(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else value


def widened_for_autotuning(space: Space, agent: AgentLike, problem: Problem) -> Space:
    """Widen a space so that it holds the values that the agent's automatic tuning has found.

    An autotuned setting that the space lacks is added, with that value as its only choice.
    """
    agent_class = find_agent(agent)
    autotuned: dict[str, object] = {}
    if isinstance(agent_class, ChecksDefaults):
        with contextlib.suppress(DoesNotFit):
            autotuned.update(agent_class.checked_defaults(problem, {}))

    widened = {name: _distribution(name, [value]) for name, value in autotuned.items()} | space
    for name, value in autotuned.items():
        span = widened[name]
        if isinstance(span, FloatDistribution) and isinstance(value, float):
            low = span.low if value >= span.low else value / WIDENING
            high = span.high if value <= span.high else WIDENING * value
            widened[name] = FloatDistribution(low, high, log=span.log)
    return widened


def restored_settings(saved: Json, space: Space) -> Json:
    """Return settings from a file as the space offers them: JSON turns a tuple into a list."""
    return {name: _matching_choice(value, space[name]) for name, value in saved.items()}


def _matching_choice(value: object, distribution: BaseDistribution) -> object:
    for choice in getattr(distribution, "choices", ()):
        if json.dumps(choice) == json.dumps(value):
            return choice
    return value


def loss_or_infinity(trial: Json) -> float:
    """Return a trial's loss. A trial that failed has none, and counts as worse than any other."""
    return math.inf if trial["loss"] is None else trial["loss"]


def suggest(space: Space, trials: Sequence[Json], seed: int) -> Json:
    """Return the settings that a tree-structured Parzen estimator would try after `trials`.

    The sampler is built anew for each suggestion, so that a search that is resumed goes on just
    as it would have.
    """
    # `multivariate` and `constant_liar` are stated, since their defaults vary by Optuna's version.
    sampler = optuna.samplers.TPESampler(
        n_startup_trials=RANDOM_TRIALS, seed=seed, multivariate=True, constant_liar=True
    )
    study = optuna.create_study(sampler=sampler)
    for trial in trials:
        settings = trial["settings"]
        study.add_trial(
            optuna.trial.create_trial(
                params=settings,
                distributions={name: space[name] for name in settings},
                value=loss_or_infinity(trial),
            )
        )
    suggested = study.ask(space).params
    return {name: _shortened(value, space[name]) for name, value in suggested.items()}


def _shortened(value: object, distribution: BaseDistribution) -> object:
    """Round a value from a continuous range to a few digits, and keep it within the range."""
    if not isinstance(distribution, FloatDistribution):
        return value
    rounded = float(f"{value:.{SUGGESTED_DIGITS}g}")
    return min(max(rounded, distribution.low), distribution.high)
