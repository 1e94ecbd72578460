"""The frame of every model-based agent: its settings, its counters and what a failed move does."""

import functools
import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar, Generic, Literal, TypeVar

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Signal
from dpsgym.agents.finding import steady_state_misfit
from dpsgym.agents.presets import PresetLibrary
from dpsgym.agents.protocol import DoesNotFit, Preset, SearchSpace, SettingValues, Source
from dpsgym.experiments.environments import setup_of
from dpsgym.loop_check.failures import LoopFailure, Symptom
from dpsgym.nominal.limits import guarded, safe_bounds
from dpsgym.plants.catalogue import MODULES, short_id
from dpsgym.plants.registry import find_benchmark
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.autotuning import cached
from dpsgym_baselines.autotuning.candidates import Candidates
from dpsgym_baselines.settings import Settings, stated_only

_FOLDER = Path(__file__).parent / "presets"
PRESETS = {name: PresetLibrary(_FOLDER / f"{name}.json") for name in ("tuned", "paper")}

S = TypeVar("S", bound=Settings)


def _is_official(problem: Problem) -> bool:
    """Return whether a built-in plant's scenario gives this very problem."""
    env = short_id(problem.env_id)
    if env not in MODULES or problem.scenario not in find_benchmark(env).scenarios:
        return False
    return problem == setup_of(env, {"scenario": problem.scenario}).problem


class FromAppliedInputs:
    """A mixin for an agent that works from the applied inputs, and so has no integral to reset."""

    def track(self, gap: Array) -> None:
        """Do nothing, since the next observation shows the inputs as they were applied."""


