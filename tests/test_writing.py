"""No command loses finished work, or lets unfinished work pass as finished."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import minari
import numpy as np
import pytest
from support import ROOT, make, mostly_slow

import dpsgym
from dpsgym.experiments import evaluation

SMALL = {"steps": 512, "copies": 8, "batch_size": 32, "hidden": [8], "validations": 4}
SETTINGS = " ".join(f"--setting {key}={json.dumps(value)}" for key, value in SMALL.items())
RUN = Path("runs/Slab-operate-ppo-0")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "data"))


def results():
    paths = Path("board").glob("results/*/*/[!.]*.json")
    return {str(path): dpsgym.Result.load(path).loss for path in paths}


def trials():
    paths = Path("runs").glob("[!.]*.json")
    found = [trial for path in paths for trial in json.loads(path.read_text())["trials"]]
    return {k: trial["loss"] for k, trial in enumerate(found)}


def checkpoints():
    """A policy that has not had all its steps must be refused."""
    policy = RUN / "policy.npz"
    progress = RUN / "progress.json"
    if policy.exists() and dpsgym.Policy.load(policy).about["steps"] < SMALL["steps"]:
        assert "unfinished" in dpsgym.evaluate("Slab", str(policy), episodes=1)[0].error
        with pytest.raises(ValueError, match="unfinished"):
            dpsgym.evaluate("Slab", "runs/{plant}-*/policy.npz", episodes=1)
    return dict(json.loads(progress.read_text())["curve"] if progress.exists() else [])


def data_sets():
    return {name: len(minari.load_dataset(name)) for name in minari.list_local_datasets()}


# Each with what it has finished, how much of that there is in the end, and when it is killed.
COMMANDS = {
    "evaluate Slab --agent hold pi --episodes 2 --save board": (results, 2, (2, 3)),
    "evaluate Slab PFR --agent hold pi pid --episodes 2 --save board": (
        results,
        6,
        (1, 2, 3, 6, 9),
    ),
    "leaderboard Slab PFR --agent hold pi --scenario operate --episodes 2 --out board": (
        results,
        4,
        (1, 2, 3, 4, 7),
    ),
    "tune Slab --agent pi --trials 4 --episodes 1": (trials, 4, (1, 2, 3, 4, 6)),
    f"train Slab {SETTINGS}": (checkpoints, 5, (2, 4, 8, 10, 9, 11)),
    "dataset Slab --agent pi --episodes 2": (data_sets, 1, (3, 2, 4, 5, 6)),
}


def start(command, moment=0):
    arguments = [sys.executable, ROOT / "tests/killed.py", str(moment), *command.split()]
    return subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


@pytest.mark.parametrize(
    "command", mostly_slow(COMMANDS, next(iter(COMMANDS))), ids=lambda command: command.split()[0]
)
def test_a_command_that_is_killed_and_then_run_twice_at_once_loses_nothing(command):
    finished, count, moments = COMMANDS[command]
    before = {}
    for moment in moments:
        process = start(command, moment)
        output = process.communicate()[0]
        assert process.returncode == -signal.SIGKILL, (moment, output)
        assert before.items() <= finished().items()
        before = finished()
    twins = [start(command), start(command)]
    ends = sorted((process.communicate()[0], process.returncode)[::-1] for process in twins)
    assert ends[0][0] == 0, ends
    assert ends[1][0] == 0 or "Another command" in ends[1][1] or "is kept" in ends[1][1], ends
    assert before.items() <= finished().items()
    assert len(finished()) == count


OWN = (
    "from dpsgym import *\nT, u = Field('T', (0, 1)), Input('u', (0, 1))\n"
    "rod = Plant({{T: T.dxx - {} * T}}, [Eq(T.at(0), u), Eq(T.at(1), 0)], {{'y': T.at(0.5)}})\n"
)


def test_saving_keeps_another_plant_of_that_name_and_the_same_agent_with_other_settings(cli):
    for name, k in (("a", 1), ("b", 2)):
        Path(f"{name}.py").write_text(OWN.format(k))
    request = "--episodes", 2, "--save", "board", "--agent"
    assert cli("evaluate", "a.py:rod", *request, "hold")[0] == 0
    status, _, errors = cli("evaluate", "b.py:rod", *request, "hold")
    assert (status, "another plant of that name" in errors, len(results())) == (2, True, 1)
    for agent, name in (("pi", "gain_scale"), (f"{ROOT}/examples/own_agent.py:Integrator", "gain")):
        for settings in ([], ["--setting", f"{name}=0.3"], ["--setting", f"{name}=0.2"]):
            assert cli("evaluate", "Slab", *request, agent, *settings)[0] == 0
    kept = results()
    assert len({*kept.values()}) == 7
    cli(
        "leaderboard",
        "Slab",
        "--scenario",
        "operate",
        "--agent",
        "pi",
        "--episodes",
        2,
        "--out",
        "board",
    )
    assert results() == kept


def test_ctrl_c_on_the_second_plant_keeps_the_first(cli, monkeypatch):
    assemble = evaluation._assemble

    def interrupted(entry, chunks):
        if entry.empty_result.env == "PFR":
            raise KeyboardInterrupt
        return assemble(entry, chunks)

    monkeypatch.setattr(evaluation, "_assemble", interrupted)
    assert (
        cli("evaluate", "Slab", "PFR", "--agent", "hold", "--episodes", 2, "--save", "board")[0]
        == 130
    )
    assert [*results()] == ["board/results/Slab/operate/hold.json"]


def test_a_reader_that_leaves_early_does_not_stop_the_table():
    process = start("evaluate Slab --agent hold pi --episodes 2 --table t.csv")
    process.stdout.close()
    assert process.wait() == 0
    assert len(Path("t.csv").read_text().splitlines()) == 3


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    return dpsgym.train("Slab", tmp_path_factory.mktemp("trained"), **SMALL).parent


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("progress.json", None),
        ("policy.npz", None),
        ("progress.json", "{"),
        ("settings.json", "[]"),
    ],
)
def test_a_run_that_lacks_a_file_is_left_as_it_is_and_names_the_file(trained, name, content):
    shutil.copytree(trained, RUN)
    (RUN / name).write_text(content) if content else (RUN / name).unlink()
    before = {path: path.read_bytes() for path in RUN.glob("[!.]*.*")}
    with pytest.raises(ValueError, match=f"{name} is missing"):
        dpsgym.train("Slab", **SMALL)
    assert before == {path: path.read_bytes() for path in RUN.glob("[!.]*.*")}


def test_a_runs_files_read_with_a_byte_order_mark(trained):
    shutil.copytree(trained, RUN)
    for path in RUN.glob("*.json"):
        path.write_text(path.read_text(), encoding="utf-8-sig")
    assert dpsgym.train("Slab", **SMALL).read_bytes() == (trained / "policy.npz").read_bytes()


def test_a_seed_that_was_killed_before_its_first_policy_is_not_left_out_in_silence(trained):
    shutil.copytree(trained, RUN)
    shutil.copytree(trained, "runs/Slab-operate-ppo-1", ignore=shutil.ignore_patterns("policy.*"))
    with pytest.raises(ValueError, match=r"ppo-1 is of a training run that is unfinished"):
        dpsgym.evaluate("Slab", "runs/{plant}-operate-ppo-*/policy.npz")


def test_a_data_set_takes_an_array_as_a_keyword():
    made = dpsgym.dataset("Slab", "pi", episodes=1, sensors={"T": np.array([0.25, 0.5])})
    recovered = minari.load_dataset(made.id).recover_environment()
    assert recovered.unwrapped.observation_names[:2] == ["T(0.25)", "T(0.5)"]


class Moody:
    """It fails while a file says so: always, or on the validation episodes."""

    search_space = {"action": (0.0, 1.0)}  # noqa: RUF012

    def __init__(self, problem, action=0.0):
        self.action = np.array([action])
        built = Path("built")
        built.write_text(built.read_text() + "." if built.exists() else ".")
        if Path("fails").exists() and len(built.read_text()) > int(Path("fails").read_text()):
            raise OSError("the disk is busy")

    def reset(self):
        pass

    def act(self, obs):
        return self.action


def test_a_search_gives_no_best_that_failed_validation_and_retries_its_failed_trials():
    Path("fails").write_text("2")
    with pytest.raises(ValueError, match=r"failed on validation.*disk is busy"):
        dpsgym.tune("Slab", Moody, trials=4, episodes=1)
    assert [loss is None for loss in trials().values()] == [False, False, True, True]
    with pytest.raises(ValueError, match="unfinished"):
        dpsgym.make_agent(Moody, make("Slab", "operate"), "runs/Slab-operate-Moody.json")
    Path("fails").unlink()
    dpsgym.tune("Slab", Moody, trials=4, episodes=1)
    assert None not in trials().values()


def test_a_short_search_does_not_replace_a_longer_one_that_finished_meanwhile():
    from dpsgym.experiments import tuning
    from dpsgym.experiments.workers.pool import Pool

    short = tuning.Study("Slab", Moody, {}, 3, 1, Path("runs"))
    dpsgym.tune("Slab", Moody, trials=12, episodes=1)
    with Pool(None) as pool:
        tuning.run_studies([short], pool)
    assert len(trials()) == 12
