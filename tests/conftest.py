import os

# Two test processes share the cores, so neither should start threads of its own.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

from dpsgym.cli import main
from dpsgym_baselines import baseline
from dpsgym_baselines.feedback import law as feedback_law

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