class Baseline(Generic[S]):
    """The base of the model-based agents. Build one with `make_agent`, which resolves its settings.

    A subclass names its `settings_type`, whose `rule` derives the defaults from the problem, and
    writes `prepare`, `restart` and `move`. To be tuned automatically, it also writes `candidates`,
    and sets `autotuned`.

    The constructor only constructs: it takes the settings that it is given, and the rule's for the
    rest. It applies no preset and runs no tuning.

    Attributes:
        safety: how the agent keeps within the plant's limits. With "constraints" its problem gets
            a constraint inside each limit, and with "bounds" its inputs get narrower bounds.
        needs_steady_state: whether the agent is refused on a plant that has none, such as a batch.
        autotuned: the settings whose presence turns the automatic tuning off. If a preset or the
            user gives any of them, the agent counts as tuned already.
    """

    name: ClassVar[str]
    revision: ClassVar[int] = 1
    knows: ClassVar[str] = "model"
    safety: ClassVar[Literal["constraints", "bounds"] | None] = "bounds"
    needs_steady_state: ClassVar[bool] = True
    autotuned: ClassVar[tuple[str, ...]] = ()
    settings_type: type[S]

    def __init__(self, problem: Problem, **settings: object) -> None:
        if reason := steady_state_misfit(type(self), problem) or self.misfit(problem):
            raise DoesNotFit(self.name, problem, reason)
        self.settings = self.settings_from(problem, settings)
        self._arguments = problem, settings
        self.problem = guarded(problem) if self.safety == "constraints" else problem
        self.plant = self.problem.plant
        self.sample_time = problem.sample_time
        self.bounds = safe_bounds(problem) if self.safety == "bounds" else self.plant.bounds
        self._has_narrower_bounds = bool((self.bounds != self.plant.bounds).any())
        self.prepare()
        self.reset()

    # What a subclass writes.

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        """Return why the agent cannot run on this problem, or None."""
        return None

    @classmethod
    def candidates(cls, problem: Problem) -> Candidates:
        """Return the tunings that the automatic tuning chooses from."""
        raise NotImplementedError

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        """Return the space that `dpsgym tune` searches."""
        return {}

    def prepare(self) -> None:
        """Do the work that is done once, off line."""

    def restart(self) -> None:
        """Forget the episode."""

    def move(self, reading: Reading) -> Array:
        """Return the next commands in physical units, with the shape (inputs,)."""
        raise NotImplementedError

    # The sources of the settings, which `resolve_settings` asks for.

    @classmethod
    def settings_from(cls, problem: Problem, settings: SettingValues) -> S:
        """Check some flat settings, and complete them by the rule."""
        checks.keywords(f"setting of {cls.name}", settings, cls.settings_type.names())
        return cls.settings_type.of(problem, stated_only(settings))

    @classmethod
    def rule(cls, problem: Problem, settings: SettingValues) -> SettingValues:
        """Return every setting's value, by completing `settings` with `Settings.rule`."""
        return cls.settings_from(problem, settings).values

    @classmethod
    def checked_defaults(cls, problem: Problem, settings: SettingValues) -> SettingValues:
        """Run the automatic tuning and return its outcome, unless `settings` turn it off."""
        if not cls.autotuned or stated_only(settings).keys() & cls.autotuned:
            return {}
        outcome = cached.autotune(cls, problem)
        if isinstance(outcome, LoopFailure):
            reason = (
                f"with its default tuning it {outcome}, and no detuning mends that. Give it "
                "settings of your own, or tune it. Smaller spreads or setpoint ranges may help too"
            )
            if problem.plant.constraints and outcome.symptom is Symptom.WORSE_THAN_HOLD:
                reason += (
                    ". It may be breaking a constraint: pid keeps one only with a sensor where it "
                    "is tightest, and pi keeps none"
                )
            raise DoesNotFit(cls.name, problem, reason)
        return outcome.settings

    @classmethod
    def presets(cls, problem: Problem) -> dict[str, Preset]:
        """Return the shipped presets for this problem, by name."""
        presets = {name: library.find(cls.name, problem) for name, library in PRESETS.items()}
        return {name: preset for name, preset in presets.items() if preset}

    @classmethod
    def keeps_preset(cls, problem: Problem, preset: Preset, settings: SettingValues) -> bool:
        """Return whether a shipped preset does as well in the loop check as the automatic tuning.

        The check is skipped where its outcome is known, and where the user has tuned the agent.
        """
        if not cls.autotuned or stated_only(settings).keys() & cls.autotuned:
            return True
        is_current = preset.get("revision") == cls.revision
        if is_current and preset.get("margins") == problem.margins and _is_official(problem):
            return True
        design_problem = cls.design_problem(problem)
        own = {name: value for name, value in preset["settings"].items() if name != "back_off"}
        reached = cached.margins_reached(cached.class_to_tune(cls), design_problem, own)
        if reached == 1:
            return True
        if not isinstance(reached, LoopFailure):
            tuning = cached.autotune(cls, design_problem)
            if isinstance(tuning, LoopFailure) or tuning.margins <= reached:
                return True
        failure = (
            reached if isinstance(reached, LoopFailure) else f"has {reached:.0%} of the margins"
        )
        warnings.warn(
            f"The tuned preset of {cls.name} gives way to the automatic tuning on {problem.name}. "
            f"In the loop check it {failure}.",
            stacklevel=4,
        )
        return False

    @classmethod
    def design_problem(cls, problem: Problem) -> Problem:
        """Return the problem on which the agent is tuned and checked."""
        return problem

    @classmethod
    def ignored(cls, problem: Problem, settings: SettingValues) -> dict[str, str]:
        """Return those of `settings` that would have no effect, each with the reason."""
        if not settings:
            return {}
        reasons = cls.settings_from(problem, settings).ignored(problem)
        return {name: why for name, why in reasons.items() if settings.get(name) is not None}

    def record_sources(self, sources: Mapping[str, Source]) -> None:
        """Note which of the values that the constructor got came from a preset or the tuning."""
        beyond_rule = {name: source for name, source in sources.items() if source != "rule"}
        self.settings = self.settings.with_sources(beyond_rule)

    @functools.cached_property
    def margins(self) -> float:
        """The fraction of the task's margins under which these settings pass the loop check.

        It is 1, 0.5, 0.25 or 0. The check runs when this is first read, and takes seconds.
        """
        reached = cached.margins_reached(type(self), *self._arguments)
        return 0.0 if isinstance(reached, LoopFailure) else reached

    # The agent at work.

    def reset(self) -> None:
        """Start an episode."""
        self.operations = 0.0
        self.failures = 0
        self._action = np.zeros(len(self.plant.inputs), np.float32)
        self.restart()

    def read(self, obs: Signal) -> Reading:
        """Turn an observation into the reading that `move` takes."""
        return self.problem.read(obs)

    def act(self, obs: Signal) -> Signal:
        """Return the action for an observation.

        If the law is singular or a solve fails, the agent holds the inputs, counts a failure, and
        starts its estimates afresh.
        """
        reading = self.read(obs)
        try:
            with np.errstate(all="ignore"):
                commands = self.move(reading)
            if math.isfinite(sum(commands.tolist())):
                if self._has_narrower_bounds:
                    commands = np.clip(commands, *self.bounds)
                self._action = self.problem.action(commands)
                return self._action
        except (np.linalg.LinAlgError, ArithmeticError):
            pass
        self.failures += 1
        self.restart()
        return self.problem.holding(obs, self._action)
