"""Finding an agent by name, and naming one."""

import functools
from collections.abc import Callable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import TypeAlias, TypeGuard, cast

from dpsgym._support import checks, loading
from dpsgym.agents.policy_agent import PolicyAgent
from dpsgym.agents.protocol import (
    Agent,
    AgentLike,
    ChecksDefaults,
    ChecksFit,
    DoesNotFit,
    HasPresets,
)
from dpsgym.agents.seeded import PolicyFiles, is_pattern
from dpsgym.tasks import Problem

GROUP = "dpsgym.agents"
POLICY_SUFFIXES = (".npz", ".zip")  # the second only to say what to do with it
NO_AGENT = (
    "A function of the observation is not an agent. Write a class that is built as "
    "Agent(problem), and has reset() and act(obs). The manual's page on your own agent shows one."
)

Agents: TypeAlias = AgentLike | Sequence[AgentLike] | Mapping[str, AgentLike]


@functools.cache
def _entry_points() -> dict[str, metadata.EntryPoint]:
    return {entry.name: entry for entry in metadata.entry_points(group=GROUP)}


def agent_names() -> list[str]:
    """The names of all installed agents."""
    return sorted(_entry_points())


def find_agent(name: AgentLike) -> Callable[..., Agent] | Agent:
    """The class behind a name, `my_file.py:MyAgent` or a policy file. An object stays as it is."""
    if not isinstance(name, str | Path):
        if not (callable(name) or hasattr(name, "act")):
            raise ValueError(f"{name!r} is no agent. An agent has reset() and act(obs).")
        return name
    name = str(name)
    if is_pattern(name):
        return PolicyFiles(name)
    if name.endswith(POLICY_SUFFIXES):
        if not Path(name).is_file():
            raise ValueError(f"The policy file {name} does not exist. `dpsgym train` writes one.")
        return PolicyAgent
    if name.endswith(".py"):
        raise ValueError(f"Say which class in the file is meant, as in {name}:MyAgent.")
    if ":" not in name:
        return _entry_points()[checks.choice("agent", name, agent_names())].load()
    found = loading.load(name)
    if not callable(found):
        raise ValueError(f"{name} must be a class that is built as Agent(problem, **settings).")
    return found


def is_built(agent: object) -> TypeGuard[Agent]:
    return hasattr(agent, "act") and not isinstance(agent, type)


def structural_misfit(name: AgentLike, problem: Problem) -> str | None:
    """Why no settings would let an agent run on a problem, or None."""
    kind = find_agent(name)
    return kind.misfit(problem) if isinstance(kind, ChecksFit) else None


def unsupported_reason(name: AgentLike, problem: Problem) -> str | None:
    """Why an agent cannot run on a problem as it comes, or None if it can."""
    kind = find_agent(name)
    reason = structural_misfit(name, problem)
    if reason or is_built(kind) or not isinstance(kind, ChecksDefaults):
        return reason
    tuned = kind.presets(problem).get("tuned") if isinstance(kind, HasPresets) else None
    try:
        kind.checked_defaults(problem, tuned["settings"] if tuned else {})
    except DoesNotFit as refusal:
        return refusal.reason
    return None


def fitting_agents(problem: Problem) -> list[str]:
    return [name for name in agent_names() if unsupported_reason(name, problem) is None]


def label_of(agent: AgentLike) -> str:
    if isinstance(agent, str | Path):
        source, name = loading.split(str(agent))
        path = Path(name or source)
        # Every training run's file has the same name.
        return path.resolve().parent.name if path.name == "policy.npz" else path.name
    return str(getattr(agent, "name", "") or getattr(agent, "__name__", type(agent).__name__))


def labelled(agents: Agents) -> Mapping[str, AgentLike]:
    """One agent or a list of them, by labels that differ."""
    if not isinstance(agents, Mapping):
        is_many = isinstance(agents, list | tuple)
        listed = list(cast(Sequence[AgentLike], agents if is_many else [agents]))
        labels = [label_of(agent) for agent in listed]
        agents = {
            label if labels.count(label) == 1 else f"{label} ({k + 1})": agent
            for k, (label, agent) in enumerate(zip(labels, listed, strict=True))
        }
    if not agents:
        raise ValueError('Give at least one agent, such as "pi".')
    return agents
