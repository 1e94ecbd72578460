import os

# Two test processes share the cores, so neither should start threads of its own.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

from dpsgym.cli import main
from dpsgym_baselines.shared import baseline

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
def unrehearsed(monkeypatch):
    """Agents take their rule's first answer, where a test has no need of the slow check."""
    monkeypatch.setattr(
        baseline, "rehearsed", lambda kind, problem: kind.choices(problem).ladder[0]
    )
