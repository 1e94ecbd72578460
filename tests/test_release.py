"""Today's code against each frozen release: programs keep working, and files keep opening."""

import json
import pkgutil
import shutil
from pathlib import Path

import numpy as np
import pytest
import records
from pytest import approx
from support import ROOT, make

import dpsgym
from dpsgym.catalogue import FIRST_PLANTS

FOLDER = ROOT / "tests/release/f72eb27"
RELEASE = json.loads((FOLDER / "release.json").read_text())
OWN_AGENT = "own.py:Proportional"
SMALL = {"episodes": 2, "seeds": "validation"}


@pytest.fixture
def files(tmp_path, monkeypatch):
    """A working folder that holds the files that the release wrote."""
    monkeypatch.chdir(shutil.copytree(FOLDER / "files", tmp_path / "files"))


def frozen(archive, prefix):
    with np.load(FOLDER / archive) as arrays:
        return {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}


@pytest.mark.parametrize("case", RELEASE["episodes"])
def test_an_episode_under_fixed_actions_is_as_released(case):
    now, then = records.episode(*RELEASE["episodes"][case]), frozen("episodes.npz", f"{case}/")
    assert {"obs", "reward", "ism"} < then.keys()
    for key, column in then.items():
        assert now[key].dtype == column.dtype, key
        np.testing.assert_allclose(now[key] * 1.0, column * 1.0, 1e-6, 1e-6, err_msg=key)


@pytest.mark.parametrize("name", FIRST_PLANTS)
def test_released_agents_act_as_they_did(name):
    runs = frozen("actions.npz", f"{name} ")
    assert len(runs) >= 32
    for label, then in runs.items():
        scenario, agent, preset = label.split()
        if (name, agent) == ("TubularReactor", "sac") and scenario != "robust":
            continue  # the released policies had failed to learn; test_learning.py has the new ones
        now = records.actions(name, scenario, agent, None if preset == "None" else preset)
        np.testing.assert_allclose(now, then, atol=2e-3, err_msg=label)


def assert_accepts(now, then, where):
    """Every call that was valid still is, and means the same."""
    assert {name: now.get(name) for name in then} == then, where
    added = {name: entry for name, entry in now.items() if name not in then}
    assert all(entry["default"] != "required" for entry in added.values()), where


def test_every_public_name_and_documented_path_is_there():
    assert set(RELEASE["names"]) <= set(dir(dpsgym))
    for path in RELEASE["import_paths"]:
        found = pkgutil.resolve_name(path)
        assert found is getattr(dpsgym, path.rpartition(".")[2], found)


@pytest.mark.parametrize("path", RELEASE["definitions"])
def test_a_function_or_class_keeps_its_arguments_and_members(path):
    now, then = records.definition(path), RELEASE["definitions"][path]
    if path == "dpsgym.linearise":  # its default is the steady state's grid now
        plant = dpsgym.find_benchmark("Slab").plant
        default = dpsgym.linearise(plant, dpsgym.steady_state(plant, inputs=1)).grid.intervals
        now["arguments"]["intervals"]["default"] = repr(default)
    if path == "dpsgym.leaderboard":  # its default is still every plant
        envs = now["arguments"]["envs"]
        envs["default"] = envs["default"].replace(repr(dpsgym.PLANTS), repr(FIRST_PLANTS))
        scenarios = now["arguments"]["scenarios"]  # and a new scenario is no break
        scenarios["default"] = scenarios["default"].replace("'operate', 'shift', ", "")
    if path.count(".") == 1:  # the other classes are only ever returned
        assert_accepts(now["arguments"], then["arguments"], path)
    assert now.get("tuple") == then.get("tuple")
    for name, arguments in then.get("members", {}).items():
        assert name in now["members"]
        if arguments is not None:
            assert_accepts(now["members"][name], arguments, name)


