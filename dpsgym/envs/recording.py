"""Keeping one copy's episode, step by step, for metrics and pictures."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.episodes.batch import Batch
from dpsgym.backends.numba.episodes.layout import COST, ISM, LOSS, TIME

# A rendered picture shows at most this many steps, and older ones scroll out of it.
MAX_RENDERED_STEPS = 2000


@dataclass(frozen=True)
class History:
    """An episode in physical units. Each array has a row for the start and one for each step.

    Attributes:
        times: the time of each row.
        outputs, setpoints: the true outputs and their setpoints, with a column for each output.
        inputs, commands: the inputs as they were applied, and as the agent asked for them.
        readings: what the outputs' instruments showed; NaN for an output that has none.
        excesses: each constraint's largest excess along the plant, negative while it holds.
        isms, costs, losses: the `ism`, `cost` and `loss` of each step's `info`.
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
        """Return the history up to and including a step."""
        return History(*(getattr(self, name)[: step + 1] for name in History.__annotations__))


class Recorder:
    """A recorder of one copy of a batch, which keeps the latest `most` steps, or all of them.

    Each step is one row of doubles: the back end's report, the actions, the observed errors of the
    measured outputs, and the constraints' excesses in their scales. `history` takes the rows apart.
    """

    def __init__(self, batch: Batch, copy: int = 0, most: int | None = None) -> None:
        self.batch = batch
        self.copy = copy
        self._rows = deque[bytes](maxlen=most)
        self._errors = batch.setup.problem.sensors.parts.errors  # their place in an observation

    def __len__(self) -> int:
        return len(self._rows)

    def _append(self, row: Array) -> None:
        """Add a row. After a reset or a return to an earlier state, drop the rows from later on."""
        while self._rows and np.frombuffer(self._rows[-1])[TIME] >= row[TIME]:
            self._rows.pop()
        self._rows.append(row.tobytes())

    def record(self) -> None:
        """Add the copy's present state. Call this after each reset and each step."""
        batch = self.batch
        copy = self.copy
        copies = batch.copies
        parts = [
            copies.reports[copy],
            copies.actions[copy],
            copies.observations[copy, self._errors],
        ]
        if batch.plant.constraints:
            pointwise = batch.solver.pointwise
            values = copies.values[copy, : -len(batch.plant.outputs)]  # without the setpoints
            readings = pointwise.readings(batch.profiles(copy), values)
            parts.append(pointwise.parts.excesses(readings).max(axis=-1))
        self._append(np.concatenate(parts))

    def catch_up(self, backlog: Iterable[bytes]) -> None:
        """Add earlier steps, of which only the reports of all the copies were kept.

        Their commands are taken to be the applied inputs, and their readings and excesses are NaN.
        """
        batch = self.batch
        plant = batch.plant
        error_count = self._errors.stop - self._errors.start
        unknown = np.full(error_count + len(plant.constraints), np.nan)
        for reports in backlog:
            report = np.frombuffer(reports).reshape(batch.count, -1)[self.copy]
            actions = (report[batch.inputs] - plant.bounds.mean(axis=0)) / plant.input_spreads
            self._append(np.concatenate([report, actions, unknown]))

    def history(self) -> History:
        """Return the steps that are kept, in physical units."""
        batch = self.batch
        plant = batch.plant
        sensors = batch.setup.problem.sensors
        measured = list(sensors.measured_outputs)

        rows = np.frombuffer(bytearray().join(self._rows)).reshape(len(self), -1)
        report_width = batch.inputs.stop
        edges = np.cumsum([report_width, len(plant.inputs), len(measured)])
        reports, actions, errors, excesses = np.split(rows, edges, axis=1)

        times = reports[:, TIME]
        setpoints = reports[:, batch.setpoints]
        inputs = reports[:, batch.inputs]
        commands = plant.bounds.mean(axis=0) + plant.input_spreads * np.clip(actions, -1, 1)
        readings = np.full(setpoints.shape, np.nan)
        readings[:, measured] = setpoints[:, measured] - errors * sensors.scales[self._errors]
        return History(
            times=times,
            outputs=reports[:, batch.outputs],
            setpoints=setpoints,
            inputs=inputs,
            isms=reports[:, ISM],
            commands=np.where(times[:, None] > 0, commands, inputs),  # The start has no command.
            readings=readings,
            excesses=excesses * [constraint.scale for constraint in plant.constraints],
            costs=reports[:, COST],
            losses=reports[:, LOSS],
        )
