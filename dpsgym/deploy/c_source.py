"""A `Controller` as C99: its constants, written into the templates of `c/`."""

import re
import textwrap
from collections.abc import Sequence

import jinja2
import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import Tracks
from dpsgym.deploy import controller as guards
from dpsgym.deploy import screening
from dpsgym.deploy.c_laws import Constants, law_of
from dpsgym.deploy.controller import Controller
from dpsgym.deploy.driving import call_for
from dpsgym.experiments.seeds import seeds
from dpsgym.tasks.sensors import CLIP
from dpsgym_baselines.nominal.scales import settling_samples

RECORDED = 200  # samples


def _number(value: float) -> str:
    """With just the digits that its type needs. C has no constant for infinity."""
    if isinstance(value, np.floating | float):
        return {"nan": "NAN", "inf": "1e300", "-inf": "-1e300"}.get(str(value), str(value))
    return str(int(value))


def _declaration(name: str, value: object) -> str:
    """An array has a spare 0 at its end, since C has no empty ones."""
    array = np.asarray(value)
    if not array.ndim:
        return f"#define {name} ({_number(array.item())})"
    kind = {"float32": "float", "float64": "double"}.get(array.dtype.name, "int")
    entries = textwrap.indent(
        textwrap.fill(", ".join([*map(_number, array.flat), "0"]), 96), "    "
    )
    return f"static const {kind} {name}[] = {{\n{entries}\n}};"


def _literal(text: str) -> str:
    """With every sign that could end it, or make a trigraph, as an octal escape."""
    return (
        '"'
        + re.sub(rb"[^\w ().,:+-]", lambda sign: b"\\%03o" % sign[0][0], text.encode()).decode()
        + '"'
    )


def _identifiers(names: Sequence[str]) -> list[str]:
    plain = [re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_") for name in names]
    return [
        name if name and plain.count(name) == 1 else f"{name}__{k}" for k, name in enumerate(plain)
    ]


def _guard_constants(controller: Controller) -> Constants:
    problem = controller.problem
    gauges = controller.gauges
    sensors = controller.problem.sensors
    return {
        "ENTRIES": len(sensors.names),
        "FIRST_PARAMETER": sensors.parts.parameters.start,
        "FIRST_SETPOINT": sensors.parts.setpoints.start,
        "FIRST_ERROR": sensors.parts.errors.start,
        "FIRST_INPUT": sensors.parts.inputs.start,
        "FIRST_AGE": sensors.parts.ages.start,
        "FIRST_PREVIEW": sensors.parts.preview.start,
        "FIRST_FORECAST": sensors.parts.forecasts.start,
        "forecast_lengths": np.array([forecast.samples for forecast in sensors.forecasts], int),
        "forecast_entries": np.array([sensors.names.index(f.name) for f in sensors.forecasts], int),
        "CLIP": CLIP,
        "SETTLING": settling_samples(problem),
        "AVERAGING": settling_samples(problem, guards.AVERAGING),
        "TRANSFER": controller.transfer_samples,
        "STRAY": guards.STRAY,
        "TRACKS": isinstance(controller.agent, Tracks),
        **{
            n: getattr(screening, n)
            for n in ("PATIENCE", "CHANCE", "LIVELY", "MOVED", "TREND_RATE")
        },
        "centres": sensors.centres,
        "scales": sensors.scales,
        "measured_outputs": np.array(sensors.measured_outputs, int),
        "instrument_gauges": gauges.of_instruments,
        "aged_gauges": gauges.of_instruments[problem.aged_instruments],
        **{
            n: getattr(gauges, n)
            for n in ("lows", "highs", "jumps", "is_noisy", "periods", "delays", "waits")
        },
        "lags": [float(actuator.lag) for actuator in problem.actuators],
        "rates": [float(actuator.rate) for actuator in problem.actuators],
        "fallback_bounds": controller.fallback_bounds,
        "table_shape": controller.steady.shape,
        "table_ranges": controller.steady.ranges.astype(float),
        "input_table": controller.steady.rows,
    }


def _recorded(controller: Controller) -> Array:
    """A row for each call, as selftest.c reads it. It starts in manual, misses one call, and has
    its first reading missing, out of range and then frozen."""
    env = controller.env
    problem = controller.problem
    rows = []
    names = controller.gauges.names
    obs = env.reset(seed=seeds("tuning", 1)[0])[0]
    faults = dict[int, float]()
    count = min(problem.steps, RECORDED)
    controller.reset()
    for k in range(count):
        call = call_for(controller, obs)
        if names:
            readings = call["readings"]
            first = names[0]
            faults |= {count // 4: np.nan, count // 3: controller.gauges.highs[0] + 1}
            faults |= dict.fromkeys(range(k, k + 12) if k == count // 2 else (), readings[first])
            readings[first] = faults.get(k, readings[first])
        if k != count // 5:
            move = controller.step(k * problem.sample_time, **call, manual=k < 3)
            parts = [
                value
                for key in ("readings", "setpoints", "preview", "forecast", "applied", "ages")
                for value in call[key].values()
            ]
            outcome = [*move.inputs.values(), guards.MODES.index(move.mode), len(move.alarms)]
            rows.append([k * problem.sample_time, k < 3, *np.hstack(parts), *outcome])
        obs, _, *ends, _ = env.step(problem.action([*move.inputs.values()]))
        if any(ends):
            break
    return np.array(rows, float)


def c_files(controller: Controller) -> dict[str, str]:
    problem = controller.problem
    law = law_of(controller.agent)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "c"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"literal": _literal, "identifiers": _identifiers, "number": _number}
    record = _recorded(controller)
    context = {
        "declaration": _declaration,
        "problem": problem,
        "groups": {
            "READING": controller.gauges.names,
            "OUTPUT": problem.plant.output_names,
            "INPUT": problem.plant.input_names,
            "AGE": problem.sensors.ages,
            "FORECAST": [*problem.sensors.forecast_parts],
        },
        "law": law,
        "constants": _guard_constants(controller) | law.constants,
        "recorded": {
            "CALLS": len(record),
            "record": record,
            "forecast_lengths": np.array([f.samples for f in problem.sensors.forecasts], int),
            "spreads": problem.plant.input_spreads,
        },
    }
    names = "controller.h", "controller.c", "selftest.c"
    return {name: templates.get_template(f"{name}.jinja").render(context) for name in names}
