"""A `Controller` as C99: its constants, written into the templates of `c/`."""

import re
import textwrap
from collections.abc import Sequence

import jinja2
import numpy as np

from dpsgym._support.arrays import Integers
from dpsgym.agents.protocol import Tracks
from dpsgym.deploy import screening
from dpsgym.deploy.c_laws import Constants, law_of
from dpsgym.deploy.controller import AVERAGING, STRAY, Controller
from dpsgym.deploy.selftest import record_calls
from dpsgym.nominal.scales import settling_samples
from dpsgym.tasks import Problem
from dpsgym.tasks.sensors import CLIP

FILES = ("controller.h", "controller.c", "selftest.c")
C_TYPES = {"float32": "float", "float64": "double"}  # any other array is written as int
NOT_FINITE = {"nan": "NAN", "inf": "1e300", "-inf": "-1e300"}  # a huge number stands for infinity


def _number(value: float) -> str:
    """Return a number as C, with just the digits that its type needs."""
    if isinstance(value, np.floating | float):
        text = str(value)
        return NOT_FINITE.get(text, text)
    return str(int(value))


def _declaration(name: str, value: object) -> str:
    """Return a macro for a number, or a constant for an array, which is flattened by rows."""
    array = np.asarray(value)
    if array.ndim == 0:
        return f"#define {name} ({_number(array.item())})"
    entries = [_number(entry) for entry in array.flat]
    entries.append("0")  # a spare entry, since C has no empty arrays
    body = textwrap.indent(textwrap.fill(", ".join(entries), 96), "    ")
    c_type = C_TYPES.get(array.dtype.name, "int")
    return f"static const {c_type} {name}[] = {{\n{body}\n}};"


def _literal(text: str) -> str:
    """Return a C string. Every byte that could end it, or make a trigraph, is an octal escape."""
    escaped = re.sub(rb"[^\w ().,:+-]", lambda match: b"\\%03o" % ord(match[0]), text.encode())
    return f'"{escaped.decode()}"'


def _identifiers(names: Sequence[str]) -> list[str]:
    """Return a C identifier for each name. One that is empty or not unique also gets its index."""
    stems = [re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_") for name in names]
    identifiers = []
    for index, stem in enumerate(stems):
        is_usable = stem != "" and stems.count(stem) == 1
        identifiers.append(stem if is_usable else f"{stem}__{index}")
    return identifiers


def _forecast_lengths(problem: Problem) -> Integers:
    return np.array([forecast.samples for forecast in problem.sensors.forecasts], int)


def _guard_constants(controller: Controller) -> Constants:
    """Return the constants of controller.c that are the same for every law."""
    problem = controller.problem
    gauges = controller.gauges
    sensors = problem.sensors
    parts = sensors.parts
    forecast_entries = [sensors.names.index(forecast.name) for forecast in sensors.forecasts]
    return {
        # The layout of an observation.
        "ENTRIES": len(sensors.names),
        "FIRST_PARAMETER": parts.parameters.start,
        "FIRST_SETPOINT": parts.setpoints.start,
        "FIRST_ERROR": parts.errors.start,
        "FIRST_INPUT": parts.inputs.start,
        "FIRST_AGE": parts.ages.start,
        "FIRST_PREVIEW": parts.preview.start,
        "FIRST_FORECAST": parts.forecasts.start,
        "forecast_lengths": _forecast_lengths(problem),
        "forecast_entries": np.array(forecast_entries, int),
        "CLIP": CLIP,
        # The guards' own constants.
        "SETTLING": settling_samples(problem),
        "AVERAGING": settling_samples(problem, AVERAGING),
        "TRANSFER": controller.transfer_samples,
        "STRAY": STRAY,
        "TRACKS": isinstance(controller.agent, Tracks),
        "PATIENCE": screening.PATIENCE,
        "CHANCE": screening.CHANCE,
        "LIVELY": screening.LIVELY,
        "MOVED": screening.MOVED,
        "TREND_RATE": screening.TREND_RATE,
        # The sensors and the gauges.
        "centres": sensors.centres,
        "scales": sensors.scales,
        "measured_outputs": np.array(sensors.measured_outputs, int),
        "instrument_gauges": gauges.of_instruments,
        "aged_gauges": gauges.of_instruments[problem.aged_instruments],
        "lows": gauges.lows,
        "highs": gauges.highs,
        "jumps": gauges.jumps,
        "is_noisy": gauges.is_noisy,
        "periods": gauges.periods,
        "delays": gauges.delays,
        "waits": gauges.waits,
        # The actuators and the fallback.
        "LONGEST_DEAD_TIME": max(actuator.delay_samples for actuator in problem.actuators),
        "actuator_delays": [actuator.delay_samples for actuator in problem.actuators],
        "actuator_gains": [float(actuator.gain) for actuator in problem.actuators],
        "stictions": [float(actuator.stiction) for actuator in problem.actuators],
        "decay_times": [float(actuator.decay_time) for actuator in problem.actuators],
        "rates": [float(actuator.rate) for actuator in problem.actuators],
        "fallback_bounds": controller.fallback_bounds,
        "table_shape": controller.steady.shape,
        "table_ranges": controller.steady.ranges.astype(float),
        "input_table": controller.steady.rows,
    }


def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "c"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"literal": _literal, "identifiers": _identifiers, "number": _number}
    return templates


def c_files(controller: Controller) -> dict[str, str]:
    """Return the source of each of `FILES`, by its name."""
    problem = controller.problem
    law = law_of(controller.agent)
    record = record_calls(controller)
    context = {
        "declaration": _declaration,
        "problem": problem,
        "groups": {
            "READING": controller.gauges.names,
            "OUTPUT": problem.plant.output_names,
            "INPUT": problem.plant.input_names,
            "AGE": problem.sensors.ages,
            "FORECAST": list(problem.sensors.forecast_parts),
        },
        "law": law,
        "constants": _guard_constants(controller) | law.constants,
        "recorded": {
            "CALLS": len(record),
            "record": record,
            "forecast_lengths": _forecast_lengths(problem),
            "spreads": problem.plant.input_spreads,
        },
    }
    templates = _templates()
    return {name: templates.get_template(f"{name}.jinja").render(context) for name in FILES}
