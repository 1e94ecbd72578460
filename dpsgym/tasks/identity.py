"""What a task is, as plain JSON, and the fingerprint that files carry of it.

Files keep these keys, so they are written out here and do not follow the code's names. Whatever
has its default value is left out, so that a new key changes no existing task.
"""

import functools
import json
import math
from collections.abc import Mapping
from numbers import Real

import sympy

from dpsgym._support import checks
from dpsgym._support.arrays import Interval
from dpsgym._support.digests import digest
from dpsgym._support.files import Json
from dpsgym.model import Plant
from dpsgym.model.boundary import written
from dpsgym.model.symbols import Quantity
from dpsgym.tasks.scenario import Scenario
from dpsgym.tasks.setup import Setup
from dpsgym.tasks.starts import (
    AtRest,
    Attractor,
    LimitCycle,
    OpenLoop,
    Profiles,
    Start,
    Steady,
    is_drawn,
)

FORMAT = 1


def _plain(value: object) -> object:
    if isinstance(value, bool | str | None):
        return value
    if isinstance(value, Real):
        return float(value)  # so that 2 and 2.0 are one task
    if isinstance(value, sympy.Basic):
        return written(value)
    if isinstance(value, Mapping):
        return {name: _plain(entry) for name, entry in value.items()}
    return [_plain(entry) for entry in value] if checks.is_list(value) else str(value)


def _stated(**parts: object) -> Json:
    plain = {key: _plain(part) for key, part in parts.items()}
    return {key: part for key, part in plain.items() if part not in (None, [], {})}


def _unless(default: object, value: object) -> object:
    return None if _plain(value) == _plain(default) else value


def _ends(bounds: Interval) -> list[float | None]:
    return [end if math.isfinite(end) else None for end in bounds]


def _quantity(entry: Quantity) -> Json:
    lumped = entry.is_lumped or None
    bounds = entry.stated_bounds and _ends(entry.stated_bounds)
    return _stated(
        name=entry.name, range=entry.range, value=entry.value, is_lumped=lumped, bounds=bounds
    )


def _plant(plant: Plant) -> Json:
    stated = plant.resolution
    return _stated(
        fields=[*map(_quantity, plant.fields)],
        inputs=[*map(_quantity, plant.inputs)],
        parameters=[*map(_quantity, plant.parameters)],
        equations=plant.rates,
        boundary=plant.boundary,
        outputs=list(zip(plant.output_names, plant.outputs, strict=True)),
        limits=plant.limits,
        constraints=[
            _stated(name=c.name, excess=c.excess, scale=c.scale) for c in plant.constraints
        ],
        costs=[_stated(name=cost.name, rate=cost.rate) for cost in plant.costs],
        measurements=plant.measurements,
        length=plant.length,
        periodic=plant.periodic or None,
        worst_error=plant.worst_error,
        resolution=_stated(intervals=stated.intervals, step=stated.step, method=stated.method)
        | _stated(stretch=_unless(1, stated.stretch)),
    )


def _start(start: Start) -> Json:
    match start:
        case Steady(inputs, setpoints):
            drawn = is_drawn((inputs or {}).values()) or None
            return {"Steady": _stated(inputs=inputs, setpoints=setpoints, drawn=drawn)}
        case Attractor(settle, count, inputs):
            return {"Attractor": _stated(settle=settle, count=count, inputs=inputs)}
        case AtRest(setpoints):
            return {"AtRest": {"setpoints": setpoints}}
        case Profiles(base, variations, inputs):
            return {"Profiles": _stated(base=base, variations=variations, inputs=inputs)}
        case OpenLoop(time, factors, inputs):
            return {"OpenLoop": _stated(time=time, factors=_unless((1, 1), factors), inputs=inputs)}
        case LimitCycle(field, settle, is_random, inputs):
            cycle = _stated(peak_of=field, settle=settle, random_phase=is_random or None)
            return {"LimitCycle": cycle | _stated(inputs=inputs)}
    return {type(start).__name__: {"is": start.describe()}}


def _scenario(scenario: Scenario) -> Json:
    return _stated(
        duration=scenario.duration,
        start=_start(scenario.start),
        setpoints=scenario.setpoints,
        random_setpoints=scenario.random_setpoints,
        disturbances=scenario.disturbances,
        uncertain=scenario.uncertain or None,
        stepped=scenario.stepped,
        mismatch=scenario.mismatch,
        measured=scenario.measured,
        noise=scenario.noise or None,
        ramps=scenario.ramps or None,
        preview=scenario.preview or None,
        drift=scenario.drift,
        actuators=scenario.actuators,
        instruments=scenario.instruments,
        constraints=scenario.constraints,
        move_penalty=scenario.move_penalty or None,
        constraint_penalty=scenario.constraint_penalty or None,
        shifted=scenario.shifted or None,
        dips=scenario.dips,
    )


def describe(setup: Setup) -> Json:
    """Everything that decides the episodes, what agents see of them, and how they are scored."""
    problem = setup.problem
    sensors = setup.problem.sensors
    return {"format": FORMAT} | _stated(
        plant=_plant(problem.plant),
        scenario=_scenario(setup.scenario),
        sample_time=problem.sample_time,
        settling_time=problem.settling_time,
        setpoint_ranges=problem.setpoint_ranges,
        loops=problem.loops,
        sensors=sensors.points,
        observation=list(zip(sensors.names, sensors.centres, sensors.scales, strict=True)),
        reward_scale=problem.reward_scale,
        weights=_unless([1] * len(problem.weights), problem.weights),
        zones=problem.zones,
        prices=problem.prices,
        forecast_errors={f.name: f.error for f in sensors.forecasts if f.error},
        bounds={name: _ends(bounds) for name, bounds in setup.bounds.items()},
        tied_setpoints=setup.ties_setpoints or None,
        refine=_unless(1, setup.refine),
    )


@functools.lru_cache(maxsize=64)
def fingerprint(setup: Setup, *wrappers: str) -> str:
    # To twelve digits, since the last ones of a derived number can differ between machines.
    rounded = json.loads(
        json.dumps(describe(setup)), parse_float=lambda text: f"{float(text):.12g}"
    )
    return digest(json.dumps(rounded, sort_keys=True), *wrappers)
