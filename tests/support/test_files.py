"""Damaged archives are named, and saving keeps a link."""

import dataclasses
import sys

import numpy as np
import pytest

import dpsgym
from dpsgym_baselines.reduced.cost_to_go import CostToGo
from tests.helpers.paths import ROOT

FEW = {"episodes": 2, "seeds": "validation"}


@pytest.mark.parametrize(
    ("name", "load"), [("cost-to-go.npz", CostToGo.load), ("policy.npz", dpsgym.Policy.load)]
)
def test_damage_anywhere_in_an_archive_is_named_or_harmless(name, load, tmp_path):
    content = (ROOT / "tests/release/f72eb27/files" / name).read_bytes()
    refused = 0
    for place in range(0, len(content), len(content) // 150):
        (tmp_path / name).write_bytes(content[:place] + b"\xff" * 8 + content[place + 8 :])
        try:
            load(tmp_path / name)
        except ValueError as error:
            refused += name in str(error)
    assert refused > 120


@pytest.mark.skipif(sys.platform == "win32", reason="links need special rights there")
def test_saving_through_a_link_keeps_the_link(tmp_path):
    (result,) = dpsgym.evaluate("Slab", "hold", **FEW)
    (tmp_path / "link.json").symlink_to(tmp_path / "real.json")
    dataclasses.replace(result, settings={"limit": np.inf}).save(tmp_path / "link.json")
    assert (tmp_path / "link.json").is_symlink()
    assert dpsgym.Result.load(tmp_path / "real.json").settings == {"limit": np.inf}
