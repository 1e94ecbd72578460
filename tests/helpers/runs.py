"""Settings for short training runs, and what runs and searches leave in `runs/`."""

import json
from pathlib import Path

BRIEF = {"ppo": {"steps": 40_000, "copies": 64}, "sac": {"steps": 12_000, "copies": 32}}

SMALL = {
    "algo": "ppo",
    "steps": 512,
    "copies": 8,
    "batch_size": 32,
    "hidden": [8],
    "validations": 4,
}
RUN = Path("runs/Slab-operate-ppo-0")


def trials():
    """Return the loss of each trial of the searches in `runs/`, by its number."""
    paths = Path("runs").glob("[!.]*.json")
    records = [trial for path in paths for trial in json.loads(path.read_text())["trials"]]
    return {k: trial["loss"] for k, trial in enumerate(records)}
