"""A search keeps no best trial that failed, and never replaces a longer search."""

from pathlib import Path

import numpy as np
import pytest

import dpsgym
from tests.helpers.episodes import make
from tests.helpers.runs import trials

pytestmark = pytest.mark.usefixtures("empty_folder")


class Moody:
    """It fails while a file says so: always, or on the validation episodes."""

    search_space = {"action": (0.0, 1.0)}  # noqa: RUF012

    def __init__(self, problem, action=0.0):
        self.action = np.array([action])
        built = Path("built")
        built.write_text(built.read_text() + "." if built.exists() else ".")
        if Path("fails").exists() and len(built.read_text()) > int(Path("fails").read_text()):
            raise OSError("the disk is busy")

    def reset(self):
        pass

    def act(self, obs):
        return self.action


def test_a_search_gives_no_best_that_failed_validation_and_retries_its_failed_trials():
    Path("fails").write_text("4")  # A trial builds it twice: for its episodes and for its check.
    with pytest.raises(ValueError, match=r"failed on validation.*disk is busy"):
        dpsgym.tune("Slab", Moody, trials=4, episodes=1)
    assert [loss is None for loss in trials().values()] == [False, False, True, True]
    with pytest.raises(ValueError, match="unfinished"):
        dpsgym.make_agent(Moody, make("Slab", "operate"), "runs/Slab-operate-Moody.json")
    Path("fails").unlink()
    dpsgym.tune("Slab", Moody, trials=4, episodes=1)
    assert None not in trials().values()


def test_a_short_search_does_not_replace_a_longer_one_that_finished_meanwhile():
    from dpsgym.experiments import tuning
    from dpsgym.experiments.workers.pool import Pool

    short = tuning.Study("Slab", Moody, {}, 3, 1, Path("runs"))
    dpsgym.tune("Slab", Moody, trials=12, episodes=1)
    with Pool(None) as pool:
        tuning.run_studies([short], pool)
    assert len(trials()) == 12
