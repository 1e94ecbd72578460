"""The fingerprint of a task in files of format 1, by which those files stay fresh.

It is a digest of Python's own text for the objects of that release, so their fields are fixed here.
It leaves out the move penalty, and the scaling of observations and rewards.
"""

from dpsgym.digests import digest
from dpsgym.files import Json
from dpsgym.scenarios.setup import Setup

_FIELDS = {
    "Resolution": "intervals step",
    "Scenario": "duration start setpoints random_setpoints disturbances uncertain stepped "
    "mismatch measured noise about",
    "Steady": "inputs setpoints",
    "Profiles": "base variations inputs",
    "OpenLoop": "time factors inputs",
    "LimitCycle": "peak_of settle random_phase inputs",
}
_PLANT = "fields inputs parameters equations boundary outputs limits length worst_error resolution"


def could_express(task: Json) -> bool:
    ((start, settings),) = task["scenario"]["start"].items()
    parts = [(task["plant"], _PLANT), (task["scenario"], f"{_FIELDS['Scenario']} move_penalty")]
    parts += [(task["plant"].get("resolution", {}), _FIELDS["Resolution"])]
    parts += [(settings, _FIELDS[start])] if start in _FIELDS else []
    return all(part.keys() <= {*known.split()} for part, known in parts)


def _text(value: object) -> str:
    kind = type(value)
    if not kind.__module__.startswith("dpsgym.") or kind.__name__ not in _FIELDS:
        return repr(value)
    names = _FIELDS[kind.__name__].split()
    fields = (f"{name}={_text('' if name == 'about' else getattr(value, name))}" for name in names)
    return f"{kind.__name__}({', '.join(fields)})"


def fingerprint(setup: Setup) -> str:
    plant, problem = setup.problem.plant, setup.problem
    quantities = plant.fields + plant.inputs + plant.parameters
    facts = [
        [(entry.name, entry.range, entry.value) for entry in quantities],
        [plant.rates, plant.boundary, plant.outputs, plant.limits, plant.length],
        f"[{_text(plant.resolution)}, {plant.worst_error!r}, {setup.refine}, {setup.steps}]",
        [problem.sensors.names, problem.sample_time, problem.settling_time, problem.loops],
        _text(setup.scenario),
    ]
    return digest(f"[{', '.join(map(str, facts))}]")
