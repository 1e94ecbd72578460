"""The keywords of the package's functions that the shared flags stand for."""

from argparse import Namespace

from dpsgym._support.files import Json


def env_keywords(arguments: Namespace, scenario: str | None) -> Json:
    """Return the keywords of `gym.make`: the scenario if there is one, and those from --set."""
    keywords: Json = {} if scenario is None else {"scenario": scenario}
    return keywords | dict(arguments.keywords)


def agent_keywords(arguments: Namespace) -> Json:
    """Return the preset and the settings, from the flags of `flags.add_agents`."""
    return {"preset": arguments.preset, "settings": dict(arguments.settings)}


def worker_keywords(arguments: Namespace) -> Json:
    """Return the keywords of a pool of workers, from the flags of `flags.add_workers`."""
    return {"jobs": arguments.jobs, "cluster": arguments.cluster, "timeout": arguments.timeout}
