"""The names of the installed agents, which are known without loading any of them."""

import functools
from importlib import metadata

GROUP = "dpsgym.agents"  # the entry points under which packages list their agents


@functools.cache
def entry_points() -> dict[str, metadata.EntryPoint]:
    """Return each installed agent's entry point, by its name."""
    return {entry.name: entry for entry in metadata.entry_points(group=GROUP)}


def agent_names() -> list[str]:
    """Return the names of all installed agents."""
    return sorted(entry_points())


@functools.cache
def built_in_agents() -> tuple[str, ...]:
    """Return the names of the agents that come with dpsgym."""
    own = metadata.distribution("dpsgym").entry_points.select(group=GROUP)
    return tuple(sorted(own.names))
