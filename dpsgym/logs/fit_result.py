"""The outcome of a fit: its report, and the declaration with the fitted values."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dpsgym._support import files
from dpsgym._support.arrays import Interval
from dpsgym.logs import plots
from dpsgym.logs.equipment import LogEquipment
from dpsgym.logs.replay import Replay
from dpsgym.model import Plant
from dpsgym.reports import formats
from dpsgym.tasks import Benchmark
from dpsgym.tasks.declaration import source_of

WIDEST_SPREAD = 0.9  # the share of the way to 0 that the spread of a signed parameter may reach
SAMPLE_TOLERANCE = 0.1  # of a sample. A fitted delay this near to whole samples is made whole.


@dataclass(frozen=True)
class Fit:
    """The parameters that `fit` found, and how well they fit. Printing it gives a report.

    Attributes:
        values, intervals: by parameter. The intervals are 95 % ones.
        confounded: groups of parameters that the logs cannot tell apart. A group of one is a
            parameter that has no effect.
        on_bounds: the parameters that ended on a bound.
        rms: the error of each compared column, over all the logs.
        held_out: for each log, those errors when it is left out of the fit. With over five logs, a
            fifth of them is left out at a time. It is empty if there is one log.
        replays: one for each log, with the fitted values.
        plant: with the fitted values, and each interval as its parameter's `spread`.
        benchmark: the benchmark with the fitted plant and equipment, if a benchmark was given. Its
            name starts with "Fitted".
        is_only_noise: whether the readings vary by little more than their noise, so that they
            cannot show the model to be right. The intervals are then open.
    """

    values: dict[str, float]
    intervals: dict[str, Interval]
    confounded: list[list[str]]
    on_bounds: list[str]
    has_converged: bool
    rms: dict[str, float]
    held_out: list[dict[str, float]]
    replays: list[Replay]
    plant: Plant
    benchmark: Benchmark | None
    is_only_noise: bool = False

    @property
    def outliers(self) -> dict[str, int]:
        """How many readings of each column were set aside. Each of the `replays` has their rows."""
        return {
            name: sum(len(replay.outliers.get(name, ())) for replay in self.replays)
            for name in self.rms
        }

    @property
    def notes(self) -> list[str]:
        """The reasons to doubt the fit, each as a sentence or two."""
        notes = []
        for group in self.confounded:
            if len(group) > 1:
                names = " and ".join(group)
                notes.append(
                    f"The logs cannot tell {names} apart. Fix one, or add a log that does."
                )
            else:
                notes.append(f"{group[0]} has no effect on these logs.")
        for name in self.on_bounds:
            notes.append(
                f"{name} ended on its bound. Check the model, or give the parameter wider bounds."
            )
        if self.is_only_noise:
            notes.append(
                "The readings vary by little more than their noise, so the fit has no intervals. "
                "Add a log in which an input moves."
            )
        if self.benchmark is None and any("." in name for name in self.values):
            notes.append("A bare plant holds no equipment. To keep that too, fit a Benchmark.")
        if not self.has_converged:
            notes.append("It has not converged. Start it nearer.")
        return notes

    def _parameter_table(self) -> list[list[str]]:
        table = [["Parameter", "Value", "95 % interval"]]
        for name, value in self.values.items():
            low, high = self.intervals[name]
            table.append([name, f"{value:.5g}", f"{low:.5g} to {high:.5g}"])
        return table

    def _error_table(self) -> list[list[str]]:
        table = [["Log", "Column", "RMS error", "Held out", "Outliers set aside"]]
        for index, replay in enumerate(self.replays):
            for name, rms in replay.rms.items():
                held_out = f"{self.held_out[index][name]:.3g}" if self.held_out else ""
                outliers = str(len(replay.outliers[name]) or "")
                table.append([replay.log.name, name, f"{rms:.3g}", held_out, outliers])
        return table

    def __str__(self) -> str:
        tables = [self._parameter_table(), self._error_table()]
        texts = [formats.aligned(formats.without_empty_columns(table)) for table in tables]
        return "\n\n".join([*texts, *self.notes])

    def plot(self, path: str | Path | None = None) -> Figure:
        """Plot each log, the fitted model and the residuals. With a `path` it is saved too."""
        return plots.comparison(self.replays, path)

    def save(self, path: str | Path) -> str:
        """Write the fitted declaration as a Python file, and return the name that commands take."""
        if Path(path).suffix != ".py":
            raise ValueError(f"A fit is saved as Python, so give {path} the ending .py.")
        files.write_generated({Path(path): source_of(self.benchmark or self.plant)}, "#")
        variable = "benchmark" if self.benchmark else "plant"
        return f"{path}:{variable}"


def fitted_plant(plant: Plant, values: dict[str, float], margins: dict[str, float]) -> Plant:
    """Return the plant with the fitted values, and with their intervals' margins as spreads.

    A parameter that the logs leave open keeps its spread. One that is bounded by its sign alone
    gets no spread that would let it change its sign.
    """
    spreads = {}
    for declared in plant.parameters:
        name = declared.name
        if name not in margins:
            continue
        margin = margins[name]
        spread = margin if np.isfinite(margin) else declared.spread
        if not declared.stated_bounds and np.isfinite(declared.bounds).any():
            spread = min(spread, WIDEST_SPREAD * abs(values[name]))
        spreads[name] = spread
    return plant.with_parameters({name: values[name] for name in spreads}).with_spreads(spreads)


def fitted_benchmark(
    declaration: Plant | Benchmark,
    plant: Plant,
    equipment: LogEquipment,
    margins: Mapping[str, float],
) -> Benchmark | None:
    """Return the benchmark with the fitted plant and equipment, or None if a bare plant was fitted.

    It gets a new name, so that it takes no preset, policy or result of the original.
    """
    if not isinstance(declaration, Benchmark):
        return None
    equipment = _with_whole_delays(equipment, plant, margins, declaration.sample_time)
    declared = LogEquipment.of(declaration, None, None)
    operate = dict(declaration.operate)
    # The fit has shown that the keywords' equipment is real, unless they only removed some.
    for part in ("actuators", "instruments"):
        if getattr(equipment, part) and getattr(equipment, part) != getattr(declared, part):
            operate[part] = getattr(equipment, part)
    name = f"Fitted{declaration.name.removeprefix('Fitted')}"
    return dataclasses.replace(declaration, name=name, plant=plant, operate=operate)


def _with_whole_delays(
    equipment: LogEquipment, plant: Plant, margins: Mapping[str, float], sample_time: float
) -> LogEquipment:
    """Round each fitted delay that may be whole samples, since an episode would round it up."""
    for name, margin in margins.items():
        owner, _, key = name.rpartition(".")
        if owner and key == "delay":
            is_actuator = owner in plant.input_names
            settings = equipment.actuator(owner) if is_actuator else equipment.instrument([owner])
            whole = sample_time * round(settings[key] / sample_time)
            if abs(settings[key] - whole) <= max(margin, SAMPLE_TOLERANCE * sample_time):
                equipment = equipment.with_setting(is_actuator, owner, key, whole)
    return equipment
