"""Resolving an agent's settings from their four sources.

From the weakest to the strongest, a value comes from:

1. the agent's **rule**, which derives it from the problem, or is the constructor's default;
2. its **automatic tuning**, which simulates the declared plant and improves on the rule;
3. a **preset**, which `dpsgym tune` has found or a paper gives;
4. the **user**.

An agent takes part through the optional class methods of `dpsgym.agents.protocol`.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from dpsgym._support import checks
from dpsgym.agents.finding import find_agent, is_built, label_of, require_fit
from dpsgym.agents.presets import choose_preset
from dpsgym.agents.protocol import (
    Agent,
    AgentLike,
    ChecksDefaults,
    ChecksPresets,
    ChecksSettings,
    DisplacesSettings,
    HasRule,
    Preset,
    SettingValues,
    Source,
)
from dpsgym.tasks import Problem


@dataclass(frozen=True)
class ResolvedSettings:
    """An agent's settings on one problem.

    Attributes:
        values: the value of each setting.
        sources: where each of the values came from.
        tuning_seconds: the time that the search for the preset took, if there was one.
    """

    values: SettingValues = field(default_factory=dict)
    sources: Mapping[str, Source] = field(default_factory=dict)
    tuning_seconds: float | None = None

    @property
    def beyond_rule(self) -> dict[str, object]:
        """The values that the rule does not give, which a constructor takes and a result keeps."""
        return {name: value for name, value in self.values.items() if self.sources[name] != "rule"}


def resolve_settings(
    agent: AgentLike,
    problem: Problem,
    preset: str | None = None,
    from_user: SettingValues | None = None,
    *,
    autotune: bool = True,
) -> ResolvedSettings:
    """Work out each setting of an agent, and record its source.

    Args:
        agent, preset: as for `make_agent`.
        from_user: the settings that the user gave.
        autotune: whether the automatic tuning runs, and a shipped preset is checked. Each takes
            seconds, and is cached.

    Raises:
        DoesNotFit: if the agent cannot run on the problem, or no tuning of it works there.
    """
    from_user = from_user or {}
    agent_class = find_agent(agent)
    if is_built(agent_class):
        _refuse_settings_of_built_agent(agent, from_user)
        return ResolvedSettings()
    assert callable(agent_class)
    require_fit(agent, problem)

    chosen_preset = choose_preset(agent, problem, preset)
    is_shipped = preset in (None, "tuned") and bool(chosen_preset["settings"])
    if autotune and is_shipped and isinstance(agent_class, ChecksPresets):
        is_kept = agent_class.keeps_preset(problem, chosen_preset, from_user)
        chosen_preset = chosen_preset if is_kept else Preset(settings={})
    from_preset = _not_overridden(agent_class, chosen_preset["settings"], from_user)
    stated = {**from_preset, **from_user}

    # A setting with no effect is a mistake if the user gave it, but a preset may well hold one.
    ignored = _ignored(agent_class, problem, stated)
    for name in from_user:
        if name in ignored:
            raise ValueError(
                f"{label_of(agent)} would ignore the setting {name}, since {ignored[name]}. "
                "Leave it out."
            )
    stated = {name: value for name, value in stated.items() if name not in ignored}
    _check_names(agent, agent_class, stated)

    values = dict(stated)
    sources: dict[str, Source] = {
        name: "user" if name in from_user else "preset" for name in stated
    }

    def fill_in(source: Source, offered: SettingValues) -> None:
        """Take the values that no stronger source has given. None counts as not given."""
        for name, value in offered.items():
            if name not in values or (values[name] is None and value is not None):
                values[name] = value
                sources[name] = source

    if autotune and isinstance(agent_class, ChecksDefaults):
        fill_in("autotuning", _accepted(agent_class, agent_class.checked_defaults(problem, stated)))
    if isinstance(agent_class, HasRule):
        fill_in("rule", agent_class.rule(problem, values))
    return ResolvedSettings(values, sources, chosen_preset.get("seconds"))


def in_effect(agent: AgentLike, problem: Problem, settings: SettingValues) -> dict[str, object]:
    """Return saved settings without those that the agent would ignore on this problem."""
    ignored = _ignored(find_agent(agent), problem, settings)
    return {name: value for name, value in settings.items() if name not in ignored}


def _refuse_settings_of_built_agent(agent: AgentLike, settings: SettingValues) -> None:
    if settings:
        raise ValueError(
            f"{label_of(agent)} is built already, so the settings {', '.join(settings)} "
            "cannot reach it. Give them when it is built, or pass its name or class."
        )


def _not_overridden(
    agent_class: object, from_preset: SettingValues, from_user: SettingValues
) -> SettingValues:
    """Drop a preset's settings that would distort the user's, such as a factor on a stated gain."""
    if not isinstance(agent_class, DisplacesSettings):
        return from_preset
    overridden = agent_class.displaced(from_user)
    return {name: value for name, value in from_preset.items() if name not in overridden}


def _ignored(agent_class: object, problem: Problem, settings: SettingValues) -> Mapping[str, str]:
    """Return the reason for each of the settings that would have no effect."""
    if not isinstance(agent_class, ChecksSettings):
        return {}
    return agent_class.ignored(problem, settings)


def _keyword_names(agent_class: Callable[..., Agent]) -> list[str] | None:
    """Return the settings that a constructor takes after `problem`, or None if it takes any."""
    parameters = list(inspect.signature(agent_class).parameters.values())[1:]
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return None
    return [parameter.name for parameter in parameters]


def _check_names(
    agent: AgentLike, agent_class: Callable[..., Agent], settings: SettingValues
) -> None:
    names = _keyword_names(agent_class)
    if names is not None:
        checks.keywords(f"setting of {agent}", settings, names)


def _accepted(agent_class: Callable[..., Agent], settings: SettingValues) -> SettingValues:
    """Drop what a subclass of a tuned agent no longer takes, since it sets those values itself."""
    names = _keyword_names(agent_class)
    return {name: value for name, value in settings.items() if names is None or name in names}
