"""A declaration that could give a wrong value in silence is refused, and the advice holds."""

import numpy as np
import pytest
import sympy
from pytest import approx
from sympy import Max, Min, Piecewise, exp, pi, sqrt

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
from tests.helpers.episodes import make
from tests.helpers.rod import HELD, T, at_rest, u


@pytest.mark.parametrize("feed", [0, 1])
def test_a_feed_written_out_for_a_flow_that_can_reverse_is_refused(feed):
    v = Input("v", (-1, 1))
    ends = [Eq(0.05 * T.dx.at(0), v * (T.at(0) - feed)), Eq(T.dx.at(1), 0)]
    with pytest.raises(ValueError, match=r"other direction.*Max\(v, 0\)"):
        Plant({T: 0.05 * T.dxx - v * T.dx}, ends, {"y": T.at(0)})


@pytest.mark.parametrize("is_written_out", [True, False])
def test_a_flow_that_reverses_gives_the_independent_value(is_written_out):
    v = Input("v", (-1, 1))
    advised = [
        Eq(0.05 * T.dx.at(0), Max(v, 0) * (T.at(0) - 1)),
        Eq(0.05 * T.dx.at(1), Min(v, 0) * T.at(1)),
    ]
    # Little has reached the far end by the turn, so it hardly matters what returns from there.
    ends = advised if is_written_out else danckwerts(T, 1, v, 0.05)
    solver = dpsgym.Solver(Plant({T: 0.05 * T.dxx - v * T.dx}, ends, {"y": T.at(0)}), 0.05)
    y = solver.rollout(np.zeros((1, len(solver.grid.nodes))), [1] * 10 + [-1] * 10).outputs[:, 0]
    assert y[-1] == approx(0.434, abs=0.002 if is_written_out else 0.01)  # by a separate solver


def test_closed_walls_may_stop_a_flow_of_either_direction():
    v = Input("v", (-1, 1))
    walls = [Eq(0.5 * T.dx.at(end), v * T.at(end)) for end in (0, 1)]
    solver = dpsgym.Solver(Plant({T: 0.5 * T.dxx - v * T.dx}, walls, {"y": integral(T)}), 0.1)
    outputs = solver.rollout(np.full((1, len(solver.grid.nodes)), 0.5), [1, -1] * 5).outputs
    assert outputs == approx(0.5, abs=0.002)


def test_a_fed_flow_is_not_reversed_by_a_keyword():
    with pytest.raises(ValueError, match=r"v = -0\.01.*reversed"):
        make("Bleaching", mismatch={"v": -0.01})


def lake(bed):
    h = Field("h", (0.5, 1.3))
    q = Field("q", (-0.2, 0.2))
    momentum = -ddx(q**2 / h + 9.81 * h**2 / 2) - 9.81 * h * ddx(bed) - 0.5 * q
    ends = [Eq(h.at(0), Input("u", (0.9, 1.1))), Eq(q.at(10), 0)]
    return Plant(
        {h: -ddx(q), q: momentum}, ends, {"y": h.at(10)}, length=10, resolution=Resolution(95)
    )


def test_still_water_over_a_step_is_refused_and_over_a_smooth_one_stays_still():
    with pytest.raises(ValueError, match="Smooth the step"):
        lake(Piecewise((0, x < 5), (0.3, True)))
    lake(Piecewise((0, x < 5), (0.06 * (x - 5), True)))  # a bend is no step
    solver = dpsgym.Solver(lake(0.3 * (1 + sympy.tanh((x - 5) / 0.5)) / 2), 0.5)
    depth = 1 - 0.15 * (1 + np.tanh((solver.grid.nodes - 5) / 0.5))
    assert np.abs(solver.rollout([depth, 0 * depth], np.ones(80)).state[1]).max() < 0.004


