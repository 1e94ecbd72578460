"""The steady state with the least loss, within the inputs' bounds and the constraints."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.analysis.steady import NoSteadyState, SteadySolver, SteadyState
from dpsgym.model.objective import Objective

EXCESS_PRICE = 1e3  # times the loss at the start, which makes the constraints as good as hard


class Candidate(NamedTuple):
    state: SteadyState
    loss: float
    excesses: Array  # past the back-off or an input's bound


class Optimum:
    """Searches from the steady state of the setpoints, so that one stays if nothing is cheaper.

    `back_off` is how far to stay inside each constraint, as a fraction of its scale.
    """

    def __init__(self, objective: Objective, back_off: float) -> None:
        plant = objective.plant
        limits = [] if any(c.is_limit for c in plant.constraints) else plant.limit_constraints()
        self.objective = objective
        self.back_off = back_off
        self.solver = SteadySolver(plant.with_constraints(limits))
        self._middle = plant.bounds.mean(axis=0)
        self._spreads = plant.input_spreads

    def _judged(self, state: SteadyState, setpoints: Array) -> Candidate:
        model = self.solver.model
        readings = model.readings(state.profiles, model.plant.values(state.inputs))
        actions = (state.inputs - self._middle) / self._spreads
        return Candidate(
            state,
            self.objective.at_rest(state.outputs - setpoints, model.parts.costs(readings)),
            np.concatenate(
                [model.parts.excesses(readings).ravel() + self.back_off, actions - 1, -actions - 1]
            ),
        )

    def _searched(
        self, state_at: Callable[[Array], SteadyState], first: Array, reach: float, setpoints: Array
    ) -> list[Candidate]:
        """All that were tried. The last unknown is a slack on the excesses."""
        from scipy.optimize import minimize  # late, since a warm start does without SciPy

        tried = []

        @functools.cache
        def at(*place: float) -> Candidate:
            tried.append(self._judged(state_at(np.array(place)), setpoints))
            return tried[-1]

        with contextlib.suppress(NoSteadyState):
            unit = at(*first).loss or 1.0
            minimize(
                lambda z: at(*z[:-1]).loss / unit + z[-1],
                [*first, EXCESS_PRICE * max(at(*first).excesses.max(), 0.0)],
                method="SLSQP",
                jac="3-point",
                bounds=[*[(-reach, reach)] * len(first), (0, None)],
                constraints={
                    "type": "ineq",
                    "fun": lambda z: z[-1] / EXCESS_PRICE - at(*z[:-1]).excesses,
                },
                options={"ftol": 1e-11, "maxiter": 60},
            )
        return tried

    def at(self, setpoints: Array) -> Candidate:
        """If none is within the constraints, the one that is nearest to that."""
        solver = self.solver
        start = self._judged(solver.for_outputs_or_nearest(setpoints), setpoints)
        unknowns = solver.unknowns.copy()
        first = np.clip((start.state.inputs - self._middle) / self._spreads, -1, 1)
        tried = self._searched(
            lambda actions: solver.for_inputs(self._middle + self._spreads * actions),
            first,
            1.0,
            setpoints,
        )
        if len(tried) <= 2 * len(first):  # it rests under few inputs
            solver.unknowns = unknowns
            tried += self._searched(solver.chart(), 0 * first, 3.0, setpoints)
        price = EXCESS_PRICE * (start.loss or 1.0)
        return min([start, *tried], key=lambda c: c.loss + price * max(c.excesses.max() - 1e-8, 0))
