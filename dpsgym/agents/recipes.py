"""Building an agent for an environment, from a preset and further settings."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import cast

from dpsgym._support import checks
from dpsgym.agents.finding import (
    NO_AGENT,
    agent_names,
    find_agent,
    is_built,
    label_of,
    structural_misfit,
)
from dpsgym.agents.policy_agent import PolicyAgent
from dpsgym.agents.presets import read_preset
from dpsgym.agents.protocol import (
    TRUE_STATE,
    Agent,
    AgentLike,
    ChecksDefaults,
    ChecksSettings,
    DisplacesSettings,
    DoesNotFit,
    HasPresets,
    Preset,
)
from dpsgym.envs.env import AnyEnv, PlantEnv
from dpsgym.tasks import Problem


def problem_of(env: AnyEnv | Problem) -> Problem:
    problem = (
        env
        if isinstance(env, Problem)
        else getattr(getattr(env, "unwrapped", None), "problem", None)
    )
    if not isinstance(problem, Problem):
        raise ValueError(f"{env} is not a dpsgym environment. Make one with gym.make('dps/…').")
    return problem


def check_built_for(agent: Agent, env: AnyEnv | Problem) -> None:
    """An agent may meet another scenario or other parameters, but not another plant or layout."""
    built_for = getattr(agent, "problem", None)
    problem = problem_of(env)
    advice = "Pass its name or class, or build it for this environment."
    layout = (
        built_for.layout
        if isinstance(built_for, Problem)
        else getattr(agent, "dpsgym_layout", None)
    )
    parts = "plant", "layout of the observation", "sample time"
    for what, theirs, ours in zip(parts, layout or problem.layout, problem.layout, strict=True):
        if theirs != ours:
            raise ValueError(f"{label_of(agent)} was built for another {what}. {advice}")
    for part in getattr(agent, "__dict__", {}).values():
        if (
            inspect.ismethod(part)
            and part.__func__ is PlantEnv.truth
            and (part.__self__ is not getattr(env, "unwrapped", None))
        ):
            raise ValueError(f"{label_of(agent)} reads another environment's true state. {advice}")


def refuse_ignored(agent: str, reasons: Mapping[str, str]) -> None:
    for name, reason in reasons.items():
        raise ValueError(f"{agent} would ignore the setting {name}, since {reason}. Leave it out.")


def in_effect(
    agent: AgentLike, problem: Problem, settings: Mapping[str, object]
) -> dict[str, object]:
    """Saved settings, without those that the agent would ignore."""
    kind = find_agent(agent)
    if not isinstance(kind, ChecksSettings):
        return dict(settings)
    ignored = kind.ignored(problem, settings)
    return {name: value for name, value in settings.items() if name not in ignored}


@dataclass(frozen=True)
class Recipe:
    """What builds an agent: its name or class, and all the settings that it is given."""

    agent: AgentLike
    settings: Mapping[str, object] = field(default_factory=dict)
    tuning_seconds: float | None = None

    @classmethod
    def of(
        cls, agent: AgentLike, problem: Problem, preset: str | None, settings: Mapping[str, object]
    ) -> "Recipe":
        """Check that the agent fits, and put `settings` over those of the preset."""
        kind = find_agent(agent)
        if is_built(kind):
            if settings:
                raise ValueError(
                    f"{label_of(agent)} is built already, so the settings {', '.join(settings)} "
                    "cannot reach it. Give them when it is built, or pass its name or class."
                )
            return cls(agent)
        if reason := structural_misfit(agent, problem):
            others = [name for name in agent_names() if not structural_misfit(name, problem)]
            raise DoesNotFit(str(agent), problem, reason, f" Try: {', '.join(others)}.")
        offered: Mapping[str, Preset] = (
            kind.presets(problem) if isinstance(kind, HasPresets) else {}
        )
        presets = {"default": Preset(settings={}), **offered}
        if preset is None:
            chosen = presets.get("tuned", presets["default"])
        elif str(preset).endswith(".json"):
            chosen = read_preset(Path(preset), label_of(kind), problem)
        elif preset in presets:
            chosen = presets[preset]
        else:
            unknown = checks.unknown(f"preset of {agent} on {problem.name}", preset, list(presets))
            raise ValueError(unknown)
        displaced = kind.displaced(settings) if isinstance(kind, DisplacesSettings) else ()
        given = {k: value for k, value in chosen["settings"].items() if k not in displaced}
        given |= settings
        if isinstance(kind, ChecksSettings):
            ignored = kind.ignored(problem, given)
            refuse_ignored(label_of(agent), {k: ignored[k] for k in settings if k in ignored})
            given = {name: value for name, value in given.items() if name not in ignored}
        accepted = list(inspect.signature(cast(type, kind)).parameters.values())[1:]
        if all(entry.kind is not entry.VAR_KEYWORD for entry in accepted):
            checks.keywords(f"setting of {agent}", given, [entry.name for entry in accepted])
        return cls(agent, given, chosen.get("seconds"))

    def checked(self, problem: Problem) -> "Recipe":
        """With the defaults that the agent has found to work, so that a result records them."""
        kind = find_agent(self.agent)
        if is_built(kind) or not isinstance(kind, ChecksDefaults):
            return self
        return replace(
            self, settings={**kind.checked_defaults(problem, self.settings), **self.settings}
        )

    def build(self, env: AnyEnv | Problem) -> Agent:
        kind = find_agent(self.agent)
        problem = problem_of(env)
        if is_built(kind):
            check_built_for(kind, env)
            return kind
        kind = cast(Callable[..., Agent], kind)
        if kind is PolicyAgent and isinstance(self.agent, str | Path):
            return kind(problem, self.agent)
        if getattr(kind, "knows", None) != TRUE_STATE:
            try:
                built = kind(problem, **self.settings)
            except (TypeError, AttributeError) as error:
                if inspect.isfunction(kind):
                    raise ValueError(
                        f"{label_of(self.agent)} failed: {error}. {NO_AGENT}"
                    ) from error
                raise
            if not hasattr(built, "act"):
                raise ValueError(f"{label_of(self.agent)} gave something with no act. {NO_AGENT}")
            return built
        if not isinstance(single := getattr(env, "unwrapped", None), PlantEnv):
            raise ValueError(f"{self.agent} reads the true state, so it needs a single gym.make.")
        return kind(problem, truth=single.truth, **self.settings)


def make_agent(
    name: AgentLike, env: AnyEnv | Problem, preset: str | None = None, **settings: object
) -> Agent:
    """Build an agent for an environment, before or after its first reset.

    Args:
        name: such as `"cbmpc"`, `"my_file.py:MyAgent"`, a class, or the path of a policy file.
        preset: `"tuned"`, `"paper"`, `"default"`, or a file from `tune`. None takes `"tuned"`
            where it exists.
        settings: override the preset's.
    """
    return Recipe.of(name, problem_of(env), preset, settings).build(env)