def test_a_diffusivity_that_jumps_outside_ddx_is_refused_and_both_pieces_of_advice_hold():
    k = Piecewise((1, x < 0.5), (4, True))
    with pytest.raises(ValueError, match=r"ddx\(k \* T.dx\).*heat capacity"):
        Plant({T: k * T.dxx}, HELD, {"y": T.at(0.5)})
    for rate, middle in [(ddx(k * T.dx), 0.2), (ddx(4 * T.dx) / k, 0.5)]:
        assert at_rest(Plant({T: rate}, HELD, {"y": T.at(0.5)})) == approx([middle] * 2, rel=0.002)


def test_a_freezing_front_in_enthalpy_form_is_refused_and_the_advice_places_it():
    H = Field("H", (-1, 2))
    cold = Input("u", (-1, -0.2))
    rate = ddx(ddx(Min(H, 0) + Max(H - 1, 0)))
    with pytest.raises(ValueError, match="latent heat"):
        Plant({H: rate}, [Eq(H.at(0), cold), Eq(H.at(1), 1.5)], {"y": integral(H)})
    V = Field("V", (-1, 1))
    rate = ddx(V.dx) / (1 + exp(-((V / 0.1) ** 2)) / (0.1 * sqrt(pi)))
    solid = integral((1 - sympy.tanh(V / 0.1)) / 2)
    plant = Plant({V: rate}, [Eq(V.at(0), cold), Eq(V.at(1), 0.5)], {"solid": solid})
    assert dpsgym.steady_state(plant, inputs=-0.75).outputs == approx([0.6], abs=0.002)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: {"y": integral(Piecewise((T, x < 0.5)))}, r"\(0, True\)"),
        (lambda: {"y": Piecewise((T.at(0.5), u > 0.5))}, r"\(0, True\)"),
        (lambda: {"y": integral(T / x)}, "infinite at x = 0"),
        (lambda: {"y": integral(T / (1 - x) ** 2)}, "infinite at x = 1"),
        (lambda: {"y": integral(T / (x - 0.3))}, r"infinite at x = 0\.3,"),
        (lambda: {"y": integral(T / (x**2 - 0.5) ** 2)}, r"infinite at x = 0\.707107,"),
        (lambda: {"y": integral(T / (x - Parameter("a", 0.3)))}, r"infinite at x = 0\.3,"),
        (lambda: {"y": State("tank", (0, 1)).dx}, "tank is a State"),
        (lambda: {"y": State("tank", (0, 1)).at(1)}, "tank is a State"),
    ],
)
def test_what_has_no_value_is_refused_when_it_is_declared(declare, message):
    with pytest.raises(ValueError, match=message):
        Plant({T: T.dxx}, HELD, declare())


def test_cases_that_cover_the_plant_need_no_last_one():
    plant = Plant({T: T.dxx}, HELD, {"y": integral(Piecewise((T, x < 0.5), (0, x <= 1)))})
    assert dpsgym.steady_state(plant, inputs=1).outputs == approx([0.375], rel=1e-3)


@pytest.mark.parametrize(
    ("source", "position"),
    [
        (1 / (x - 0.3), "0.3"),
        (T / (x - 0.0002) ** 2, "0.0002"),
        (1 / sqrt(abs(x - Parameter("a", 0.3))), "0.3"),
        (sympy.tan(2 * x), "0.785398"),
        (Piecewise((1 / (x - 0.3), x < 0.3), (0, True)), "0.3"),
        (ddx(T / (x - 0.3)), "0.3"),
    ],
    ids=str,
)
def test_an_equation_with_a_pole_anywhere_in_the_plant_is_refused(source, position):
    with pytest.raises(ValueError, match=rf"not finite at x = {position}\. "):
        Plant({T: T.dxx + source}, HELD, {"y": T.at(0.5)})


@pytest.mark.parametrize(
    "term",
    [
        1 / (x - Parameter("a", 2.0)),
        1 / ((x - 0.3) ** 2 + 1e-4),
        sympy.sin(x - 0.3) / (x - 0.3),
        Piecewise((1 / (x - 0.3), x > 0.4), (0, True)),
    ],
    ids=str,
)
def test_a_denominator_that_makes_no_pole_in_the_plant_is_accepted(term):
    Plant({T: T.dxx + term}, HELD, {"y": integral(term * T)})
