"""The public `steady_state`: under given inputs, at given setpoints, or with the least loss."""

from dataclasses import replace

import numpy as np

from dpsgym._support import checks
from dpsgym.analysis.named_values import Named, named_vector
from dpsgym.analysis.optimum import Optimum
from dpsgym.analysis.steady import NoSteadyState, SteadySolver, SteadyState, held_state
from dpsgym.discretise.accuracy import PEAK_LIMIT
from dpsgym.discretise.sections import mean_weights, row_change
from dpsgym.model import Plant
from dpsgym.tasks.problem import Problem

# A constraint counts as met if it is broken by no more than this fraction of its scale.
_EXCESS_TOLERANCE = 1e-5
_COMPARED_PLACES = 7  # along the plant, between two counts of points across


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
    state = held_state(plant, inputs, setpoints)
    if plant.sections and not (plant.found or plant.resolution.across):
        _check_points_across(plant, state)
    return state


def _check_points_across(plant: Plant, state: SteadyState) -> None:
    """Refuse a steady state whose fields' means would differ at more points across."""
    points = 3 * plant.points_across // 2
    finer = plant.with_found(replace(plant.resolution, across=points))
    solver = SteadySolver(finer, state.grid)
    first_guess = row_change(plant, finer) @ state.profiles
    solver.unknowns = solver.model.join(first_guess, plant.values(state.inputs))
    try:
        finer_state = solver.for_inputs(state.inputs)
    except NoSteadyState:
        return
    # Just past an inlet whose value differs from the surface's, no count of points is enough.
    places = np.linspace(0, plant.length, _COMPARED_PLACES)
    finer_means = mean_weights(finer) @ finer_state.at(places)
    errors = np.abs(mean_weights(plant) @ state.at(places) - finer_means)
    sizes = np.minimum(
        np.abs(finer_means).max(axis=1), mean_weights(plant) @ plant.field_spreads[:, 0]
    )
    if (errors.max(axis=1) > PEAK_LIMIT * sizes + 1e-12).any():
        raise ValueError(
            f"This steady state is too steep for {plant.points_across} points across. Give the "
            f"plant resolution=Resolution(across={2 * plant.points_across})."
        )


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
