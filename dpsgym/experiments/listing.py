"""The list of the built-in plants, with their scenarios and the agents that are made for each.

To work it out takes seconds, since every plant and agent must be loaded. So `make docs` keeps it in
`listing.json`, and only agents of other packages are asked when the list is wanted.
"""

import json
from collections.abc import Sequence
from pathlib import Path

from dpsgym._support import status
from dpsgym._support.files import Json
from dpsgym.agents.installed import built_in_agents, entry_points
from dpsgym.plants.catalogue import PLANTS

KEPT = Path(__file__).with_suffix(".json")


def list_plants() -> list[Json]:
    """Return each built-in plant's id, inputs, outputs, scenarios, and the agents of its kind.

    It runs no automatic tuning, which would take minutes. `check` can do that for one plant.
    """
    plants = json.loads(KEPT.read_bytes())
    if others := sorted(entry_points().keys() - set(built_in_agents())):
        with status.waiting_for("asking which plants the installed agents fit", once=False):
            for plant in plants:
                fitting = _summary(plant["name"], others)["agents"]
                plant["agents"] = sorted([*plant["agents"], *fitting])
    return plants


def text_to_keep() -> str:
    """Work out the list for the built-in agents, and return it as the text of `KEPT`."""
    lines = [json.dumps(_summary(name, built_in_agents())) for name in PLANTS]
    return "[\n" + ",\n".join(lines) + "\n]\n"


def _summary(name: str, agents: Sequence[str]) -> Json:
    # These are imported late, since they load SymPy and numba.
    from dpsgym.agents.finding import structural_misfit
    from dpsgym.experiments.environments import setup_of

    setup = setup_of(name, {})
    problem = setup.problem
    return {
        "name": setup.benchmark.name,
        "id": setup.benchmark.env_id,
        "inputs": list(problem.plant.input_names),
        "outputs": list(problem.plant.output_names),
        "scenarios": list(setup.benchmark.scenarios),
        "agents": [agent for agent in agents if not structural_misfit(agent, problem)],
    }
