"""`check` reports on a user's plant, and names what is wrong with it."""

import json
from pathlib import Path

import pytest
from pytest import approx

import dpsgym
from tests.helpers.paths import REACTOR


def write_plant(name, rate, gain="Parameter('gain', 1.0)"):
    Path(name).write_text(
        "import math, numpy\n"
        "from dpsgym import Eq, Field, Input, Parameter, Plant\n"
        f"q, u, gain = Field('q', (0, 2)), Input('u', (0.5, 1.5)), {gain}\n"
        f"rate = {rate}\n"
        "plant = Plant({q: rate + gain * u}, [Eq(q.at(0), 0)], {'y': q.at(1)})\n"
    )


def test_commands_take_a_plant_from_a_file(cli):
    status, out, _ = cli("check", REACTOR, "--json")
    report = json.loads(out)
    assert (status, report["solver"], report["stable"]) == (0, "spectral", True)
    assert report["agents"]["cmcfd-mpc"] is None
    assert "pure transport" in report["agents"]["cbmpc"]
    status, out, _ = cli(
        "evaluate", REACTOR, "--agent", "pi", "--episodes", 2, "--jobs", 2, "--json"
    )
    assert json.loads(out)["rows"][0]["ism"] == dpsgym.evaluate(REACTOR, "pi", episodes=2)[0].ism


@pytest.mark.parametrize("rate", ["numpy.exp(-q)", "math.exp(-q)", "max(q, 1)"])
def test_a_function_that_is_not_symbolic_gets_its_line_and_the_fix(cli, rate):
    write_plant("mine.py", rate)
    status, _, errors = cli("check", "mine.py:plant")
    assert (status, "at line 4" in errors, "from sympy" in errors) == (2, True, True)


def test_check_names_a_constraint_and_a_range_that_the_setpoints_break(cli):
    """At rest q = u x, so its largest value is the setpoint."""
    Path("ramp.py").write_text(
        "from dpsgym import Eq, Field, Input, Plant\n"
        "q, u = Field('q', (0, 1)), Input('u', (0, 2))\n"
        "plant = Plant({q: u - q.dx}, [Eq(q.at(0), 0)], {'y': q.at(1)}, "
        "constraints={'full': q <= 0.7})\n"
    )
    report = dpsgym.check("ramp.py:plant", scenario="track")
    low, high = report["setpoints"]["y"]
    assert report["constraints_broken"] == {"full": approx((high - 0.7) / (high - low), abs=0.01)}
    assert report["outside_ranges"] == {"q": approx([0, high], abs=1e-6)}
    words = " ".join(cli("check", "ramp.py:plant", "--scenario", "track")[1].split())
    assert "broken at rest: full at 7" in words
    assert "Out of range" in words
    assert cli("check", "ramp.py:plan")[2].strip().endswith("Choose from: plant.")


@pytest.mark.parametrize(("spread", "is_sound"), [(0.05, True), (1.2, False)])
def test_check_tries_the_setpoints_of_robust_at_the_corners_of_the_spreads(cli, spread, is_sound):
    write_plant("tube.py", "-q.dx - q", f"Parameter('gain', 1.0, spread={spread})")
    status, out, _ = cli("check", "tube.py:plant", "--scenario", "robust")
    words = " ".join(out.split())
    assert words.startswith("tube")
    assert (status == 0, "out of reach" not in words, "sign" not in words) == (is_sound,) * 3


@pytest.mark.parametrize(
    ("top", "setpoints", "status"), [(1, (0.1, 0.4), 0), (0.2, (0.1, 0.4), 1), (1, (0.1, 0.7), 1)]
)
def test_check_fails_on_a_field_out_of_range_or_a_setpoint_out_of_reach(
    top, setpoints, status, cli, tmp_path
):
    (tmp_path / "rod.py").write_text(
        "from dpsgym import Benchmark, Eq, Field, Input, Plant\n"
        f"T, u = Field('T', (0, {top})), Input('u', (0, 1))\n"
        "plant = Plant({T: T.dxx}, [Eq(T.at(0), u), Eq(T.at(1), 0)], {'y': T.at(0.5)})\n"
        f"rod = Benchmark('Rod', plant, 0.05, 0.5, {{}}, {{'y': {setpoints}}})\n"
    )
    assert cli("check", "rod.py:rod")[0] == status
