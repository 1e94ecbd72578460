"""Places in the repository that the tests read."""

from pathlib import Path

ROOT = Path(__file__).parents[2]

PIPE_COLUMNS = {"T_in": "inlet_water", "m": "flow", "T_out": "outlet_water"}
PIPE_LOGS = sorted((ROOT / "examples/logs").glob("*.csv"))

REACTOR = f"{ROOT}/examples/own_plant.py:reactor"
