"""The examples run and do what they say."""

import re
import runpy
import sys

import numpy as np
import pytest
from pytest import approx

from tests.helpers.paths import ROOT


@pytest.fixture
def run(monkeypatch, capsys):
    """Runs an example as a script, and gives its names and the lines that it printed."""

    def script(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        names = runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return names, capsys.readouterr().out.splitlines()

    return script


def test_plain_sb3_trains_and_is_scored(run):
    isms = [float(line.split()[-1]) for line in run("train_sb3.py", "2000")[1]]
    assert len(isms) == 4
    assert np.isfinite(isms).all()


@pytest.mark.slow
def test_a_learner_in_one_file_gets_its_table_with_little_glue(run):
    names, lines = run("own_learner.py")
    held, learned = (
        [result for result in names["results"] if result.agent == label]
        for label in ("hold", "learner")
    )
    assert [len(result.runs) for result in learned] == [3, 3, 3]
    assert all(own.loss < other.loss / 5 for own, other in zip(learned, held, strict=True))
    assert re.match(r"3 plants +operate +learner", lines[-1])
    text = (ROOT / "examples/own_learner.py").read_text()
    assert len([line for line in text[text.index("def learner") :].splitlines() if line]) <= 10


def test_the_constrained_learner_puts_a_price_on_the_cost(run):
    names, lines = run("constrained_learner.py", "4000")
    assert names["priced"].multiplier > 0
    assert ["from the limit" in line for line in lines] == [False, True, True]


def test_a_residual_policy_starts_near_its_controller(run):
    pid, residual = run("residual_policy.py", "1000")[0]["results"]
    assert pid.loss != residual.loss == approx(pid.loss, rel=0.5)


@pytest.mark.slow
def test_a_clone_from_a_data_set_comes_near_its_teacher(run):
    clone, teacher = (float(line.split()[-1]) for line in run("offline_learning.py")[1])
    assert 0.9 < clone < teacher + 0.01 < 1.02


def test_an_outside_library_trains_in_jax(run):
    pytest.importorskip("rejax")
    learned, held = (float(line.split()[-1]) for line in run("train_in_jax.py")[1])
    assert learned < held / 3
