"""The commands list, check, run and evaluate, and save what they are asked to."""

import csv
import json
from pathlib import Path

from PIL import Image

import dpsgym


def test_list_shows_every_plant(cli):
    assert all(name in cli("list")[1] for name in ("RecycleReactor", "moc-adp", "robust"))
    assert [plant["name"] for plant in json.loads(cli("list", "--json")[1])] == list(dpsgym.PLANTS)


def test_check_reads_as_a_report(cli):
    status, out, _ = cli("check", "CatalyticRod")
    assert status == 0
    assert all(word in out for word in ("operate", "spectral", "unstable", "RMS", "modal"))
    assert "Not dmc" not in out
    assert "Not dmc" in cli("check", "CatalyticRod", "--why")[1]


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
