"""Training, validation and test episodes are kept apart."""

import pytest

import dpsgym
from dpsgym.experiments import seeds


def test_the_sets_of_seeds_do_not_overlap():
    sets = [
        seeds.seeds(purpose, seeds.MAX_EPISODES) for purpose in ("tuning", "validation", "test")
    ]
    assert sets[0].stop <= sets[1].start < sets[1].stop <= sets[2].start
    assert sets[2].stop <= seeds.training_seed(0)


def test_nothing_is_tuned_or_trained_on_shift(tmp_path):
    with pytest.raises(ValueError, match="Use the scenario operate"):
        dpsgym.tune("Slab", "pi", scenario="shift", out=tmp_path)
    with pytest.raises(ValueError, match="Use the scenario operate"):
        dpsgym.train("Slab", tmp_path, scenario="shift")
