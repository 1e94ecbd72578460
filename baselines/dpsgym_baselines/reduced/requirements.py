"""What the agents on modes need of a problem."""

from dpsgym.analysis.shapes import NEEDS_LOCAL
from dpsgym.tasks import Problem


def needs_diffusion(problem: Problem) -> str | None:
    """Return why a few modes cannot describe the plant or cannot be estimated, or None."""
    if not problem.plant.is_local:
        return NEEDS_LOCAL
    if not all(term.diffuses for term in problem.plant.terms):
        return "it needs diffusion in every field"
    if not problem.sensors.points:
        return "it needs point sensors"
    return None
