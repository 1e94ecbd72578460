"""A result holds the parts of the loss, and opens as editors and older releases saved it."""

import json

import numpy as np
import pytest
from pytest import approx

import dpsgym
from tests.helpers.paths import ROOT

SHORT = {"scenario": "operate", "episodes": 2, "seeds": "validation"}


def test_a_result_holds_the_parts_of_the_loss_and_each_constraint(tmp_path):
    request = SHORT | {"scenario": "shift", "constraints": {"T": [None, 0.5]}}
    (result,) = dpsgym.evaluate("Slab", "pid", **request)
    result.save(tmp_path / "r.json")
    result = dpsgym.Result.load(tmp_path / "r.json")
    parts = [result.column(name) for name in ("ism", "move_loss", "cost_loss")]
    assert result.column("loss") == approx(sum(parts))
    names = (
        "move_loss",
        "iae",
        "peak_error",
        "movement",
        "time_over:T <= 0.5",
        "peak_excess:T <= 0.5",
    )
    assert all(result.column(name).max() > 0 for name in names)
    assert (result.scenario, result.loss_floor) == ("shift", approx(0.01**2 * 3.2))
    assert dpsgym.verify(tmp_path / "r.json", jobs=None).holds
    content = result.as_json()
    content["runs"][0]["loss"][0] *= 0.9
    (tmp_path / "r.json").write_text(json.dumps(content))
    assert not dpsgym.verify(tmp_path / "r.json", jobs=None).holds


def test_in_a_file_of_format_1_the_loss_is_the_ism():
    result = dpsgym.Result.load(ROOT / "tests/release/f72eb27/files/result.json")
    assert (result.loss, result.loss_interval) == (result.ism, result.interval)
    assert np.isnan(result.column("iae")).all()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_result_file_reads_as_an_editor_saves_it(encoding, tmp_path):
    source = ROOT / "leaderboards/results/Slab/operate/pi.json"
    (tmp_path / "r.json").write_text(source.read_text(), encoding=encoding, newline="\r\n")
    assert dpsgym.Result.load(tmp_path / "r.json") == dpsgym.Result.load(source)
