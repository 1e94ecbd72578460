"""Autotuning tries the corners of the parameters that have the extreme gains."""

import gymnasium as gym
import pytest
from pytest import approx

import dpsgym
from dpsgym import Eq, Field, Input, Parameter, Plant
from dpsgym.nominal.corners import corners

pytestmark = pytest.mark.autotuned

T = Field("T", (0, 1))
u = Input("u", (0, 1))
k = Parameter("k", 0.5, spread=0.1)


def test_of_many_corners_those_of_the_highest_and_the_lowest_gain_are_tried():
    gains = [Parameter(f"g{n}", 1.0, spread=0.05) for n in range(6)]
    gain = gains[0] * gains[1] / gains[2] * gains[3] / gains[4] * gains[5]
    plant = Plant({T: T.dxx - k * T}, [Eq(T.at(0), gain * u), Eq(T.dx.at(1), 0)], {"y": T.at(1)})
    found = corners(gym.make(dpsgym.register(plant, "Many")).unwrapped.problem)
    reached = [float(gain.subs({g: corner[g.name] for g in gains})) for corner in found]
    assert len(found) <= 8
    assert (min(reached), max(reached)) == approx((0.95**4 / 1.05**2, 1.05**4 / 0.95**2))
