"""Any small declaration is refused with a reason, or is solved as well as its solver says."""

import warnings

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import dpsgym
from dpsgym import (
    Eq,
    Field,
    Input,
    Parameter,
    Plant,
    Solver,
    State,
    ddx,
    integral,
    running_integral,
    x,
)

q = Field("q", (0.5, 2))
r = Field("r", (0.5, 2))
tank = State("tank", (0.5, 2))
u = Input("u", (0.8, 1.6))
k = Parameter("k", 1.0)
layers = sympy.Piecewise((1, x < 0.4), (0.5, True))

INLET = Eq(q.at(0), u)
CLOSED = Eq(q.dx.at(1), 0)
FLOWS = [
    -q.dx,
    -u * q.dx,
    -(1 + x) * q.dx,
    -ddx(q**2 / 2),
    -q * q.dx,
    -ddx(layers * q),
    -q.at(1) * q.dx,
]
DIFFUSIONS = [
    0.1 * q.dxx - q.dx,
    ddx(layers * q.dx),
    ddx(q * q.dx) / 3,
    q.dxx / 4,
    -q.dxx,
    ddx(q.dx - q),
]
INLETS = [
    INLET,
    Eq(q.at(0), (u + q.at(1)) / 2),
    Eq(q.at(0) ** 2, u),
    Eq(q.at(0), u * integral(q) / 2),
]
OUTLETS = [CLOSED, Eq(q.at(1), 1), Eq(-q.dx.at(1), q.at(1) ** 4 - 1), Eq(q.dx.at(0), 0)]
SOURCES = [
    *(0, k - q, -k * q**2 / 3, 1 - sympy.sqrt(q), layers * (u - q), sympy.tanh(5 * (1 - q))),
    *(q.at(0.3) - q, integral(q) - q, running_integral(1 - q), -sympy.Abs(q - 1), 50 * (1 - q)),
]
COMPANIONS = [
    ({}, [], 0),
    ({r: q - r}, [], r - q),
    ({r: r.dx + q - r}, [Eq(r.at(1), 1)], r - q),
    ({r: r.dxx + q - r}, [Eq(r.at(0), q.at(0)), Eq(r.dx.at(1), 0)], 0),
    ({r: -q.dx - r + 1}, [], -2 * r.dx),
    ({tank: q.at(1) - tank}, [], tank - q),
]


@st.composite
def declarations(draw):
    def one_of(choices):
        return choices[draw(st.integers(0, len(choices) - 1))]

    motion = one_of(FLOWS + DIFFUSIONS)
    (others, conditions, coupling) = one_of(COMPANIONS)
    has_outlet = (motion in DIFFUSIONS or sympy.sympify(coupling).has(r.dx)) != (
        one_of(range(10)) == 9
    )
    boundary = [one_of(INLETS), *[one_of(OUTLETS)] * has_outlet, *conditions]
    return {q: motion + one_of(SOURCES) + coupling, **others}, boundary


def agrees_or_says_why(equations, boundary):
    with warnings.catch_warnings():
        warnings.simplefilter("error", dpsgym.AccuracyWarning)
        try:
            plant = Plant(equations, boundary, {"y": integral(x * q)})
            solvers = [Solver(plant, 0.15, refine) for refine in (1, 2)]
        except (ValueError, dpsgym.AccuracyWarning) as reason:
            assert len(str(reason).split()) > 10  # noqa: PT017
            return "refused"
    inputs = np.repeat([1.2, 1.6, 0.8, 1.4], [20, 7, 7, 7])
    coarse, fine = (s.rollout(s.pointwise.typical(), inputs).outputs[:, 0] for s in solvers)
    is_in_range = np.logical_and.accumulate(np.abs(fine - 0.625) < 0.375 * 1.2)
    # From rest, or else from the start until an unstable plant leaves its range.
    coarse, fine = (
        y[20:] if is_in_range.all() else y[: max(is_in_range.sum() - 2, 1)] for y in (coarse, fine)
    )
    errors = (coarse - fine) / max(np.ptp(fine), 0.05)
    assert np.sqrt(np.mean(errors**2)) <= 0.002
    assert np.abs(errors).max() <= 0.01
    return solvers[0].method


@pytest.mark.slow
@settings(max_examples=20)
@given(declarations())
def test_a_declaration_is_refused_or_agrees_with_its_own_refinement(declaration):
    agrees_or_says_why(*declaration)
