"""The manual's code runs, its commands parse, and its generated parts are current."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys

import pytest
from freeze import manual

import dpsgym
from dpsgym.cli.arguments import make_parser
from tests.helpers.manual import run_page
from tests.helpers.paths import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", manual())
def test_a_pages_code_runs_and_prints_no_nan(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples/logs", tmp_path / "examples/logs")
    run_page(page, manual()[page], capsys)


def test_every_command_in_the_docs_parses():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("dpsgym ")]
    assert len([make_parser().parse_args(command) for command in commands]) > 10


@pytest.mark.autotuned
@pytest.mark.slow
def test_the_own_plant_example_is_short_and_nmpc_beats_pid_on_it(capsys):
    path = ROOT / "examples/own_plant.py"
    runpy.run_path(str(path), run_name="__main__")
    pid, nmpc = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines())
    assert nmpc < pid
    assert len(path.read_text(encoding="utf-8").splitlines()) <= 50


def test_the_lqr_example_stabilises_the_rod():
    episode = runpy.run_path(str(ROOT / "examples/lqr.py"))["episode"]
    assert not episode.metrics.runaway
    assert abs(episode.outputs[-1, 0]) < 1e-4


def test_the_generated_docs_are_current(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs/tools")
    texts = runpy.run_path(str(ROOT / "docs/tools/generate.py"))["texts"]()
    stale = [path.name for path, text in texts.items() if path.read_text("utf-8") != text]
    assert stale == [], "run: make docs"


def test_the_manual_builds_strictly_and_has_every_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    listed = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for name in set(dir(dpsgym)) - {"PLANTS", "__version__", "Eq", "x", "Agent"}:
        assert f".{getattr(dpsgym, name).__name__}\n" in listed
