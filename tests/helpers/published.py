"""The published leaderboard's folder, and a way to load its results."""

import dpsgym
from tests.helpers.paths import ROOT

PUBLISHED = ROOT / "leaderboards"


def load(plant, scenario, agent):
    """Return a published result."""
    return dpsgym.Result.load(PUBLISHED / "results" / plant / scenario / f"{agent}.json")
