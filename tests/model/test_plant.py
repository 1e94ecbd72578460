"""Equations are parsed into their terms, and a bad declaration is refused with the reason."""

import pytest
import sympy

import dpsgym
from dpsgym import (
    Eq,
    Field,
    Input,
    Parameter,
    Plant,
    Resolution,
    State,
    danckwerts,
    ddx,
    integral,
    x,
)

T = Field("T", (0, 2))
u = Input("u", (1, 2))
S = Field("S", (0, 2))
tank = State("tank", (0, 1))
INLET = Eq(T.at(0), 0)
OUTPUTS = {"y": T.at(1)}

REFUSED = {
    "shocks can form.*ddx": lambda: Plant({T: -T * T.dx + u}, [INLET], OUTPUTS),
    "[Tt]wo dimensions": lambda: Plant({T: T.dxx + T.dyy + u}, [INLET], OUTPUTS),
    "third derivative": lambda: Plant({T: T.dxx.dx + u}, [INLET], OUTPUTS),
    "missing for T at x = 1": lambda: Plant({T: T.dxx + u}, [INLET], OUTPUTS),
    "surplus": lambda: Plant({T: -u * T.dx}, [INLET, Eq(T.at(1), 0)], OUTPUTS),
    "Unknown symbol k": lambda: Plant({T: -u * T.dx - sympy.Symbol("k")}, [INLET], OUTPUTS),
    "has no equation": lambda: Plant({T: -u * T.dx + Field("S", (0, 1))}, [INLET], OUTPUTS),
    "no Input": lambda: Plant({T: -T.dx}, [INLET], OUTPUTS),
    "changes sign": lambda: Plant({T: -(u - 1.5) * T.dx}, [INLET], OUTPUTS),
    "Backward diffusion": lambda: Plant({T: -T.dxx + u}, [INLET], OUTPUTS),
    "Say where": lambda: Plant({T: -u * T.dx}, [INLET], {"y": T}),
    "two things": lambda: Plant({T: -u * T.dx + Parameter("u", 1.0)}, [INLET], OUTPUTS),
    "use Eq": lambda: Plant({T: -u * T.dx}, [T.at(0) == 0], OUTPUTS),
    "not finite at x = 0": lambda: Plant({T: -u * T.dx - T / x}, [INLET], OUTPUTS),
    "slope must be at a point": lambda: Plant({T: -u * T.dx}, [INLET], {"y": integral(T.dx**2)}),
    "only a plant with periodic": lambda: Plant({T: ddx(T.dxx) + u}, [INLET], OUTPUTS),
    "velocity and strain": lambda: Plant({T: S, S: T.dxx + u}, [INLET], OUTPUTS),
    "complex wave speeds": lambda: Plant({T: S.dx + u, S: -T.dx}, [INLET], OUTPUTS),
    "missing for T or S at x = 1": lambda: Plant({T: S.dx + u, S: T.dx}, [INLET], OUTPUTS),
    r"S\(0\) = 0 is surplus": lambda: Plant(
        {T: S.dx + u, S: T.dx}, [INLET, Eq(S.at(0), 0)], OUTPUTS
    ),
    "holds a slope of T": lambda: Plant({T: -u * T.dx}, [Eq(T.dx.at(0), 0)], OUTPUTS),
    "T varies along": lambda: Plant({T: -u * T.dx, tank: T - tank}, [INLET], OUTPUTS),
    "state tank has no equation": lambda: Plant({T: tank - u * T.dx}, [INLET], OUTPUTS),
    "at least one Field": lambda: Plant({tank: u - tank}, [], {"y": tank}),
    "For an algebraic equation": lambda: Plant({T: -u * T.dx, 0: S - T}, [INLET], OUTPUTS),
    "jumps inside ddx": lambda: Plant(
        {T: sympy.diff((1 + sympy.Heaviside(x - 0.5)) * T.dx, x) + u}, [INLET], OUTPUTS
    ),
    "position of T": lambda: Plant({T: T.at(2) - u * T.dx}, [INLET], OUTPUTS),
    "plain number": lambda: T.at(u),
    "Rename the measurement": lambda: Plant(
        {T: -u * T.dx}, [INLET], OUTPUTS, measurements={"u": T.at(1)}
    ),
    "cannot solve": lambda: dpsgym.Solver(
        Plant({T: -ddx(u * T)}, [INLET], OUTPUTS, resolution=Resolution(method="spectral")), 0.1
    ),
    "length must be a finite number": lambda: Plant(
        {T: -u * T.dx}, [INLET], OUTPUTS, length=Parameter("L", 2.0)
    ),
    "low under high": lambda: Input("u", (2, 1)),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_a_bad_declaration_is_refused_with_the_reason(reason):
    with pytest.raises(ValueError, match=reason):
        REFUSED[reason]()


def test_equations_are_split_into_transport_diffusion_and_source():
    ends = [INLET, Eq(T.dx.at(1), 0)]
    (terms,) = Plant({T: sympy.diff((1 + x) * T.dx, x) - u * T.dx + T**2}, ends, OUTPUTS).terms
    assert list(map(str, (terms.speed, terms.diffusivity, terms.source))) == [
        "u - 1",
        "x + 1",
        "T**2",
    ]


def test_danckwerts_conditions_take_the_plants_length_and_need_no_unpacking():
    rate = {T: T.dxx - T.dx}
    by_hand = [Eq(T.dx.at(0), T.at(0) - u), Eq(T.dx.at(2.5), 0)]
    declared = Plant(rate, [danckwerts(T, u, 1, 1)], OUTPUTS, length=2.5)
    assert declared == Plant(rate, by_hand, OUTPUTS, length=2.5)
