"""What a task is, as plain JSON, and the fingerprint that files carry of it.

Whatever has its default value is left out, so a new field changes no existing task.
"""

import dataclasses
import functools
import json
from collections.abc import Mapping
from numbers import Real

import sympy

from dpsgym import checks
from dpsgym.digests import digest
from dpsgym.files import Json
from dpsgym.model import Plant
from dpsgym.model.boundary import written
from dpsgym.scenarios import first_format
from dpsgym.scenarios.setup import Setup

FORMAT = 1
_PROSE = ("about", "unit")


def _plain(value: object) -> object:
    if isinstance(value, bool | str | None):
        return value
    if isinstance(value, Real):
        return float(value)  # so that 2 and 2.0 are one task
    if isinstance(value, sympy.Basic):
        return written(value)
    if isinstance(value, Mapping):
        return {name: _plain(entry) for name, entry in value.items()}
    if checks.is_list(value):
        return [_plain(entry) for entry in value]
    return _fields(value) if dataclasses.is_dataclass(value) else str(value)


def _fields(instance: object) -> Json:
    found = {}
    for entry in dataclasses.fields(instance) if dataclasses.is_dataclass(instance) else ():
        value = _plain(getattr(instance, entry.name))
        default = entry.default_factory() if callable(entry.default_factory) else entry.default
        if entry.name not in _PROSE and value != _plain(default):
            found[entry.name] = value
    return found


def _without_empty(**parts: object) -> Json:
    return {
        name: _plain(part) for name, part in parts.items() if _plain(part) not in (None, [], {})
    }


def _plant(plant: Plant) -> Json:
    return _without_empty(
        fields=plant.fields,
        inputs=plant.inputs,
        parameters=plant.parameters,
        equations=plant.rates,
        boundary=plant.boundary,
        outputs=list(zip(plant.output_names, plant.outputs, strict=True)),
        limits=plant.limits,
        constraints=plant.constraints,
        measurements=plant.measurements,
        length=plant.length,
        worst_error=plant.worst_error,
        resolution=plant.resolution,
    )


def describe(setup: Setup) -> Json:
    """Everything that decides the episodes, what agents see of them, and how they are scored."""
    problem, start = setup.problem, setup.scenario.start
    sensors = problem.sensors
    settings = _fields(start) if dataclasses.is_dataclass(start) else {"is": start.describe()}
    return {"format": FORMAT} | _without_empty(
        plant=_plant(problem.plant),
        scenario=_fields(setup.scenario) | {"start": {type(start).__name__: settings}},
        sample_time=problem.sample_time,
        settling_time=problem.settling_time,
        setpoint_ranges=problem.setpoint_ranges,
        loops=problem.loops,
        sensors=sensors.points,
        observation=list(zip(sensors.names, sensors.centres, sensors.scales, strict=True)),
        reward_scale=setup.reward_scale,
        refine=setup.refine if setup.refine > 1 else None,
    )


@functools.lru_cache(maxsize=64)
def fingerprint(setup: Setup, *wrappers: str) -> str:
    # To twelve digits, since the last ones of a derived number can differ between machines.
    rounded = json.loads(
        json.dumps(describe(setup)), parse_float=lambda text: f"{float(text):.12g}"
    )
    return digest(json.dumps(rounded, sort_keys=True), *wrappers)


@functools.lru_cache(maxsize=64)
def fingerprints(setup: Setup, *wrappers: str) -> frozenset[str]:
    """Today's, and the one that files of format 1 have, if they could be of this task."""
    is_old = not wrappers and first_format.could_express(describe(setup))
    return frozenset([fingerprint(setup, *wrappers), *[first_format.fingerprint(setup)] * is_old])
