"""The linearisation and the steady state cover lumped states and plants that integrate."""

import numpy as np
import pytest
from pytest import approx
from sympy import cos, pi

import dpsgym
from dpsgym import Eq, Field, Input, Plant, x
from dpsgym.analysis.steady import NoSteadyState
from tests.helpers.catalogue import textbook

pytestmark = pytest.mark.filterwarnings("error::dpsgym.AccuracyWarning")

q = Field("q", (0, 2))
VALIDATION = {"episodes": 1, "seeds": "validation"}


def test_the_linearisation_holds_a_lumped_state_once_and_has_the_exact_gain():
    steady = dpsgym.steady_state(
        textbook("recycle_tank"), inputs=1.5
    )  # then c(0) = 1 and c(1) = 1/2
    model = dpsgym.linearise(textbook("recycle_tank"), steady)
    assert steady.at([0, 0.5, 1]) == approx(
        np.array([[1, 2 / 3, 0.5], [0.5] * 3, [np.log(2)] * 3]), abs=3e-4
    )
    assert [name for name in model.states if not name.startswith("c[")] == ["tank"]
    assert model.D - model.C @ np.linalg.solve(model.A, model.B) == approx(1 / 7, rel=2e-3)


def test_an_insulated_rod_has_steady_states_by_setpoint_alone():
    heat = Input("heat", (0, 2))
    cool = Input("cool", (0, 2))
    rod = Plant(
        {q: q.dxx + heat * (1 + cos(pi * x)) - cool},
        [Eq(q.dx.at(0), 0), Eq(q.dx.at(1), 0)],
        {"y": q.at(1)},
    )
    steady = dpsgym.steady_state(rod, setpoints=0.7)
    assert (steady.outputs[0], steady.inputs[0]) == approx((0.7, steady.inputs[1]))
    with pytest.raises(NoSteadyState, match="integrate"):
        dpsgym.steady_state(rod, inputs=[0.5, 1.5])
    env_id = dpsgym.register(rod, "InsulatedRod")
    assert dpsgym.check(env_id)["integrates"]
    hold, *others = dpsgym.evaluate(env_id, ["hold", "pi", "pid", "nmpc"], **VALIDATION)
    assert max(result.ism for result in others) < 0.5 * hold.ism
