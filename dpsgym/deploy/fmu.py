"""An exported controller as an FMI 2.0 unit for co-simulation."""

import platform
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from dpsgym._support import output_files
from dpsgym._support.digests import digest
from dpsgym.deploy.c_source import c_files, templates
from dpsgym.deploy.controller import Controller

# FMI's folder and suffix for the binary of each system, on a 64-bit machine.
_BINARIES = {"linux": ("linux64", "so"), "darwin": ("darwin64", "dylib"), "win32": ("win64", "dll")}


class Variable(NamedTuple):
    """One variable of the unit.

    Attributes:
        kind: "Real", "Integer" or "Boolean".
        member: where C keeps it, within the unit's `call` for an input or its `move` for an output.
        start: an input's first value. An output has None.
    """

    name: str
    kind: str
    member: str
    about: str
    start: float | None = None
    unit: str = ""


def _gauge_units(controller: Controller) -> list[str]:
    """Return the unit of each gauge. An output that no point sensor reads has none."""
    plant = controller.problem.plant
    sensors = controller.problem.sensors
    quantities = [*plant.inputs, *plant.parameters]
    units = [plant.fields[field].unit for field, _ in sensors.points]
    units += [quantities[index].unit for index in sensors.parameters]
    units += [""] * len(sensors.measured_outputs)
    _, first_instruments = np.unique(controller.gauges.of_instruments, return_index=True)
    return [units[instrument] for instrument in first_instruments]


def _variables(controller: Controller) -> list[Variable]:
    problem = controller.problem
    plant = problem.plant
    sensors = problem.sensors
    gauges = controller.gauges
    gauge_units = _gauge_units(controller)
    middles = (gauges.lows + gauges.highs) / 2
    output_units = dict(zip(gauges.names, gauge_units, strict=True))
    variables = [
        Variable("manual", "Boolean", "manual", "whether an operator sets the inputs", False),
        Variable("previewed", "Integer", "previewed", "how many coming setpoints are given", 0),
        Variable("has_ages", "Boolean", "has_ages", "whether the readings' ages are given", False),
        Variable("mode", "Integer", "mode", "0 is manual, 1 automatic and 2 fallback"),
        Variable("alarms", "Integer", "alarms", "how many alarms there are"),
    ]

    def add(name: str, member: str, about: str, start: float | None, unit: str) -> None:
        variables.append(Variable(name, "Real", member, about, start, unit))

    for k, name in enumerate(gauges.names):
        add(f"reading.{name}", f"readings[{k}]", "a reading", middles[k], gauge_units[k])
    for k, name in enumerate(plant.output_names):
        middle = float(np.mean(problem.setpoint_ranges[k]))
        unit = output_units.get(name, "")
        add(f"setpoint.{name}", f"setpoints[{k}]", "a setpoint", middle, unit)
        for n in range(sensors.preview):
            add(f"preview.{name}[{n + 1}]", f"preview[{k}][{n}]", "a coming setpoint", middle, unit)
    for k, quantity in enumerate(plant.inputs):
        name = quantity.name
        add(f"applied.{name}", f"applied[{k}]", "an input as it is", quantity.value, quantity.unit)
        add(f"command.{name}", f"inputs[{k}]", "an input's command", None, quantity.unit)
    for k, name in enumerate(sensors.ages):
        add(f"age.{name}", f"ages[{k}]", "a reading's age", 0.0, plant.time_unit)
    for k, forecast in enumerate(sensors.forecasts):
        name = forecast.name
        about = "how many coming values are given"
        variables.append(
            Variable(f"forecast.{name}", "Integer", f"forecast_samples[{k}]", about, 0)
        )
        for n in range(forecast.samples):
            member = f"forecast[{k}][{n}]"
            add(f"forecast.{name}[{n + 1}]", member, "a coming value", 0.0, output_units[name])
    return variables


def _plain(text: str) -> str:
    """Return a user's text without the signs that XML cannot hold."""
    return "".join(sign if sign.isprintable() else " " for sign in text)


def _description(controller: Controller, name: str, guid: str, variables: list[Variable]) -> bytes:
    """Return modelDescription.xml."""
    problem = controller.problem
    root = Element("fmiModelDescription", fmiVersion="2.0", modelName=name, guid=guid)
    root.set("description", _plain(f"{controller.label} for {problem.name}"))
    root.set("generationTool", "dpsgym")
    simulation = SubElement(root, "CoSimulation", modelIdentifier=name)
    simulation.set("canHandleVariableCommunicationStepSize", "true")
    simulation.set("canNotUseMemoryManagementFunctions", "true")
    SubElement(SubElement(simulation, "SourceFiles"), "File", name="unit.c")
    if units := sorted({_plain(variable.unit) for variable in variables} - {""}):
        SubElement(root, "UnitDefinitions").extend(Element("Unit", name=unit) for unit in units)
    SubElement(root, "DefaultExperiment", startTime="0", stepSize=str(problem.sample_time))

    listed = SubElement(root, "ModelVariables")
    structure = SubElement(root, "ModelStructure")
    outputs = SubElement(structure, "Outputs")
    unknowns = SubElement(structure, "InitialUnknowns")
    for reference, variable in enumerate(variables):
        entry = SubElement(listed, "ScalarVariable", name=_plain(variable.name))
        entry.set("valueReference", str(reference))
        entry.set("description", variable.about)
        entry.set("causality", "output" if variable.start is None else "input")
        entry.set("variability", "discrete")
        value = SubElement(entry, variable.kind)
        if variable.unit:
            value.set("unit", _plain(variable.unit))
        if variable.start is None:
            SubElement(outputs, "Unknown", index=str(reference + 1), dependencies="")
            SubElement(unknowns, "Unknown", index=str(reference + 1))
        else:
            value.set("start", str(variable.start).lower())
    indent(root)
    return bytes(tostring(root, encoding="UTF-8", xml_declaration=True))


def _binary(sources: dict[str, str], name: str) -> dict[str, bytes]:
    """Return the unit's library by its path in the archive, or nothing if there is no compiler."""
    compiler = shutil.which("cc")
    if not compiler or sys.platform not in _BINARIES or platform.architecture()[0] != "64bit":
        return {}
    with tempfile.TemporaryDirectory() as folder:
        for file, code in sources.items():
            Path(folder, file).write_text(code, encoding="utf-8")
        command = [
            compiler,
            "-std=c99",
            "-O2",
            "-shared",
            "-fPIC",
            "unit.c",
            "-lm",
            "-o",
            "library",
        ]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        if done.returncode:
            raise ValueError(f"{compiler} could not build the unit: {done.stderr}")
        system, suffix = _BINARIES[sys.platform]
        return {f"binaries/{system}/{name}.{suffix}": Path(folder, "library").read_bytes()}


def write_fmu(controller: Controller, path: Path) -> None:
    """Write a unit that is named as its file is, with its sources and a binary if it can."""
    name = path.stem
    sources = c_files(controller)
    variables = _variables(controller)
    guid = digest(sources["controller.c"])
    template = templates().get_template("unit.c.jinja")
    sources["unit.c"] = template.render(variables=variables, guid=guid)
    members = {"modelDescription.xml": _description(controller, name, guid, variables)}
    members |= {f"sources/{file}": code.encode() for file, code in sources.items()}
    members |= _binary(sources, name)
    with output_files.replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, content, zipfile.ZIP_DEFLATED)