@pytest.mark.parametrize("name", RELEASE["agents"])
def test_an_agent_keeps_its_import_path_and_its_settings(name):
    then = RELEASE["agents"][name]
    kind = pkgutil.resolve_name(then["path"])
    plant = next(plant["name"] for plant in dpsgym.list_plants() if name in plant["agents"])
    agent = dpsgym.make_agent(name, make(plant))
    assert type(agent) is kind
    now, untuned = records.arguments(kind), dpsgym.make_agent(name, make(plant), "default")
    for setting, entry in then["settings"].items():
        if now[setting]["default"] == "None" != entry["default"]:  # it is worked out now
            now[setting]["default"] = repr(getattr(untuned, setting))
    assert_accepts(now, then["settings"], name)
    if kind.knows != "sensors":  # a model-based agent's settings are its attributes
        assert all(hasattr(agent, setting) for setting in then["settings"])


@pytest.mark.parametrize("command", RELEASE["commands"])
def test_a_command_keeps_its_flags(command):
    now, then = records.commands()[command], RELEASE["commands"][command]
    assert {flag: now.get(flag) for flag in then} == then
    assert not any(entry["required"] for flag, entry in now.items() if flag not in then)


@pytest.mark.usefixtures("files")
class TestFiles:
    @pytest.mark.parametrize(
        ("path", "code"),
        [("result.json", {}), ("own-result.json", {"agent": OWN_AGENT, "env": "own.py:tube"})],
    )
    def test_a_result_opens_whole_and_verifies(self, path, code):
        dpsgym.Result.load(path).save("again.json")
        then, now = (json.loads(Path(name).read_text()) for name in (path, "again.json"))
        (run,), (again,) = then.pop("runs"), now.pop("runs")
        assert run.items() <= again.items()
        assert all(now[key] == then[key] for key in then.keys() - {"format"})
        for name in (path, "again.json"):
            verdict = dpsgym.verify(name, **code, jobs=None)
            assert verdict.holds, verdict.reason

    def test_a_leaderboard_stays_fresh(self):
        request = {"envs": ["Slab"], "agents": ["pi", "sac"], "episodes": 2, "jobs": None}
        outcome = dpsgym.leaderboard("board", **request)
        assert {result.scenario for result in outcome.ran} == {"operate", "shift"}
        assert (outcome.notes, len(outcome.results) - len(outcome.ran)) == ([], 6)

    @pytest.mark.parametrize(
        ("kind", "env", "agent", "keywords"),
        [
            ("policy", "Slab", "policy.npz", {}),
            ("preset", "Slab", "pi", {"preset": "searches/Slab-track-pi.json"}),
            (
                "cost-to-go",
                "DoublePipe",
                "moc-adp",
                {"settings": {"points": 3, "cost_to_go": "cost-to-go.npz"}},
            ),
        ],
    )
    def test_an_agents_file_gives_its_score_again(self, kind, env, agent, keywords):
        (result,) = dpsgym.evaluate(env, agent, **keywords, **SMALL)
        assert result.ism == approx(RELEASE["isms"][kind], rel=1e-4)

    @pytest.mark.parametrize(
        ("env", "agent"), [("Slab", "pi"), ("Slab", OWN_AGENT), ("PFR", "cbmpc")]
    )
    def test_a_search_goes_on_from_its_trials(self, env, agent):
        path = Path(f"searches/{env}-track-{agent.rpartition(':')[2]}.json")
        then = json.loads(path.read_text())["trials"]
        dpsgym.tune(env, agent, trials=5, episodes=2, out="searches")
        now = json.loads(path.read_text())["trials"]
        assert (len(then), len(now)) == (3, 5)
        assert all(old.items() <= new.items() for old, new in zip(then, now, strict=False))

    @pytest.mark.parametrize("algo", ["ppo", "sac"])
    def test_a_training_run_goes_on_from_its_checkpoint(self, algo):
        then = json.loads(Path(f"runs/Slab-track-{algo}-0/progress.json").read_text())
        now = dpsgym.Policy.load(
            dpsgym.train("Slab", "runs", algo=algo, **RELEASE["training"])
        ).about
        assert 0 < then["steps"] < now["steps"] == RELEASE["training"]["steps"]
        assert now["curve"][: len(then["curve"])] == then["curve"]
