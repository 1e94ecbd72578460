import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

import dpsgym
from dpsgym_baselines.reproduce import EXPERIMENTS


def test_list_shows_every_plant(cli):
    assert all(name in cli("list")[1] for name in ("RecycleReactor", "moc-adp", "robust"))
    assert [plant["name"] for plant in json.loads(cli("list", "--json")[1])] == list(dpsgym.PLANTS)


def test_check_reads_as_a_report(cli):
    status, out, _ = cli("check", "CatalyticRod")
    assert status == 0
    assert all(word in out for word in ("operate", "spectral", "unstable", "RMS", "modal"))
    assert "Not dmc" not in out
    assert "Not dmc" in cli("check", "CatalyticRod", "--why")[1]


def test_a_table_ends_quietly_at_a_closed_pipe():
    command = [sys.executable, "-m", "dpsgym", "check", "Slab"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_footnotes_explain_a_tables_ratios_and_its_few_episodes(cli):
    agents = "--agent", "pid", "oracle"
    _, out, _ = cli("evaluate", "Slab", "--scenario", "operate", *agents, "--episodes", 2)
    assert "adds a floor of 0.00032 to both" in out  # 1 % of a half-range of 1, for 3.2
    assert "may miss the rare bad ones" in out


def test_run_saves_each_kind_of_file(cli):
    files = "--csv", "run.csv", "--gif", "run.gif", "--space-time", "map.png"
    status, out, _ = cli("run", "Slab", "--agent", "hold", "pi", "--set", "duration=0.06", *files)
    with open("run.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert (status, len(rows), Image.open("run.gif").n_frames) == (0, 8, 4)
    assert f", ISM {float(rows[-1]['ism']):.4g}" in out
    assert Image.open("map.png").size[0] == Image.open("Slab-operate.png").size[0]


def test_evaluate_prints_a_table_and_reports_a_failure(cli):
    Path("empty.npz").touch()
    status, out, errors = cli("evaluate", "Slab", "--agent", "pi", "empty.npz", "--episodes", 2)
    assert status == 1
    assert all(word in out for word in ("interval", "µs", "failed"))
    assert "empty.npz is damaged" in errors


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("evaluate CounterFlowPRF --agent pi", "Did you mean 'CounterFlowPFR'"),
        ("evaluate PFR --agent pdi", "Did you mean 'pi"),
        ("evaluate PFR --agent pi --scenario papr", "Did you mean 'paper'"),
        ("evaluate PFR --agent pi --set episodes=3", "Unknown keyword"),
        ("evaluate PFR --agent pi --episodes 0", "from 1 to the limit"),
        ("evaluate PFR --agent missing.py:Agent", "There is no file"),
        ("evaluate PFR --agent missing.npz", "does not exist"),
        ("run PFR --agent modal", "Try: "),
        ("run PFR --agent pi --setting gian=1", "Did you mean 'gain'"),
        ("run PFR --agent pi --preset paper", "Unknown preset"),
        ("run PFR --agent hold --plot plot.docx", "not supported"),
        ("train PFR --algo dqn", "Choose from: ppo, sac"),
        ("check plant.py", "Say which plant"),
        ("verify nothing.json", "cannot be read"),
        ("reproduce table-4.4", "Did you mean"),
    ],
)
def test_a_mistake_gets_one_line_and_no_traceback(cli, arguments, message):
    status, _, errors = cli(*arguments.split())
    assert (status, errors.count("\n")) == (2, 1)
    assert message in errors


def test_reproduce_writes_verdicts_that_follow_from_the_figures(cli):
    assert cli("reproduce", "table-4.3", "table-6.1")[0] == 0
    page = Path("reproduced/index.md").read_text()
    assert "| 0.098 | 0.0158; doing nothing gives 0.0941 | does not hold |" in page
    assert "| 0.098 and 0.103 | 0.101 and 0.1 | holds (our own) |" in page
    assert "| 5 % better | CBMPC 0.0158; FD 0.0156 | does not hold |" in page
    assert "2 of 7 of the sources" in page
    assert "counted apart: 1 of 1" in page
    assert Path("reproduced/table-6.1.png").exists()


def test_the_errors_of_pure_characteristics_are_the_converged_ones():
    column = [float(row[2]) for row in EXPERIMENTS["table-6.1"]().table[1:]]
    assert column == pytest.approx(
        [0.0137, 0.0268, 0.0635, 0.1188, 0.1687, 0.1967, 0.2146], abs=1e-3
    )
