"""Settings and fixtures for all the tests."""

import os
import shutil

# Two test processes share the cores, so neither should start threads of its own.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Whether a wait is long enough to be shown depends on the machine.
os.environ["DPSGYM_QUIET"] = "1"

import pytest
from hypothesis import settings

from dpsgym.cli import main
from dpsgym_baselines.autotuning import cached
from dpsgym_baselines.autotuning.search import Tuning
from dpsgym_baselines.feedback.law import USUAL_BACK_OFF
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
def quick_autotuning(request, monkeypatch):
    """The automatic tuning takes seconds, so other tests take its first candidate unchecked."""
    if not request.node.get_closest_marker("autotuned"):
        monkeypatch.setattr(
            cached,
            "autotune",
            lambda agent, problem: Tuning(agent.candidates(problem).tunings[0], 1.0),
        )
        monkeypatch.setattr(cached, "margins_reached", lambda *_: 1.0)
        monkeypatch.setattr(cached, "autotune_back_off", lambda *_: USUAL_BACK_OFF)
