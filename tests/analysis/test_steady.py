"""Steady states are found from awkward starting points."""

import numpy as np
from pytest import approx

import dpsgym
from dpsgym import Eq, Field, Input, Plant
from dpsgym.analysis.steady import SteadySolver
from tests.helpers.rod import HELD, T

q = Field("q", (0, 1))


def test_a_steady_state_is_found_where_the_middle_input_has_no_effect():
    power = Input("power", (-30, 30))
    plant = Plant({q: -q.dx + power**2}, [Eq(q.at(0), 0)], {"y": q.at(1)})
    assert np.abs(dpsgym.steady_state(plant, setpoints=4).inputs) == approx(2)


def test_the_nearest_steady_state_is_found_from_a_bound_of_zero():
    solver = SteadySolver(Plant({T: T.dxx}, HELD, {"y": T.at(0.5) * (0.8 - T.at(0.5))}))
    solver.for_inputs(np.zeros(1))
    assert solver._nearest(np.array([0.2])).inputs == approx([0.8], abs=0.01)
