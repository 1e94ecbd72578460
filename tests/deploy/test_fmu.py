"""An FMU is valid by FMPy, and gives the moves that the self-test expects."""

import shutil

import fmpy
import fmpy.validation
import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym.deploy.selftest import record_calls

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")


@pytest.mark.parametrize("agent", ["pid", "dpc"])
def test_the_unit_is_valid_and_gives_the_self_tests_moves(agent, tmp_path):
    (path,) = dpsgym.export("HotWaterPipe", agent, tmp_path, "fmu", name="supply")
    assert fmpy.validation.validate_fmu(str(path)) == []
    description = fmpy.read_model_description(str(path))
    variables = {variable.name: variable for variable in description.modelVariables}
    assert (variables["reading.T_out"].unit, variables["command.T_in"].unit) == ("°C", "°C")

    def references(*names):
        return [variables[name].valueReference for name in names]

    previews = [name for name in variables if name.startswith("preview.")]
    given = references("reading.T_out", "reading.m", "setpoint.T_out", *previews, "applied.T_in")
    unit = fmpy.instantiate_fmu(fmpy.extract(str(path), tmp_path / "unit"), description)
    unit.setupExperiment(startTime=0)
    unit.enterInitializationMode()
    unit.setInteger(references("previewed"), [len(previews)])
    unit.exitInitializationMode()
    record = record_calls(dpsgym.Controller("HotWaterPipe", agent))
    moves = []
    for time, manual, *values in record[:, :-3]:
        unit.setBoolean(references("manual"), [bool(manual)])
        unit.setReal(given, values)
        unit.doStep(time, 10.0)
        moves.append(
            unit.getReal(references("command.T_in")) + unit.getInteger(references("mode", "alarms"))
        )
    unit.terminate()
    unit.freeInstance()
    assert np.array(moves) == approx(record[:, -3:], abs=0.01)
    assert {*record[:, -2]} == {0, 1, 2}
