"""Choosing among the steady states that give the same outputs, on a plant with spare inputs."""

import functools

import numpy as np
import scipy.optimize

from dpsgym._support.arrays import Array
from dpsgym.analysis.steady import NoSteadyState, SteadySolver, SteadyState


def most_central(solver: SteadySolver, start: SteadyState) -> SteadyState:
    """Return the steady state with the outputs of `start` whose inputs are nearest their middle.

    With the inputs scaled to actions a in [-1, 1], it solves

        minimise |a|²  subject to  outputs(a) = the outputs of `start`,  and the constraints.

    The constraints are dropped if they cannot be met. If the search fails, `start` is returned.
    """
    try:
        return _search(solver, start)
    except NoSteadyState:  # as on a plant that integrates, which rests under few inputs
        return start


def _search(solver: SteadySolver, start: SteadyState) -> SteadyState:
    model = solver.model
    plant = model.plant
    middle = plant.bounds.mean(axis=0)
    spreads = plant.input_spreads
    input_count = len(plant.inputs)
    start_actions = np.clip((start.inputs - middle) / spreads, -1, 1)

    @functools.cache
    def state_at(*actions: float) -> SteadyState:
        return solver.for_inputs(middle + spreads * np.array(actions))

    # An output's scale is its range over a small simplex of actions within the bounds.
    simplex = 0.9 * start_actions + 0.1 * np.eye(input_count + 1, input_count)
    output_scales = np.ptp([state_at(*actions).outputs for actions in simplex], axis=0)

    def output_errors(actions: Array) -> Array:
        return (state_at(*actions).outputs - start.outputs) / (output_scales + 1e-300)

    def constraint_margins(actions: Array) -> Array:
        state = state_at(*actions)
        readings = model.readings(state.profiles, plant.values(state.inputs))
        return -model.parts.excesses(readings).ravel()

    def cost_and_gradient(actions: Array) -> tuple[Array, Array]:
        return actions @ actions, 2 * actions

    same_outputs = {"type": "eq", "fun": output_errors}
    within_constraints = {"type": "ineq", "fun": constraint_margins}
    attempts = []
    if plant.constraints:
        attempts.append([same_outputs, within_constraints])
    attempts.append([same_outputs])
    for constraints in attempts:
        result = scipy.optimize.minimize(
            cost_and_gradient,
            start_actions,
            jac=True,
            method="SLSQP",
            bounds=[(-1, 1)] * input_count,
            constraints=constraints,
            options={"eps": 1e-5},
        )
        if result.success:
            return state_at(*result.x)
    return start
