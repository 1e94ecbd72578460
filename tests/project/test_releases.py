"""Programs that ran on a frozen release keep working, and its files keep opening."""

import copy
import json
import math
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import records
from freeze import FITTED_PLANT, OWN_AGENT, SMALL, manual
from pytest import approx

import dpsgym
from dpsgym.agents.finding import find_agent
from tests.helpers.manual import run_page
from tests.helpers.paths import ROOT

FOLDER = ROOT / "tests/release"
RELEASES = {
    name: json.loads((FOLDER / name / "release.json").read_bytes())
    for name in ("f72eb27", "362363d", "cd6e505")
}
LATEST = RELEASES["cd6e505"]
REVISIONS = {"f72eb27": 1, "362363d": 1, "cd6e505": 2}  # of the model-based agents
CASES = [(name, case) for name, release in RELEASES.items() for case in release["episodes"]]


def with_restated_lags(plant, keywords):
    """Apply the changelog's step for a lag of one's own."""
    dt = dpsgym.find_benchmark(plant).sample_time
    restated = copy.deepcopy(keywords)
    for actuator in restated.get("actuators", {}).values():
        actuator["lag"] = dt / math.expm1(dt / actuator["lag"])
    return restated


@pytest.mark.parametrize(("release", "case"), CASES)
def test_an_episode_under_fixed_actions_is_as_released(release, case):
    plant, keywords = RELEASES[release]["episodes"][case]
    now = records.episode(plant, with_restated_lags(plant, keywords))
    with np.load(FOLDER / release / "episodes.npz") as arrays:
        then = {key.partition("/")[2]: arrays[key] for key in arrays if key.startswith(f"{case}/")}
    assert {"obs", "reward", "ism"} < then.keys()
    for key, column in then.items():
        assert now[key].dtype == column.dtype, key
        np.testing.assert_allclose(now[key] * 1.0, column * 1.0, 1e-6, 1e-6, err_msg=key)


# test_docs.py runs the pages whose code is still the same.
@pytest.mark.parametrize(
    "page", [p for p, code in LATEST["manual"].items() if code != manual().get(p)]
)
@pytest.mark.autotuned
def test_a_page_of_the_released_manual_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples/logs", tmp_path / "examples/logs")
    # The changelog gives the new names of the example logs.
    code = re.sub(r"liege-\w+\.csv", "simulated-1.csv", LATEST["manual"][page])
    run_page(page, code, capsys)


def test_every_public_name_is_there():
    assert [name for name in LATEST["names"] if not hasattr(dpsgym, name)] == []


@pytest.mark.parametrize("command", LATEST["commands"])
def test_a_command_keeps_its_flags_and_requires_no_new_one(command):
    now = records.commands()[command]
    then = LATEST["commands"][command]
    assert then.items() <= now.items()
    assert not any(now[flag] for flag in now.keys() - then.keys())


@pytest.fixture(params=RELEASES)
def release(request, tmp_path, monkeypatch):
    """A release, in a working folder that holds the files that it wrote."""
    monkeypatch.chdir(shutil.copytree(FOLDER / request.param / "files", tmp_path / "files"))
    for name in ("pi", "cbmpc", "fd-mpc"):  # or their files would be stale, whatever they hold
        monkeypatch.setattr(find_agent(name), "revision", REVISIONS[request.param])
    return RELEASES[request.param]


@pytest.fixture
def latest_files(tmp_path, monkeypatch):
    """Work in a folder that holds the files of the latest release."""
    monkeypatch.chdir(shutil.copytree(FOLDER / "cd6e505/files", tmp_path / "files"))


@pytest.mark.parametrize(
    ("path", "code"),
    [("result.json", {}), ("own-result.json", {"agent": OWN_AGENT, "env": "own.py:tube"})],
)
def test_a_result_opens_whole_and_verifies(release, path, code):
    dpsgym.Result.load(path).save("again.json")
    then, now = (json.loads(Path(name).read_text()) for name in (path, "again.json"))
    (run,) = then.pop("runs")
    (again,) = now.pop("runs")
    assert run.items() <= again.items()
    assert all(now[key] == then[key] for key in then.keys() - {"format"})
    if then["format"] >= 2 and not code:
        return  # its Kalman filter has been mended since
    for name in (path, "again.json"):
        verdict = dpsgym.verify(name, **code, jobs=None)
        assert verdict.holds, verdict.reason


def test_a_leaderboard_stays_fresh_but_for_a_policy_that_was_trained_again(release):
    scenarios = [path.name for path in Path("board/results/Slab").iterdir()]
    request = {"envs": ["Slab"], "scenarios": scenarios, "episodes": 2, "jobs": None}
    outcome = dpsgym.leaderboard("board", agents=["sac"], **request)
    retrained = set() if release is LATEST else {"operate", "shift"} & {*scenarios}
    assert {result.scenario for result in outcome.ran} == retrained
    # The default settings of pi have changed, so its rows may open only to be found stale.
    assert all("pi.json is left out, since it is stale" in note for note in outcome.notes)
    assert len(outcome.notes) + len(outcome.results) == 2 * len(scenarios)


