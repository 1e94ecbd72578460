"""A `Controller` as C99: its constants, written into the templates of `c/`."""

import copy
import dataclasses
import re
import textwrap
from collections.abc import Sequence

import jinja2
import numpy as np

from dpsgym._support.arrays import Integers
from dpsgym.agents.protocol import Tracks
from dpsgym.deploy import applied_inputs, c_names, clock, oscillation, screening
from dpsgym.deploy.c_laws import Constants, Law, law_of
from dpsgym.deploy.controller import Controller
from dpsgym.deploy.selftest import record_calls
from dpsgym.deploy.supervisor import AVERAGING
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
    supervisor = controller.supervisor
    gauges = controller.gauges
    sensors = problem.sensors
    parts = sensors.parts
    backup = supervisor.backup
    safe_inputs = supervisor.safe_inputs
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
        "TRANSFER": supervisor.transfer_samples,
        "SETTLING_TIME": float(problem.settling_time),
        "MOST_STALLS": clock.MOST_STALLS,
        "STRAY": applied_inputs.STRAY,
        "INPUT_REACH": applied_inputs.INPUT_REACH,
        "INPUT_JUMP": applied_inputs.INPUT_JUMP,
        "HALF_SWINGS": oscillation.HALF_SWINGS,
        "LONGEST_HALF_SWING": settling_samples(problem, oscillation.LONGEST_HALF_SWING),
        "LASTING": oscillation.LASTING,
        "ROUGH_STEPS": screening.ROUGH_STEPS,
        "COARSE_STEPS": screening.COARSE_STEPS,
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
        "MEASURED": len(sensors.measured_outputs),
        "output_gauges": gauges.of_outputs,
        "spans": gauges.spans,
        "swing_sizes": supervisor.swing_sizes,
        "instrument_gauges": gauges.of_instruments,
        "aged_gauges": gauges.of_instruments[problem.aged_instruments],
        "lows": gauges.lows,
        "highs": gauges.highs,
        "jumps": gauges.jumps,
        "is_noisy": gauges.is_noisy,
        "periods": gauges.periods,
        "delays": gauges.delays,
        "waits": gauges.waits,
        "gauge_gains": gauges.gains,
        # The actuators and the fallback.
        "LONGEST_DEAD_TIME": max(actuator.delay_samples for actuator in problem.actuators),
        "actuator_delays": [actuator.delay_samples for actuator in problem.actuators],
        "actuator_gains": [float(actuator.gain) for actuator in problem.actuators],
        "stictions": [float(actuator.stiction) for actuator in problem.actuators],
        "decay_times": [float(actuator.decay_time) for actuator in problem.actuators],
        "rates": [float(actuator.rate) for actuator in problem.actuators],
        "input_bounds": problem.plant.bounds.astype(float),
        "needs": supervisor.needs,
        "HAS_BACKUP": backup is not None,
        "backup_needs": backup.needs if backup else supervisor.needs,
        "IS_STABLE": supervisor.is_plant_stable,
        "FOLLOWS_MODEL": supervisor.follows_model,
        "HAS_SAFE_INPUTS": safe_inputs is not None,
        "safe_inputs": np.zeros(len(problem.actuators)) if safe_inputs is None else safe_inputs,
        "fallback_bounds": supervisor.fallback_bounds,
        "table_shape": supervisor.steady.shape,
        "table_ranges": supervisor.steady.ranges.astype(float),
        "input_table": supervisor.steady.rows,
    }


def templates() -> jinja2.Environment:
    """Return the templates of `c/`, with the filters that write C."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "c"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"literal": _literal, "identifiers": _identifiers, "number": _number}
    return environment


def _law_code(law: Law) -> str:
    return templates().get_template("law.c.jinja").render(law=law, declaration=_declaration)


def c_files(controller: Controller, name: str = c_names.DEFAULT_NAME) -> dict[str, str]:
    """Return the header, the source and the self-test, by their files' names."""
    problem = controller.problem
    law = law_of(controller.agent)
    if problem.is_economic:  # The fallback's pid would need a solver for the best steady state.
        controller = copy.copy(controller)
        controller.supervisor = dataclasses.replace(controller.supervisor, backup=None)
    supervisor = controller.supervisor
    backup = law_of(supervisor.backup.agent) if supervisor.backup else None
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
        "law_code": _law_code(law),
        "backup": backup,
        "backup_code": backup and c_names.as_backup(_law_code(backup), backup.constants),
        "constants": _guard_constants(controller),
        "recorded": {
            "CALLS": len(record),
            "record": record,
            "forecast_lengths": _forecast_lengths(problem),
            "spreads": problem.plant.input_spreads,
        },
    }
    sources = {file: templates().get_template(f"{file}.jinja").render(context) for file in FILES}
    return c_names.under_name(sources, name)
