"""What a worker does while the command that started it is still planning its jobs."""

from dpsgym.agents.finding import find_agent
from dpsgym.agents.installed import agent_names
from dpsgym.experiments.environments import environment
from dpsgym.plants.catalogue import MODULES, short_id


def load(*names: str) -> None:
    """Load the built-in plants and installed agents among the names. No file of a user's is run."""
    for name in names:
        if name in agent_names():
            find_agent(name)
        elif short_id(name) in MODULES:
            environment(name, {}).reset(seed=0)
