"""Outputs, limits and rates may hold point values and integrals, and linearity is recognised."""

import numpy as np
import pytest
from pytest import approx
from sympy import Piecewise

from dpsgym import Eq, Field, Input, Plant, Resolution, Solver, integral
from dpsgym.model.linearity import is_linear

q = Field("q", (0, 1))
u = Input("u", (0.5, 1.5))


def tube(rate=-q.dx - q, output=None, **keywords):
    return Plant(
        {q: rate}, [Eq(q.at(0), u)], {"y": q.at(1) if output is None else output}, **keywords
    )


def test_only_a_linear_plant_is_taken_for_one():
    assert is_linear(tube(output=q.at(1) - 2 * q.at(0) + integral(q)))
    assert not is_linear(tube(output=q.at(1) / q.at(0)))
    assert not is_linear(tube(-q.dx + Piecewise((1, q < 0.5), (0, True))))


def test_point_values_may_stand_in_limits_and_integrals():
    plant = tube(output=integral((q - q.at(0)) ** 2), limits=[q - q.at(0) <= 1])
    pointwise = Solver(plant, 0.1).pointwise
    states = 3 + np.outer([0.9, 1.1], pointwise.grid.nodes)[:, None]
    assert pointwise.outputs(states[0], plant.values()) == approx(0.81 / 3)
    assert [pointwise.has_run_away(state, plant.values()) for state in states] == [False, True]


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: tube(Eq(q, -q.dx)), "right-hand side"),
        (lambda: tube(output="q.at(1)"), "must be an expression"),
        (lambda: tube(resolution=50), "must be a Resolution"),
        (lambda: Resolution(-5), "whole number"),
        (lambda: Resolution(50.5), "whole number"),
        (lambda: Resolution(step=-0.1), "greater than 0"),
    ],
)
def test_a_malformed_declaration_names_the_fix(declare, message):
    with pytest.raises(ValueError, match=message):
        declare()
