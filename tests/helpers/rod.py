"""A rod's symbols and boundary conditions, for declarations that are easy to solve wrongly."""

import numpy as np

import dpsgym
from dpsgym import Eq, Field, Input

T = Field("T", (0, 1))
u = Input("u", (0, 1))
HELD = [Eq(T.at(0), u), Eq(T.at(1), 0)]
COLD = [Eq(T.at(0), 0), Eq(T.at(1), 0)]


def at_rest(plant):
    """Return the first output under an input of 1, by the steady solver and by stepping."""
    solver = dpsgym.Solver(plant, 0.1)
    stepped = solver.rollout(np.zeros((1, len(solver.grid.nodes))), np.ones(20)).outputs[-1, 0]
    return [dpsgym.steady_state(plant, inputs=1).outputs[0], stepped]
