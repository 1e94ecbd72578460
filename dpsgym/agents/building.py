"""Building an agent for an environment."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import cast

from dpsgym.agents.finding import NO_AGENT, find_agent, is_built, label_of
from dpsgym.agents.policy_agent import PolicyAgent
from dpsgym.agents.protocol import TRUE_STATE, Agent, AgentLike, RecordsSources, SettingValues
from dpsgym.agents.settings import ResolvedSettings, resolve_settings
from dpsgym.envs.env import AnyEnv, PlantEnv
from dpsgym.tasks import Problem
from dpsgym.tasks.setup import Setup

LAYOUT_PARTS = "plant", "layout of the observation", "sample time"  # those of `Problem.layout`


def make_agent(
    name: AgentLike, env: AnyEnv | Problem, preset: str | None = None, **settings: object
) -> Agent:
    """Build an agent for an environment, before or after its first reset.

    Each setting comes from the strongest of four sources: your own `settings`, the preset, the
    agent's automatic tuning, and its rule. For a model-based agent, `agent.settings.values` shows
    the outcome, and `agent.settings.sources` says which source gave each value.

    Args:
        name: such as `"cbmpc"`, `"my_file.py:MyAgent"`, a class, or the path of a policy file.
        preset: `"tuned"`, `"paper"`, `"default"`, or a file from `tune`. None takes `"tuned"`
            where it exists.
        settings: override the preset's.
    """
    return _build(name, env, resolve_settings(name, problem_of(env), preset, settings))


@dataclass(frozen=True)
class Recipe:
    """An agent's name or class and its settings, in a form that can be sent to a worker."""

    agent: AgentLike
    settings: SettingValues

    def build(self, env: AnyEnv | Problem) -> Agent:
        """Build the agent. No preset applies, since the settings hold the preset's already."""
        resolved = resolve_settings(self.agent, problem_of(env), "default", self.settings)
        return _build(self.agent, env, resolved)


def problem_of(env: AnyEnv | Problem) -> Problem:
    """Return an environment's problem, or a problem itself."""
    if isinstance(env, Problem):
        return env
    problem = getattr(getattr(env, "unwrapped", None), "problem", None)
    if not isinstance(problem, Problem):
        raise ValueError(f"{env} is not a dpsgym environment. Make one with gym.make('dps/…').")
    return problem


def check_built_for(agent: Agent, env: AnyEnv | Problem) -> None:
    """Refuse an agent that was built for another plant, observation or sample time.

    Another scenario or other parameters are allowed.
    """
    problem = problem_of(env)
    advice = "Pass its name or class, or build it for this environment."
    built_for = getattr(agent, "problem", None)
    if isinstance(built_for, Problem):
        layout = built_for.layout
    else:
        layout = getattr(agent, "dpsgym_layout", None) or problem.layout
    for part, theirs, ours in zip(LAYOUT_PARTS, layout, problem.layout, strict=True):
        if theirs != ours:
            raise ValueError(f"{label_of(agent)} was built for another {part}. {advice}")
    for attribute in getattr(agent, "__dict__", {}).values():
        reads_truth = inspect.ismethod(attribute) and attribute.__func__ is PlantEnv.truth
        if reads_truth and attribute.__self__ is not getattr(env, "unwrapped", None):
            raise ValueError(f"{label_of(agent)} reads another environment's true state. {advice}")


def can_see(knows: object, setup: Setup) -> bool:
    """Return whether a task can show an agent what it `knows`. No agent sees hidden equipment."""
    return knows != TRUE_STATE or not setup.hidden


def check_can_see(label: str, knows: object, setup: Setup) -> None:
    """Refuse an agent that needs the whole truth, on a task with hidden equipment."""
    if not can_see(knows, setup):
        raise ValueError(
            f"{label} must know the true plant, and no agent is told of hidden equipment, which "
            "`hidden`, `design` and the scenario worn add. Compare with nmpc instead."
        )


def _build(name: AgentLike, env: AnyEnv | Problem, resolved: ResolvedSettings) -> Agent:
    agent_class = find_agent(name)
    if is_built(agent_class):
        check_built_for(agent_class, env)
        return agent_class
    if agent_class is PolicyAgent and isinstance(name, str | Path):
        return PolicyAgent(problem_of(env), name)
    keywords = resolved.beyond_rule
    if getattr(agent_class, "knows", None) == TRUE_STATE:
        single = _single_environment(name, env)
        check_can_see(label_of(name), TRUE_STATE, single.batch.setup)
        keywords["truth"] = single.truth
    agent = _construct(name, cast(Callable[..., Agent], agent_class), problem_of(env), keywords)
    if isinstance(agent, RecordsSources):
        agent.record_sources(resolved.sources)
    return agent


def _single_environment(name: AgentLike, env: AnyEnv | Problem) -> PlantEnv:
    single = getattr(env, "unwrapped", None)
    if not isinstance(single, PlantEnv):
        raise ValueError(f"{name} reads the true state, so it needs a single gym.make.")
    return single


def _construct(
    name: AgentLike, agent_class: Callable[..., Agent], problem: Problem, keywords: SettingValues
) -> Agent:
    """Call the constructor, and explain the usual mistake of passing a function of `obs`."""
    try:
        agent = agent_class(problem, **keywords)
    except (TypeError, AttributeError) as error:
        if inspect.isfunction(agent_class):
            raise ValueError(f"{label_of(name)} failed: {error}. {NO_AGENT}") from error
        raise
    if not hasattr(agent, "act"):
        raise ValueError(f"{label_of(name)} gave something with no act. {NO_AGENT}")
    return agent
