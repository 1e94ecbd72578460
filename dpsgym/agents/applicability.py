"""Which agents can run on a problem as they come, with no settings from the user."""

import warnings

from dpsgym.agents.finding import structural_misfit
from dpsgym.agents.installed import agent_names
from dpsgym.agents.protocol import AgentLike, DoesNotFit
from dpsgym.agents.settings import resolve_settings
from dpsgym.tasks import Problem


def unsupported_reason(agent: AgentLike, problem: Problem) -> str | None:
    """Return why an agent cannot run on a problem, or None. This may run its automatic tuning."""
    if reason := structural_misfit(agent, problem):
        return reason
    try:
        with warnings.catch_warnings(action="ignore"):  # They are for whoever builds the agent.
            resolve_settings(agent, problem)
    except DoesNotFit as refusal:
        return refusal.reason
    return None


def fitting_agents(problem: Problem) -> list[str]:
    """Return the names of the installed agents that can run on a problem."""
    return [name for name in agent_names() if unsupported_reason(name, problem) is None]
