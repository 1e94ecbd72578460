"""`tune` searches a learner's training settings, and each trial trains a policy."""

import json
from pathlib import Path

import pytest

import dpsgym
from dpsgym_baselines.learned.shipped import Imitation
from tests.helpers import brief_imitation

pytestmark = pytest.mark.usefixtures("empty_folder")
AGENT = f"{brief_imitation.__file__}:BriefImitation"


@pytest.mark.filterwarnings("ignore:No trial of")
def test_a_search_trains_each_trial_once_and_names_the_best_policy(cli):
    command = "tune", "Slab", "--agent", AGENT, "--trials", 2, "--episodes", 2
    status, output, errors = cli(*command)
    assert status == 0, errors
    (search,) = Path("runs").glob("Slab-*.json")
    record = json.loads(search.read_text())
    policies = {path: path.stat().st_mtime_ns for path in Path("runs").rglob("policy.npz")}
    assert len(policies) == 2
    assert record["trials"][1]["settings"].keys() == Imitation.training_space.keys()

    (best,) = [path for path in policies if str(path) in output]
    assert record["settings"].items() <= dpsgym.Policy.load(best).about["settings"].items()
    assert dpsgym.tune("Slab", AGENT, trials=2, episodes=2) == record["settings"]
    assert policies == {path: path.stat().st_mtime_ns for path in policies}


def test_a_learners_search_cannot_be_shipped(cli):
    status, _, errors = cli("tune", "Slab", "--agent", "sac", "--ship")
    assert (status, "no preset to ship" in errors) == (2, True)
