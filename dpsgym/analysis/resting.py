"""Choosing among the steady states that give the same outputs."""

import functools

import numpy as np
import scipy.optimize

from dpsgym._support.arrays import Array
from dpsgym.analysis.steady import NoSteadyState, SteadySolver, SteadyState


def most_central(solver: SteadySolver, start: SteadyState) -> SteadyState:
    """The one whose inputs are nearest the middle of their bounds, and within the constraints if
    any is. The search begins at `start`, and keeps its outputs."""
    try:
        return _searched(solver, start)
    except NoSteadyState:  # as on a plant that integrates, which rests under few inputs
        return start


def _searched(solver: SteadySolver, start: SteadyState) -> SteadyState:
    model = solver.model
    plant = solver.model.plant
    middle = plant.bounds.mean(axis=0)
    spreads = plant.input_spreads

    @functools.cache
    def state_at(*actions: float) -> SteadyState:
        return solver.for_inputs(middle + spreads * np.array(actions))

    def room(actions: Array) -> Array:
        state = state_at(*actions)
        return -model.parts.excesses(
            model.readings(state.profiles, plant.values(state.inputs))
        ).ravel()

    first = np.clip((start.inputs - middle) / spreads, -1, 1)
    sizes = np.ptp(
        [
            state_at(*(0.9 * first + 0.1 * unit)).outputs
            for unit in np.eye(len(first) + 1, len(first))
        ],
        axis=0,
    )
    outputs = {
        "type": "eq",
        "fun": lambda a: (state_at(*a).outputs - start.outputs) / (sizes + 1e-300),
    }
    constrained = [outputs, {"type": "ineq", "fun": room}]
    for rules in [constrained, [outputs]] if plant.constraints else [[outputs]]:
        found = scipy.optimize.minimize(
            lambda a: (a @ a, 2 * a),
            first,
            jac=True,
            method="SLSQP",
            bounds=[(-1, 1)] * len(first),
            constraints=rules,
            options={"eps": 1e-5},
        )
        if found.success:
            return state_at(*found.x)
    return start
