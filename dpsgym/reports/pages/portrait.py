"""What the page shows of a plant: its words, its signals' names, and its steady profiles."""

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym._support.files import Json
from dpsgym.analysis.steady_table import steady_table
from dpsgym.envs import plots
from dpsgym.tasks.setup import Setup

POINTS = 41


def _short(values: Array) -> list[float]:
    return [float(f"{value:.4g}") for value in values]


def portrait(setup: Setup) -> Json:
    """The profiles are the nominal plant's, at the middle of the setpoints' ranges."""
    problem = setup.problem
    plant = setup.problem.plant
    shape, states = steady_table(plant, problem.setpoint_ranges)
    middle = states[int(np.ravel_multi_index([size // 2 for size in shape], shape))]
    x = np.linspace(0, plant.length, POINTS)
    bounds = [c.bound for c in plant.constraints]
    fields = []
    for k, field in enumerate(plant.fields[: plant.state_count]):
        places = np.array([at for owner, at in problem.sensors.points if owner == k])
        sensed = middle.at(places)[k] if len(places) else places
        fields.append(
            {
                "label": plots.axis_label(field),
                "about": field.about,
                "range": field.range,
                "profile": _short(middle.at(x)[k]),
                "sensors": list(zip(_short(places), _short(sensed), strict=True)),
                "bounds": [level for name, level in filter(None, bounds) if name == field.name],
            }
        )
    return {
        "about": setup.benchmark.about.replace("`", ""),
        "x": _short(x),
        "fields": fields,
        "time": plots.time_label(problem),
        "outputs": plant.output_names,
        "inputs": [plots.axis_label(entry) for entry in plant.inputs],
    }