@pytest.mark.parametrize("kind", ["policy", "preset", "cost-to-go"])
def test_an_agents_file_gives_its_score_again(release, kind):
    scenario = release["scenario"]
    fitted = {"points": 3, "cost_to_go": "cost-to-go.npz"}
    env, agent, keywords = {
        "policy": ("Slab", "policy.npz", {}),
        "preset": ("Slab", "pi", {"preset": f"searches/Slab-{scenario}-pi.json"}),
        "cost-to-go": ("DoublePipe", "moc-adp", {"settings": fitted}),
    }[kind]
    (result,) = dpsgym.evaluate(env, agent, scenario=scenario, **keywords, **SMALL)
    assert result.ism == approx(release["isms"][kind], rel=1e-4)


@pytest.mark.parametrize(("env", "agent"), [("Slab", "pi"), ("Slab", OWN_AGENT), ("PFR", "cbmpc")])
def test_a_search_goes_on_from_its_trials(release, env, agent):
    scenario = release["scenario"]
    path = Path(f"searches/{env}-{scenario}-{agent.rpartition(':')[2]}.json")
    then = json.loads(path.read_text())["trials"]
    dpsgym.tune(env, agent, scenario=scenario, trials=5, episodes=2, out="searches")
    now = json.loads(path.read_text())["trials"]
    assert (len(then), len(now)) == (3, 5)
    for old, new in zip(then, now, strict=False):
        assert new["ism"] == old["ism"]
        assert new["settings"].items() <= old["settings"].items()


@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_a_training_run_goes_on_from_its_checkpoint(release, algo, monkeypatch):
    # These runs are too brief to improve their policies.
    monkeypatch.setattr("dpsgym_baselines.learned.run.LEAST_IMPROVEMENT", float("inf"))
    scenario = release["scenario"]
    settings = release["training"]
    then = json.loads(Path(f"runs/Slab-{scenario}-{algo}-0/progress.json").read_text())
    path = dpsgym.train("Slab", "runs", algo=algo, scenario=scenario, **settings)
    now = dpsgym.Policy.load(path).about
    assert 0 < then["steps"] < now["steps"] == settings["steps"]
    assert now["curve"][: len(then["curve"])] == then["curve"]


def test_a_dpc_run_goes_on_from_its_checkpoint(latest_files):
    settings = LATEST["dpc training"]
    then = json.loads(Path("runs/Slab-operate-dpc-0/progress.json").read_text())
    now = dpsgym.Policy.load(dpsgym.train("Slab", "runs", algo="dpc", **settings)).about
    assert 0 < then["steps"] < settings["steps"] <= now["steps"]
    assert now["curve"][: len(then["curve"])] == then["curve"]


@pytest.mark.parametrize(
    ("kind", "env", "agent"),
    [("dpc-policy", "Slab", "dpc-policy.npz"), ("fitted-plant", FITTED_PLANT, "hold")],
)
def test_a_dpc_policy_and_a_fitted_plant_give_their_scores_again(latest_files, kind, env, agent):
    (result,) = dpsgym.evaluate(env, agent, scenario="operate", **SMALL)
    assert result.ism == approx(LATEST["isms"][kind], rel=1e-4)


def test_a_fitted_plant_has_its_fitted_values(latest_files):
    parameters = dpsgym.find_benchmark(FITTED_PLANT).plant.parameters
    values = {parameter.name: parameter.value for parameter in parameters}
    assert {name: values[name] for name in ("h", "C")} == approx(LATEST["fitted values"])


@pytest.mark.parametrize("agent", LATEST["controller commands"])
def test_a_controller_goes_on_from_its_saved_state(latest_files, agent):
    controller = dpsgym.Controller("HotWaterPipe", agent)
    saved = json.loads(Path(f"controller-{agent}.json").read_text())
    controller.set_state(saved)
    commands = records.controller_commands(controller, records.CALLS_AFTER_SAVING)
    # These agents are tuned or trained otherwise now, and must take over without a bump.
    first, second = np.abs(np.diff(commands[:2], prepend=saved["state"]["commands"]))
    assert first < 1
    assert second < (3.5 if agent == "dpc" else 1)  # a tenth of the way to the new policy's move


@pytest.mark.parametrize("name", ["362363d", "cd6e505"])
def test_a_data_set_opens_and_its_environment_repeats_its_episodes(name, tmp_path, monkeypatch):
    import minari

    copy = shutil.copytree(FOLDER / name / "files/datasets", tmp_path / "datasets")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(copy))
    dataset = minari.load_dataset("dpsgym/Slab/operate-pi-v0")
    env = dataset.recover_environment()
    episode = dataset[1]
    (metadata,) = dataset.storage.get_episode_metadata([1])
    env.reset(seed=int(metadata["seed"]))
    assert [env.step(action)[1] for action in episode.actions] == approx(episode.rewards)
