"""Finding an agent by name, and building it for an environment."""

import functools
import inspect
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any, Protocol

from dpsgym import checks, loading
from dpsgym.arrays import Signal
from dpsgym.scenarios import Problem

GROUP = "dpsgym.agents"
TRUE_STATE = "true state"
# Named, not imported, since the agents' package stands below this one.
POLICY_AGENT = "dpsgym_baselines.learned.agent:PolicyAgent"
POLICY_SUFFIXES = (".npz", ".zip")  # the second only to say what to do with it


class Agent(Protocol):
    """All that is needed to be scored. The manual lists what else an agent may offer."""

    def reset(self) -> None: ...

    def act(self, obs: Signal) -> Signal: ...


@functools.cache
def _entry_points() -> dict[str, metadata.EntryPoint]:
    return {entry.name: entry for entry in metadata.entry_points(group=GROUP)}


def agent_names() -> list[str]:
    return sorted(_entry_points())


def find_agent(name: Any) -> Any:
    """The class behind a name, `my_file.py:MyAgent` or a policy file. An object stays as it is."""
    if not isinstance(name, str | Path):
        if not (callable(name) or hasattr(name, "act")):
            raise ValueError(f"{name!r} is no agent. An agent has reset() and act(obs).")
        return name
    name = str(name)
    if name.endswith(POLICY_SUFFIXES):
        if not Path(name).is_file():
            raise ValueError(f"The policy file {name} does not exist. `dpsgym train` writes one.")
        return loading.load(POLICY_AGENT)
    if name.endswith(".py"):
        raise ValueError(f"Say which class in the file is meant, as in {name}:MyAgent.")
    if ":" not in name:
        return _entry_points()[checks.choice("agent", name, agent_names())].load()
    found = loading.load(name)
    if not callable(found):
        raise ValueError(f"{name} must be a class that is built as Agent(problem, **settings).")
    return found


def _is_built(agent: Any) -> bool:
    return hasattr(agent, "act") and not isinstance(agent, type)


def misfit(name: Any, problem: Problem) -> str | None:
    """Why an agent cannot run on a problem, or None if it can."""
    reason = getattr(find_agent(name), "misfit", None)
    return reason(problem) if reason else None


def fitting_agents(problem: Problem) -> list[str]:
    return [name for name in agent_names() if misfit(name, problem) is None]


def problem_of(env: Any) -> Problem:
    problem = env if isinstance(env, Problem) else getattr(env.unwrapped, "problem", None)
    if not isinstance(problem, Problem):
        raise ValueError(f"{env} is not a dpsgym environment. Make one with gym.make('dps/…').")
    return problem


@dataclass(frozen=True)
class Recipe:
    """What builds an agent: its name or class, and all the settings that it is given."""

    agent: Any
    settings: Mapping[str, Any] = field(default_factory=dict)
    tuning_seconds: float | None = None

    @classmethod
    def of(
        cls, agent: Any, problem: Problem, preset: str | None, settings: Mapping[str, Any]
    ) -> "Recipe":
        """Check that the agent fits, and put `settings` over those of the preset."""
        kind = find_agent(agent)
        if _is_built(kind):
            return cls(agent)
        if reason := misfit(agent, problem):
            raise ValueError(
                f"{agent} does not fit {problem.name}: {reason}. "
                f"These do: {', '.join(fitting_agents(problem))}."
            )
        presets = {"default": {"settings": {}}, **getattr(kind, "presets", lambda _: {})(problem)}
        if preset is None:
            chosen = presets.get("tuned", presets["default"])
        elif str(preset).endswith(".json"):
            chosen = _preset_file(Path(preset))
        else:
            chosen = presets[checks.choice(f"preset of {agent} on {problem.name}", preset, presets)]
        given = {**chosen["settings"], **settings}
        accepted = list(inspect.signature(kind).parameters.values())[1:]
        if all(entry.kind is not entry.VAR_KEYWORD for entry in accepted):
            checks.keywords(f"setting of {agent}", given, [entry.name for entry in accepted])
        return cls(agent, given, chosen.get("seconds"))

    def build(self, env: Any) -> Any:
        kind, problem = find_agent(self.agent), problem_of(env)
        if _is_built(kind):
            return kind
        if str(self.agent).endswith(POLICY_SUFFIXES):
            return kind(problem, self.agent)
        if getattr(kind, "knows", None) != TRUE_STATE:
            return kind(problem, **self.settings)
        if not hasattr(getattr(env, "unwrapped", None), "truth"):
            raise ValueError(f"{self.agent} reads the true state, so it needs a single gym.make.")
        return kind(problem, truth=env.unwrapped.truth, **self.settings)


def _preset_file(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())  # as bytes, for the encodings that Windows writes
        return {"settings": dict(content["settings"]), "seconds": content.get("seconds")}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{path} is not a preset ({type(error).__name__}: {error}). `dpsgym tune` writes one."
        ) from error


def make_agent(name: Any, env: Any, preset: str | None = None, **settings: Any) -> Any:
    """Build an agent for an environment, before or after its first reset.

    Args:
        name: such as `"cbmpc"`, `"my_file.py:MyAgent"`, a class, or the path of a policy file.
        preset: `"tuned"`, `"paper"`, `"default"`, or a file from `tune`. None takes `"tuned"`
            where it exists.
        settings: override the preset's.
    """
    return Recipe.of(name, problem_of(env), preset, settings).build(env)


def label_of(agent: Any) -> str:
    if isinstance(agent, str | Path):
        path = Path(str(agent).rpartition(":")[2])
        # Every training run's file has the same name.
        return path.resolve().parent.name if path.name == "policy.npz" else path.name
    return getattr(agent, "name", None) or getattr(agent, "__name__", type(agent).__name__)


def labelled(agents: Any) -> Mapping[str, Any]:
    """One agent or a list of them, by labels that differ."""
    if not isinstance(agents, Mapping):
        listed = list(agents) if isinstance(agents, list | tuple) else [agents]
        labels = [label_of(agent) for agent in listed]
        agents = {
            label if labels.count(label) == 1 else f"{label} ({k + 1})": agent
            for k, (label, agent) in enumerate(zip(labels, listed, strict=True))
        }
    if not agents:
        raise ValueError('Give at least one agent, such as "pi".')
    return agents
