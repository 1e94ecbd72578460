import json
import pickle

import gymnasium as gym
import own_plants
import pytest
from gymnasium.utils.env_checker import check_env
from support import ROOT

import dpsgym

REACTOR = f"{ROOT}/examples/own_plant.py:reactor"


@pytest.mark.parametrize("name", ["burgers", "unstable", "widening", "three_zones", "jacketed"])
def test_a_bare_plant_gets_an_environment_and_agents_that_control_it(name):
    env_id = dpsgym.register(getattr(own_plants, name), name)
    check_env(gym.make(env_id).unwrapped, skip_render_check=True)
    obs, _ = gym.make_vec(env_id, 3, scenario="robust").reset(seed=0)
    assert len({row.tobytes() for row in obs}) == 3
    assert dpsgym.check(env_id)["setpoints_reachable"]
    results = dpsgym.evaluate(
        env_id, ["hold", "pi", "fd-mpc", "nmpc", "oracle"], episodes=1, seeds="validation"
    )
    assert [result.error for result in results] == [None] * 5
    hold, pi, finite_differences, nmpc, oracle = (result.ism for result in results)
    assert max(pi, finite_differences) < hold
    assert oracle <= 1.02 * nmpc < 1.3 * oracle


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
