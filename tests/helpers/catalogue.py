"""Groups of the built-in and textbook plants, and short ways to get one."""

import dpsgym
from dpsgym._support import loading
from tests.helpers.paths import ROOT

UNSTABLE = (
    "CatalyticRod",
    "TubularReactor",
    "RecycleReactor",
    "MeltSpinning",
    "Crystalliser",
    "HeatedBar",
    "KuramotoSivashinsky",
    "UnstableTransport",
    "ReactionDiffusion",
    "Stefan",
)
STANDARD = "KuramotoSivashinsky", "UnstableTransport", "ReactionDiffusion", "Traffic", "Stefan"
FLOWSHEETS = "PreheatedReactor", "DistrictHeating", "PelletBed"
TUNED = dpsgym.PLANTS[: dpsgym.PLANTS.index("HotWaterPipe")]  # with presets and policies
HARD = TUNED[TUNED.index("MeltSpinning") :]
TEXTBOOK = sorted(path.stem for path in (ROOT / "examples/plants").glob("*.py"))
SCENARIOS = [(name, s) for name in dpsgym.PLANTS for s in dpsgym.find_benchmark(name).scenarios]

# One for each scheme, with a norm, several outputs, a constraint and a lumped state among them.
SAMPLE = "CounterFlowPFR", "BleachingMIMO", "TubularReactor", "SolarField", "HeatedBar", "Stefan"
ECONOMISED = [name for name in dpsgym.PLANTS if dpsgym.find_benchmark(name).plant.costs]

KS = "KuramotoSivashinsky"


def textbook(name):
    """Return the plant of that name in `examples/plants`."""
    return loading.load(f"{ROOT}/examples/plants/{name}.py:plant")


def flowsheet_example(name):
    """Return the plant of that name in `examples/flowsheets`."""
    return loading.load(f"{ROOT}/examples/flowsheets/{name}.py:plant")


def built_in(name):
    """Return the built-in plant of that name."""
    return dpsgym.find_benchmark(name).plant
