"""Keeping one copy's episode, step by step, for metrics and pictures."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.episodes.batch import Batch
from dpsgym.backends.numba.episodes.layout import COST, ISM, LOSS, TIME


@dataclass(frozen=True)
class History:
    """A row for the start and for each step, in physical units.

    Attributes:
        inputs, commands: as they were applied, and as the agent asked for them.
        readings: what the outputs' instruments showed; NaN for an output that has none.
        excesses: each constraint's largest along the plant, negative while it holds.
    """

    times: Array
    outputs: Array
    setpoints: Array
    inputs: Array
    isms: Array
    commands: Array
    readings: Array
    excesses: Array
    costs: Array
    losses: Array

    def until(self, step: int) -> "History":
        return History(*(getattr(self, name)[: step + 1] for name in History.__annotations__))


class Recorder:
    """Keeps at most `most` steps, the latest."""

    def __init__(self, batch: Batch, copy: int = 0, most: int | None = None) -> None:
        self.batch = batch
        self.copy = copy
        self._rows = deque[bytes](maxlen=most)
        self._errors = batch.setup.problem.sensors.parts.errors

    def __len__(self) -> int:
        return len(self._rows)

    def _append(self, row: Array) -> None:
        """A reset, or a return to an earlier state, drops what came later."""
        while self._rows and np.frombuffer(self._rows[-1])[TIME] >= row[TIME]:
            self._rows.pop()
        self._rows.append(row.tobytes())

    def record(self) -> None:
        """After each reset and each step."""
        batch = self.batch
        copy = self.copy
        copies = self.batch.copies
        parts = [
            copies.reports[copy],
            copies.actions[copy],
            copies.observations[copy, self._errors],
        ]
        if batch.plant.constraints:
            pointwise = batch.solver.pointwise
            values = copies.values[copy, : -len(batch.plant.outputs)]
            readings = pointwise.readings(batch.profiles(copy), values)
            parts.append(pointwise.parts.excesses(readings).max(axis=-1))
        self._append(np.concatenate(parts))

    def catch_up(self, backlog: Iterable[bytes]) -> None:
        """Take in earlier steps, of which only all the copies' reports were kept."""
        batch = self.batch
        plant = self.batch.plant
        unknown = np.full(self._errors.stop - self._errors.start + len(plant.constraints), np.nan)
        for reports in backlog:
            report = np.frombuffer(reports).reshape(batch.count, -1)[self.copy]
            actions = (report[batch.inputs] - plant.bounds.mean(axis=0)) / plant.input_spreads
            self._append(np.concatenate([report, actions, unknown]))

    def history(self) -> History:
        batch = self.batch
        plant = self.batch.plant
        sensors = self.batch.setup.problem.sensors
        rows = np.frombuffer(bytearray().join(self._rows)).reshape(len(self), -1)
        edges = np.cumsum([batch.inputs.stop, len(plant.inputs), len(sensors.measured_outputs)])
        reports, actions, errors, excesses = np.split(rows, edges, axis=1)
        times = reports[:, TIME]
        setpoints = reports[:, batch.setpoints]
        inputs = reports[:, batch.inputs]
        commands = plant.bounds.mean(axis=0) + plant.input_spreads * np.clip(actions, -1, 1)
        readings = np.full(setpoints.shape, np.nan)
        measured = list(sensors.measured_outputs)
        readings[:, measured] = setpoints[:, measured] - errors * sensors.scales[self._errors]
        return History(
            times=times,
            outputs=reports[:, batch.outputs],
            setpoints=setpoints,
            inputs=inputs,
            isms=reports[:, ISM],
            commands=np.where(times[:, None] > 0, commands, inputs),
            readings=readings,
            excesses=excesses * [constraint.scale for constraint in plant.constraints],
            costs=reports[:, COST],
            losses=reports[:, LOSS],
        )
