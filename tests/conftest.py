"""Settings and fixtures for all the tests."""

import os
import shutil

# Two test processes share the cores, so neither should start threads of its own.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

from dpsgym.cli import main
from dpsgym_baselines import baseline
from dpsgym_baselines.feedback import law as feedback_law
from dpsgym_baselines.learned import shipped

pytest.register_assert_rewrite("tests.helpers")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder, and gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main(list(map(str, arguments)))
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    """Work in an empty folder, which also takes Minari's data sets."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "data"))


@pytest.fixture
def runs(tmp_path, monkeypatch):
    """Copy shipped policies as if they were a user's runs, and return a pattern for them.

    The brackets in the folder's name are there because glob would misread them.
    """
    for plant in ("Slab", "PFR"):
        for seed in range(3):
            folder = tmp_path / "runs [1]" / f"{plant}-track-sac-{seed}"
            folder.mkdir(parents=True)
            shutil.copy(shipped.FOLDER / f"{folder.name}.npz", folder / "policy.npz")
    monkeypatch.chdir(tmp_path)
    return "runs [1]/{plant}-track-sac-*/policy.npz"


@pytest.fixture(autouse=True)
def rehearsals(request, monkeypatch):
    """They take seconds, so in tests of other things agents take their rule's first answer."""
    if not request.node.get_closest_marker("rehearsed"):
        monkeypatch.setattr(
            baseline, "rehearsed", lambda kind, problem: kind.choices(problem).ladder[0]
        )
        monkeypatch.setattr(
            feedback_law, "rehearsed_back_off", lambda *_: feedback_law.USUAL_BACK_OFF
        )
