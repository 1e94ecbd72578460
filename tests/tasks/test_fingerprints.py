"""No task changes under its id."""

import json

import pytest

from dpsgym.experiments.environments import setup_of
from dpsgym.results import legacy
from tests.helpers.catalogue import SCENARIOS
from tests.helpers.paths import ROOT

FINGERPRINTS = json.loads((ROOT / "tests/data/fingerprints.json").read_text())


@pytest.mark.parametrize("key", FINGERPRINTS)
def test_no_task_has_changed_under_its_id(key):
    env, scenario = key.split()
    assert legacy.fingerprints(setup_of(env, {"scenario": scenario})) == {*FINGERPRINTS[key]}


def test_every_task_has_its_fingerprint_pinned():
    assert FINGERPRINTS.keys() == {f"{name}-v0 {scenario}" for name, scenario in SCENARIOS}
