"""Finding an agent by name, and naming one."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias, TypeGuard, cast

from dpsgym._support import checks, loading
from dpsgym.agents.installed import agent_names, entry_points
from dpsgym.agents.policy_agent import PolicyAgent
from dpsgym.agents.protocol import Agent, AgentLike, ChecksFit, DoesNotFit
from dpsgym.agents.seeded import PolicyFiles, is_pattern
from dpsgym.tasks import Problem
from dpsgym.tasks.batch_process import batch_scenario

POLICY_SUFFIXES = (".npz", ".zip")  # A .zip is taken only so that its error can say what to do.
NO_AGENT = (
    "A function of the observation is not an agent. Write a class that is built as "
    "Agent(problem), and has reset() and act(obs). The manual's page on your own agent shows one."
)

Agents: TypeAlias = AgentLike | Sequence[AgentLike] | Mapping[str, AgentLike]


def find_agent(name: AgentLike) -> Callable[..., Agent] | Agent:
    """Return the class behind a name, `my_file.py:MyAgent` or a policy file.

    A class or a built agent is returned as it is.
    """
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
        return entry_points()[checks.choice("agent", name, agent_names())].load()
    agent_class = loading.load(name)
    if not callable(agent_class):
        raise ValueError(f"{name} must be a class that is built as Agent(problem, **settings).")
    return agent_class


def is_built(agent: object) -> TypeGuard[Agent]:
    """Return whether this is an agent itself, and not a class that builds one."""
    return hasattr(agent, "act") and not isinstance(agent, type)


def steady_state_misfit(agent_class: object, problem: Problem) -> str | None:
    """Return the reason to refuse an agent that needs a steady state, if the plant has none."""
    if not (getattr(agent_class, "needs_steady_state", False) and batch_scenario(problem)):
        return None
    return (
        "it needs a steady state, and the plant has none at its setpoints. Use nmpc, or train dpc"
    )


def structural_misfit(agent: AgentLike, problem: Problem) -> str | None:
    """Return why no settings would let an agent run on a problem, or None."""
    agent_class = find_agent(agent)
    if reason := steady_state_misfit(agent_class, problem):
        return reason
    return agent_class.misfit(problem) if isinstance(agent_class, ChecksFit) else None


def require_fit(agent: AgentLike, problem: Problem) -> None:
    """Refuse an agent that no settings would let run on a problem, and suggest others."""
    if reason := structural_misfit(agent, problem):
        others = [name for name in agent_names() if not structural_misfit(name, problem)]
        raise DoesNotFit(str(agent), problem, reason, f" Try: {', '.join(others)}.")


def label_of(agent: AgentLike) -> str:
    """Return the short name under which tables and messages show an agent."""
    if not isinstance(agent, str | Path):
        class_name = getattr(agent, "__name__", type(agent).__name__)
        return str(getattr(agent, "name", "") or class_name)
    source, name = loading.split(str(agent))
    path = Path(name or source)
    # Every training run's file has this name, so the run's folder tells them apart.
    if path.name == "policy.npz":
        return path.resolve().parent.name
    return path.name


def labelled(agents: Agents) -> Mapping[str, AgentLike]:
    """Return one agent or several as a dict, by labels that all differ."""
    if isinstance(agents, Mapping):
        by_label = agents
    elif isinstance(agents, list | tuple):
        by_label = _numbered_if_alike(agents)
    else:
        by_label = _numbered_if_alike([cast(AgentLike, agents)])
    if not by_label:
        raise ValueError('Give at least one agent, such as "pi".')
    return by_label


def _numbered_if_alike(agents: Sequence[AgentLike]) -> dict[str, AgentLike]:
    labels = [label_of(agent) for agent in agents]
    by_label = {}
    for number, (label, agent) in enumerate(zip(labels, agents, strict=True), 1):
        is_unique = labels.count(label) == 1
        by_label[label if is_unique else f"{label} ({number})"] = agent
    return by_label
