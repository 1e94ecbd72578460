"""A task's identity: its description as plain JSON, and the fingerprint that files carry of it.

Files keep these keys, so they are written out here and do not follow the code's names. Whatever
has its default value is left out, so that a new key changes no existing task. `_stated` leaves out
None, so `value or None` leaves out a default of False or 0.
"""

import functools
import json
import math
from collections.abc import Mapping
from numbers import Real

import numpy as np
import sympy

from dpsgym._support import checks
from dpsgym._support.arrays import Interval
from dpsgym._support.digests import digest
from dpsgym._support.files import Json
from dpsgym.model import Plant
from dpsgym.model.boundary import written
from dpsgym.model.costs import without_cut_off
from dpsgym.model.parsing import as_written
from dpsgym.model.symbols import Quantity
from dpsgym.tasks.equipment import EquipmentLayer, decay_time
from dpsgym.tasks.problem import Problem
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
    has_too_many_ranges,
)

FORMAT = 2
# A fingerprint sees this many digits, since a derived number's last can differ between machines.
_DIGITS = 12


def _plain(value: object) -> object:
    """Return a value in the types of JSON."""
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
    return str(value)


def _stated(**parts: object) -> Json:
    """Return the parts as JSON, without those that are None or empty."""
    plain = {key: _plain(part) for key, part in parts.items()}
    return {key: part for key, part in plain.items() if part not in (None, [], {})}


def _unless_default(value: object, default: object) -> object:
    """Return None in place of a value that is the default, so that `_stated` leaves it out."""
    return None if _plain(value) == _plain(default) else value


def _bounds(bounds: Interval) -> list[float | None]:
    """Return bounds with None for an open end, since JSON has no infinity."""
    return [end if math.isfinite(end) else None for end in bounds]


def _quantity(quantity: Quantity) -> Json:
    return _stated(
        name=quantity.name,
        range=quantity.range,
        value=quantity.value,
        is_lumped=quantity.is_lumped or None,
        bounds=_bounds(quantity.stated_bounds) if quantity.stated_bounds else None,
        length=quantity.length,
        across=[quantity.across.dimension, quantity.across.size] if quantity.across else None,
    )


def _plant(plant: Plant) -> Json:
    declared = as_written(plant.declaration)
    measured = plant.fields[plant.state_count + plant.algebraic_count :]
    return _stated(
        fields=[_quantity(entry) for entry in (*declared.equations, *measured)],
        inputs=[_quantity(entry) for entry in plant.inputs],
        parameters=[_quantity(entry) for entry in plant.parameters],
        equations=[*declared.equations.values(), *[sympy.Integer(0)] * len(measured)],
        boundary=declared.boundary,
        outputs=list(declared.outputs.items()),
        limits=declared.limits,
        constraints=[
            _stated(name=constraint.name, excess=constraint.shown_excess, scale=constraint.scale)
            for constraint in plant.constraints
        ],
        costs=[
            _stated(name=name, rate=without_cut_off(declared.costs[name]))
            for name in plant.cost_names
        ],
        measurements=list(declared.measurements.values()),
        length=plant.length,
        periodic=plant.periodic or None,
        worst_error=plant.worst_error,
        resolution=_stated(
            intervals=plant.resolution.intervals,
            step=plant.resolution.step,
            method=plant.resolution.method,
            stretch=_unless_default(plant.resolution.stretch, 1),
            across=plant.resolution.across,
        ),
    )


def _start(start: Start) -> Json:
    match start:
        case Steady(inputs, setpoints):
            drawn = has_too_many_ranges((inputs or {}).values()) or None
            return {"Steady": _stated(inputs=inputs, setpoints=setpoints, drawn=drawn)}
        case Attractor(settle, count, inputs):
            return {"Attractor": _stated(settle=settle, count=count, inputs=inputs)}
        case AtRest(setpoints):
            return {"AtRest": {"setpoints": setpoints}}
        case Profiles(base, variations, inputs):
            return {"Profiles": _stated(base=base, variations=variations, inputs=inputs)}
        case OpenLoop(time, factors, inputs):
            stated_factors = _unless_default(factors, (1, 1))
            return {"OpenLoop": _stated(time=time, factors=stated_factors, inputs=inputs)}
        case LimitCycle(peak_of, settle, random_phase, inputs):
            cycle = _stated(
                peak_of=peak_of, settle=settle, random_phase=random_phase or None, inputs=inputs
            )
            return {"LimitCycle": cycle}
    # A user's own kind of start is known only by what it says of itself.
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
        hidden=scenario.hidden,
    )


