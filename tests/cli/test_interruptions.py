"""A command that is killed or interrupted loses no finished work."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import minari
import pytest

import dpsgym
from dpsgym.experiments import evaluation
from tests.helpers.marks import mostly_slow
from tests.helpers.paths import ROOT
from tests.helpers.runs import RUN, SMALL, trials

pytestmark = pytest.mark.usefixtures("empty_folder")

SETTINGS = " ".join(f"--setting {key}={json.dumps(value)}" for key, value in SMALL.items())


def results():
    paths = Path("board").glob("results/*/*/[!.]*.json")
    return {str(path): dpsgym.Result.load(path).loss for path in paths}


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
    arguments = [sys.executable, ROOT / "tests/helpers/killed.py", str(moment), *command.split()]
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
