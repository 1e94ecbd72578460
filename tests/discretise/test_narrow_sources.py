"""Narrow sources, regions and zones are resolved wherever they lie on the grid."""

import numpy as np
import pytest
import sympy
from pytest import approx
from sympy import Piecewise, exp, pi, sqrt

import dpsgym
from dpsgym import Parameter, Plant, integral, x
from tests.helpers.rod import COLD, HELD, T, at_rest, u


def peak(place, width):
    return exp(-(((x - place) / width) ** 2) / 2) / (width * sqrt(2 * pi))


@pytest.mark.parametrize("width", [0.002, 0.0001])
def test_a_narrow_source_gives_greens_function(width):
    plant = Plant({T: T.dxx + u * peak(0.37, width)}, COLD, {"y": T.at(0.7)})
    assert at_rest(plant) == approx([0.37 * 0.3] * 2, rel=0.003)


def test_a_narrow_source_whose_place_is_a_parameter_is_found_or_refused():
    def heated(width):
        return Plant({T: T.dxx + u * peak(Parameter("at", 0.37), width)}, COLD, {"y": T.at(0.7)})

    assert at_rest(heated(0.01)) == approx([0.111] * 2, rel=0.003)
    for solve in (lambda p: dpsgym.steady_state(p, inputs=1), lambda p: dpsgym.Solver(p, 0.1)):
        with pytest.raises(ValueError, match=r"too narrow.*plain numbers"):
            solve(heated(0.0001))


WINDOW = (x > 0.4) & (x < 0.46)


@pytest.mark.parametrize(
    "mean",
    [
        integral(Piecewise((T, WINDOW), (0, True))) / 0.06,
        integral(T * Piecewise((1 / 0.06, WINDOW), (0, True))),
        integral(T * (sympy.Heaviside(x - 0.4) - sympy.Heaviside(x - 0.46))) / 0.06,
        integral(Piecewise((T, (x > Parameter("a", 0.4)) & (x < 0.46)), (0, True))) / 0.06,
        integral(T * peak(0.43, 0.001)),
    ],
)
def test_the_mean_over_a_region_is_that_of_a_straight_line(mean):
    assert at_rest(Plant({T: T.dxx}, HELD, {"y": mean})) == approx([0.57] * 2, rel=0.002)


def test_a_zones_formula_is_not_taken_outside_its_zone():
    source = Piecewise((sympy.log(x - 0.4 + T / 10), x > 0.5), (0, True))
    assert np.isfinite(at_rest(Plant({T: T.dxx + source}, HELD, {"y": T.at(0.7)}))).all()
