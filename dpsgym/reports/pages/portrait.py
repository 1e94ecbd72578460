"""What the page shows of a plant: its words, its signals' names, and its steady profiles."""

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym._support.files import Json
from dpsgym.discretise.sections import whole_fields
from dpsgym.envs import plots
from dpsgym.tasks.batch_process import reference_states
from dpsgym.tasks.setup import Setup

POINTS = 41  # along each profile


def _rounded(values: Array) -> list[float]:
    """Round to four digits, which is enough for a picture."""
    return [float(f"{value:.4g}") for value in values]


def portrait(setup: Setup) -> Json:
    """Return a plant's description, its signals' labels, and each field's profile and sensors.

    The profiles are the nominal plant's steady state at the middle of the setpoints' ranges.
    """
    problem = setup.problem
    plant = problem.plant
    grid_shape, steady_states = reference_states(problem)
    centre = [size // 2 for size in grid_shape]
    steady = steady_states[int(np.ravel_multi_index(centre, grid_shape))]
    x = np.linspace(0, plant.length, POINTS)
    bounds = [constraint.bound for constraint in plant.constraints if constraint.bound]

    fields = []
    first_rows = [plant.rows_of(name)[0] for name in whole_fields(plant)]
    for index in (row for row in first_rows if row < plant.state_count):
        field = plant.fields[index]
        positions = np.array([at for sensed, at in problem.sensors.points if sensed == index])
        readings = steady.at(positions)[index] if len(positions) else np.empty(0)
        own_positions = plant.positions(field.name, positions)
        own_x = {"x": _rounded(plant.positions(field.name, x))} if field.length else {}
        fields.append(
            {
                "label": plots.axis_label(field),
                "about": field.about,
                "range": field.range,
                "profile": _rounded(steady.at(x)[index]),
                "sensors": list(zip(_rounded(own_positions), _rounded(readings), strict=True)),
                "bounds": [level for name, level in bounds if name == field.name],
                **own_x,
            }
        )
    return {
        "about": setup.benchmark.about.replace("`", ""),
        "x": _rounded(x),
        "fields": fields,
        "time": plots.time_label(problem),
        "outputs": plant.output_names,
        "inputs": [plots.axis_label(quantity) for quantity in plant.inputs],
    }
