"""A linearisation converts to a system of python-control."""

from pytest import approx

import dpsgym


def test_python_control_takes_a_name_with_a_dot():
    T = dpsgym.Field("T", (0, 1))
    u = dpsgym.Input("u", (0, 1))
    ends = [dpsgym.Eq(T.at(0), u), dpsgym.Eq(T.at(1), 0)]
    plant = dpsgym.Plant({T: T.dxx}, ends, {"T at 0.5": T.at(0.5)})
    system = dpsgym.linearise(plant, dpsgym.steady_state(plant, inputs=0.5)).to_control()
    assert (system.output_labels, system.dcgain()) == (["T at 0_5"], approx(0.5))
