"""The steady state with the least loss, within the inputs' bounds and the constraints.

Over coordinates c of the steady states, and a slack s ≥ 0, SLSQP solves

    minimise  loss(c) / loss(start) + s  subject to  excesses(c) ≤ s / EXCESS_PRICE.

The slack is an exact penalty, which keeps the problem feasible when the constraints are not.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.analysis.steady import NoSteadyState, SteadySolver, SteadyState
from dpsgym.model.objective import Objective

EXCESS_PRICE = 1e3  # times the loss at the start, which makes the constraints as good as hard
EXCESS_TOLERANCE = 1e-8  # an excess up to this is the optimiser's rounding, and is not charged
CHART_REACH = 3.0  # the bound on each coordinate of `SteadySolver.chart`


class SteadyCandidate(NamedTuple):
    """A steady state that the search has tried.

    Attributes:
        loss: the objective's loss at rest there.
        excesses: how far it is past each constraint's back-off at each node, and past each bound
            of each input. They are negative where it is not past.
    """

    state: SteadyState
    loss: float
    excesses: Array


class Optimum:
    """A search for the cheapest steady state of an objective.

    It starts from the steady state of the setpoints, so that one stays if nothing is cheaper.

    Args:
        back_off: how far to stay inside each constraint, as a fraction of its scale.
    """

    def __init__(self, objective: Objective, back_off: float) -> None:
        plant = objective.plant
        has_limits_already = any(constraint.is_limit for constraint in plant.constraints)
        limits = [] if has_limits_already else plant.limit_constraints()
        self.objective = objective
        self.back_off = back_off
        self.solver = SteadySolver(plant.with_constraints(limits))
        self._middle = plant.bounds.mean(axis=0)
        self._spreads = plant.input_spreads

    def at(self, setpoints: Array) -> SteadyCandidate:
        """Return the cheapest steady state within the constraints, or else the nearest to that."""
        solver = self.solver
        start = self._evaluate(solver.for_outputs_or_nearest(setpoints), setpoints)
        start_unknowns = solver.unknowns.copy()
        start_actions = np.clip(self._actions(start.state), -1, 1)
        input_count = len(start_actions)

        def state_under(actions: Array) -> SteadyState:
            return solver.for_inputs(self._middle + self._spreads * actions)

        candidates = self._search(state_under, start_actions, 1.0, setpoints)
        if len(candidates) <= 2 * input_count:
            # Not even one gradient could be taken, so the plant rests under few inputs.
            solver.unknowns = start_unknowns
            candidates += self._search(solver.chart(), 0 * start_actions, CHART_REACH, setpoints)

        price = EXCESS_PRICE * (start.loss or 1.0)

        def penalised_loss(candidate: SteadyCandidate) -> float:
            return candidate.loss + price * max(candidate.excesses.max() - EXCESS_TOLERANCE, 0)

        return min([start, *candidates], key=penalised_loss)

    def _actions(self, state: SteadyState) -> Array:
        """Return the inputs, scaled so that their bounds are at -1 and 1."""
        return (state.inputs - self._middle) / self._spreads

    def _evaluate(self, state: SteadyState, setpoints: Array) -> SteadyCandidate:
        model = self.solver.model
        readings = model.readings(state.profiles, model.plant.values(state.inputs))
        loss = self.objective.at_rest(state.outputs - setpoints, model.parts.costs(readings))
        past_back_off = model.parts.excesses(readings).ravel() + self.back_off
        actions = self._actions(state)
        excesses = np.concatenate([past_back_off, actions - 1, -actions - 1])
        return SteadyCandidate(state, loss, excesses)

    def _search(
        self, state_at: Callable[[Array], SteadyState], start: Array, reach: float, setpoints: Array
    ) -> list[SteadyCandidate]:
        """Return all the candidates that SLSQP tries, up to the first that has no steady state.

        `state_at` maps coordinates to steady states. They begin at `start`, and stay in ±`reach`.
        """
        from scipy.optimize import minimize  # late, since a warm start does without SciPy

        candidates = []

        @functools.cache
        def candidate_at(*coordinates: float) -> SteadyCandidate:
            candidate = self._evaluate(state_at(np.array(coordinates)), setpoints)
            candidates.append(candidate)
            return candidate

        def cost(variables: Array) -> float:
            *coordinates, slack = variables
            start_loss = candidate_at(*start).loss or 1.0
            return candidate_at(*coordinates).loss / start_loss + slack

        def margins(variables: Array) -> Array:
            *coordinates, slack = variables
            return slack / EXCESS_PRICE - candidate_at(*coordinates).excesses

        coordinate_bounds = [(-reach, reach)] * len(start)
        with contextlib.suppress(NoSteadyState):
            start_slack = EXCESS_PRICE * max(candidate_at(*start).excesses.max(), 0.0)
            minimize(
                cost,
                [*start, start_slack],
                method="SLSQP",
                jac="3-point",
                bounds=[*coordinate_bounds, (0, None)],
                constraints={"type": "ineq", "fun": margins},
                options={"ftol": 1e-11, "maxiter": 60},
            )
        return candidates
