"""The public `steady_state`: under given inputs, at given setpoints, or with the least loss."""

import numpy as np

from dpsgym._support import checks
from dpsgym.analysis.named_values import Named, named_vector
from dpsgym.analysis.optimum import Optimum
from dpsgym.analysis.steady import NoSteadyState, SteadyState, held_state
from dpsgym.model import Plant
from dpsgym.tasks.problem import Problem

# A constraint counts as met if it is broken by no more than this fraction of its scale.
_EXCESS_TOLERANCE = 1e-5


def steady_state(
    plant: Plant | Problem,
    *,
    inputs: Named | None = None,
    setpoints: Named | None = None,
    back_off: float | None = None,
) -> SteadyState:
    """Return the steady state under given `inputs`, or the one whose outputs are at `setpoints`.

    Each is a number, a list or a dict by name. Where there are several steady states, this finds
    the one nearest the middle of the fields' ranges. `plant.with_parameters` changes parameters.

    Given a `Problem` and no inputs, it finds the steady state with the least loss, within the
    inputs' bounds and the constraints. The search is local. The `setpoints` are by default the
    middle of their ranges, and `back_off` is how far to stay inside each constraint, as a fraction
    of its scale.
    """
    if not isinstance(plant, Plant | Problem):
        raise ValueError("steady_state takes a Plant, or a problem: env.unwrapped.problem.")
    if isinstance(plant, Problem):
        if inputs is None:
            return _best_state(plant, setpoints, checks.number("back_off", back_off or 0, 0))
        plant = plant.plant
    if (inputs is None) == (setpoints is None) or back_off is not None:
        raise ValueError(
            "Give either inputs or setpoints. For the best steady state, give a problem in place "
            "of the plant: env.unwrapped.problem."
        )
    return held_state(plant, inputs, setpoints)


def _best_state(problem: Problem, setpoints: Named | None, back_off: float) -> SteadyState:
    """Return the steady state with the least loss, if one meets the constraints."""
    if setpoints is None:
        setpoints = np.mean(problem.setpoint_ranges, axis=1)
    search = Optimum(problem.objective, back_off)
    best = search.at(named_vector("output", setpoints, problem.plant.output_names))
    if best.excesses.max() > _EXCESS_TOLERANCE:
        raise NoSteadyState(
            f"No steady state of {problem.name} was found within its bounds and constraints. "
            "Loosen them, or lower the back_off."
        )
    return best.state