def _layer(layer: EquipmentLayer) -> Json:
    """Return hidden equipment that a rule has made, with each setting as a range."""
    actuators = [
        _stated(
            delay_samples=actuator.span("delay_samples"),
            stiction=actuator.span("stiction"),
            lag=actuator.span("lag"),
            curve=actuator.span("curve"),
            offset=actuator.offsets,
        )
        for actuator in layer.actuators
    ]
    instruments = [
        _stated(
            bias=instrument.bias,
            lag=instrument.span("lag"),
            resolution=instrument.span("resolution"),
            drift=instrument.span("drift"),
        )
        for instrument in layer.instruments
    ]
    return _stated(
        share=layer.share,
        gain_octaves=[layer.common_octaves, layer.own_octaves],
        mirrors_curves=layer.mirrors_curves or None,
        actuators=actuators,
        instruments=instruments,
    )


def _hidden_errors(setup: Setup) -> Json:
    """Return the errors of `worn` or of the design episodes, where the task has them."""
    made_by_rule = setup.hidden[:-1] if setup.scenario.hidden else setup.hidden
    kinds = [
        _stated(share=kind.share, mismatch=kind.mismatch, slowdown=kind.slowdown)
        for kind in setup.design_kinds
    ]
    return _stated(equipment=[_layer(layer) for layer in made_by_rule], kinds=kinds)


def _penalties_sample_time(problem: Problem) -> float | None:
    """Return the sample time that the penalties are stated for, if that differs and matters."""
    if problem.relative_sample_time != 1 and (problem.move_penalty or problem.plant.constraints):
        return problem.sample_time / problem.relative_sample_time
    return None


def describe(setup: Setup) -> Json:
    """Return all that decides the episodes, what agents see of them, and how they are scored."""
    problem = setup.problem
    sensors = problem.sensors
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
        weights=_unless_default(problem.weights, [1] * len(problem.weights)),
        zones=problem.zones,
        prices=problem.prices,
        forecast_errors={entry.name: entry.error for entry in sensors.forecasts if entry.error},
        bounds={name: _bounds(bounds) for name, bounds in setup.bounds.items()},
        tied_setpoints=setup.ties_setpoints or None,
        refine=_unless_default(setup.refine, 1),
        hidden_errors=_hidden_errors(setup),
        penalties_sample_time=_penalties_sample_time(problem),
    )


def _as_hashed(setup: Setup) -> Json:
    """Return the description in the form that is hashed, which is that of its first format.

    Saved files carry fingerprints, which must stay the same exactly when the episodes do. In that
    format an actuator's `lag` was its `decay_time`, so a fixed lag is converted. A lag that is
    drawn from a range has no such equal, and gets a key of its own.
    """
    task = describe(setup)
    task["format"] = 1
    for settings in task["scenario"].get("actuators", {}).values():
        lag = settings.get("lag")
        if not lag or not np.any(lag):
            continue
        if isinstance(lag, float):
            settings["lag"] = decay_time(lag, setup.problem.sample_time)
        else:
            settings["mean_lag"] = settings.pop("lag")
    return task


@functools.lru_cache(maxsize=64)
def fingerprint(setup: Setup, *wrappers: str) -> str:
    """Return a digest of the task's description, and of any wrappers about its environment."""
    text = json.dumps(_as_hashed(setup))
    rounded = json.loads(text, parse_float=lambda number: f"{float(number):.{_DIGITS}g}")
    return digest(json.dumps(rounded, sort_keys=True), *wrappers)
