"""The solvers handle integrals, point values, coupled conditions and jumps in a speed."""

import numpy as np
import pytest
from pytest import approx
from sympy import Piecewise

import dpsgym
from dpsgym import (
    Eq,
    Field,
    Input,
    Plant,
    Resolution,
    Solver,
    State,
    ddx,
    integral,
    running_integral,
    x,
)

pytestmark = pytest.mark.filterwarnings("error::dpsgym.AccuracyWarning")

q = Field("q", (0, 2))
u = Input("u", (0.5, 1.5))


def test_running_integrals_nest_with_integrals_and_point_values():
    # The speed is 1 + x where q = u / (1 + x), which is therefore at rest.
    speed = 1 + running_integral(1 / q / (1 + x)) / integral(1 / q / (1 + x))
    outputs = {"end": q.at(1), "twice": integral(running_integral(q - q.at(0)))}
    steady = dpsgym.steady_state(Plant({q: -ddx(speed * q)}, [Eq(q.at(0), u)], outputs), inputs=1)
    assert steady.outputs == approx([0.5, 2 * np.log(2) - 1.5], abs=3e-4)


def test_a_slope_can_be_an_output_of_the_fast_solver():
    ends = [Eq(q.at(0), 0), Eq(q.at(1), u)]
    plant = Plant({q: q.dxx - q}, ends, {"flux": q.dx.at(0), "middle": q.dx.at(0.5)})
    assert dpsgym.Solver(plant, 0.1).method == "spectral"
    assert dpsgym.steady_state(plant, inputs=1).outputs == approx(np.cosh([0, 0.5]) / np.sinh(1))


def test_conditions_that_couple_two_fields_are_met_together():
    r = Field("r", (0, 2))
    # Two rods that touch at x = 1, each held at its other end.
    joint = [Eq(q.at(1), r.at(1)), Eq(q.dx.at(1), -3 * r.dx.at(1))]
    rods = Plant({q: q.dxx, r: r.dxx}, [Eq(q.at(0), u), Eq(r.at(0), 0), *joint], {"y": q.at(1)})
    assert dpsgym.steady_state(rods, inputs=1).outputs == approx(0.25)
    mixed = [Eq(q.at(0) + r.at(0), u), Eq(r.at(0), 3 * q.at(0))]
    solver = Solver(Plant({q: -q.dx, r: -2 * r.dx}, mixed, {"y": r.at(1)}), 0.2)
    assert solver.rollout(solver.pointwise.typical(), np.ones(10)).outputs[-1] == approx(0.75)


def test_a_flux_is_conserved_where_the_speed_jumps():
    speed = Piecewise((1, x < 0.3), (2, True))
    plant = Plant({q: -ddx(speed * q)}, [Eq(q.at(0), u)], {"y": q.at(1)})
    assert dpsgym.steady_state(plant, inputs=1).at([0.1, 0.29, 0.31, 1])[0] == approx(
        [1, 1, 0.5, 0.5], abs=1e-3
    )


def test_the_general_solver_is_of_second_order_and_takes_a_stiff_source():
    tank = State("tank", (0, 2))
    errors = []
    for intervals in (23, 47, 95):
        plant = Plant(
            {q: 0.1 * q.dxx - q.dx, tank: 1e4 * (q.at(0.5) - tank)},
            [Eq(q.at(0), u), Eq(q.at(1), 0)],
            {"y": tank},
            resolution=Resolution(intervals, 0.01),
        )
        solver = Solver(plant, 1.0)
        found = solver.rollout(solver.pointwise.typical(), np.ones(10)).outputs[-1, 0]
        errors.append(abs(found - 1 / (1 + np.exp(-5))))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == approx([2, 2], abs=0.4)
