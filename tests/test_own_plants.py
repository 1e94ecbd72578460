import json
import pickle
from pathlib import Path

import gymnasium as gym
import own_plants
import pytest
from gymnasium.utils.env_checker import check_env
from pytest import approx
from support import ROOT, mostly_slow

import dpsgym

REACTOR = f"{ROOT}/examples/own_plant.py:reactor"


@pytest.mark.parametrize(
    "name", [*mostly_slow(["burgers", "three_zones", "jacketed"]), "unstable", "widening", "sphere"]
)
def test_a_bare_plant_gets_an_environment_and_agents_that_control_it(name):
    env_id = dpsgym.register(getattr(own_plants, name), name)
    check_env(gym.make(env_id).unwrapped, skip_render_check=True)
    obs, _ = gym.make_vec(env_id, 3, scenario="robust").reset(seed=0)
    assert len({row.tobytes() for row in obs}) == 3
    assert dpsgym.check(env_id)["setpoints_reachable"]
    results = dpsgym.evaluate(
        env_id,
        ["hold", "pi", "fd-mpc", "nmpc", "oracle"],
        scenario="track",
        episodes=1,
        seeds="validation",
    )
    assert [result.error for result in results] == [None] * 5
    hold, pi, finite_differences, nmpc, oracle = (result.ism for result in results)
    assert max(pi, finite_differences) < hold
    assert oracle <= 1.02 * nmpc < 1.3 * oracle
    for scenario in ("operate", "shift"):
        request = {"scenario": scenario, "episodes": 1, "seeds": "validation"}
        hold, pid, nmpc = dpsgym.evaluate(env_id, ["hold", "pid", "nmpc"], **request)
        assert (pid.error, nmpc.error) == (None, None)
        assert nmpc.loss < hold.loss + hold.loss_floor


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


def test_a_plant_from_a_file_has_a_json_spec_and_pickles():
    env = gym.make(dpsgym.register(REACTOR))
    assert json.loads(env.spec.to_json())["kwargs"] == {"benchmark": REACTOR}
    assert (pickle.loads(pickle.dumps(env)).reset(seed=1)[0] == env.reset(seed=1)[0]).all()


def test_a_built_in_name_cannot_be_taken():
    with pytest.raises(ValueError, match="built-in"):
        dpsgym.register(own_plants.widening, "PFR")


def write_plant(name, rate, gain="Parameter('gain', 1.0)"):
    Path(name).write_text(
        "import math, numpy\n"
        "from dpsgym import Eq, Field, Input, Parameter, Plant\n"
        f"q, u, gain = Field('q', (0, 2)), Input('u', (0.5, 1.5)), {gain}\n"
        f"rate = {rate}\n"
        "plant = Plant({q: rate + gain * u}, [Eq(q.at(0), 0)], {'y': q.at(1)})\n"
    )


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
