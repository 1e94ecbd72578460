"""Running a plant under a log's inputs, on steps that stay as they are while a fit goes on."""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array, Integers, Mask
from dpsgym.backends.numba.simulator import Simulator
from dpsgym.backends.numba.solver import Solver
from dpsgym.logs.channels import Channels, instrument_names
from dpsgym.logs.drive import Drive
from dpsgym.logs.equipment import IDEAL_ACTUATOR, LogEquipment, actuated, lagged
from dpsgym.logs.starting import Start, Starter, StartState

CHUNK = 2**20  # how many numbers of the states are held in memory at a time
FIRST_READING_SHARE = 0.25  # of a column's usual gap, within which a reading is one of the start


class LogModel(NamedTuple):
    """All the numbers that a fit may change.

    Attributes:
        values: the `Plant.values` to use for whatever the log does not give.
    """

    values: Array
    equipment: LogEquipment


class Piece:
    """The model's steps through a part of a log that has no long gap.

    Attributes:
        rows: the part's rows in the log.
        steps: for each of them, the solver's step in which it lies, counted from 1.
        fractions: for each of them, the fraction of a step by which it lies before that step's end.
    """

    def __init__(self, solver: Solver, drive: Drive, rows: slice) -> None:
        self._plant = solver.plant
        self._signals = drive.signals
        self._step_time = solver.sample_time
        self.rows = rows
        self.times = drive.times[rows]
        # The rounding keeps a row at the very end of a step from slipping into the next step.
        times_in_steps = np.round((self.times - self.times[0]) / solver.sample_time, 6)
        self.steps = np.maximum(np.ceil(times_in_steps), 1).astype(int)
        self.fractions = self.steps - times_in_steps
        self._equipped: tuple[LogEquipment | None, dict[int, Array]] = None, {}

    def edges(self, first: int, last: int) -> Array:
        """Return the times at the ends of the steps from `first` to `last`. Step 0 is the start."""
        return self.times[0] + self._step_time * np.arange(first, last + 1, dtype=float)

    def first_values(self, model: LogModel) -> Array:
        """Return the `Plant.values` under which the plant was at rest before the first row."""
        values = model.values.copy()
        for signal in self._signals:
            values[signal.index] = signal.first_from(self.times[0])
        return values

    def values_between(self, first: int, last: int, model: LogModel) -> Array:
        """Return the mean `Plant.values` of each step from the end of `first` to that of `last`.

        Taking the mean lets a held value change in the middle of a step.
        """
        values = np.tile(model.values, (last - first, 1))
        equipped = self._through_equipment(model.equipment)
        for signal in self._signals:
            if signal.index in equipped:
                values[:, signal.index] = equipped[signal.index][first:last]
            else:
                values[:, signal.index] = signal.means_between(
                    self.edges(first, last), self.times[0]
                )
        return values

    def values_at(self, rows: slice, model: LogModel) -> Array:
        """Return `Plant.values` at some of the part's rows, which are counted from its first."""
        times = self.times[rows]
        values = np.tile(model.values, (len(times), 1))
        equipped = self._through_equipment(model.equipment)
        for signal in self._signals:
            if signal.index in equipped:
                values[:, signal.index] = equipped[signal.index][self.steps[rows] - 1]
            else:
                values[:, signal.index] = signal.at(times)
        return values

    def _through_equipment(self, equipment: LogEquipment) -> dict[int, Array]:
        """Return the true value in every step, for each signal that is not as the log has it."""
        known_for, by_index = self._equipped
        if known_for is equipment:
            return by_index
        by_index = {}
        start = self.times[0]
        for signal in self._signals:
            if signal.index >= len(self._plant.inputs):
                # A meter shows the past, so the true value is the one that it shows later.
                meter = equipment.instrument([signal.name])
                if lateness := meter["delay"] + meter["lag"]:
                    edges = self.edges(0, self.steps[-1]) + lateness
                    by_index[signal.index] = signal.means_between(edges, start)
            elif (actuator := equipment.actuator(signal.name)) != IDEAL_ACTUATOR:
                edges = self.edges(0, self.steps[-1]) - actuator["delay"]
                commands = signal.means_between(edges, start)
                bounds = self._plant.inputs[signal.index].range
                resting = signal.first_from(start)
                by_index[signal.index] = actuated(
                    commands, resting, actuator, self._step_time, bounds
                )
        self._equipped = equipment, by_index
        return by_index


class Stretch(NamedTuple):
    """The model's course over some of a piece's steps.

    Attributes:
        states, values: the flat state at the end of each step, and `Plant.values` during it.
        row_states, row_values: the same at each of the log's rows that lies in those steps.
    """

    states: Array
    values: Array
    row_states: Array
    row_values: Array


class LogSimulation:
    """A plant's model that is run under the inputs and parameters of one log.

    Attributes:
        channels: the reader of the columns that the model is compared with.
        instruments: the names that each channel's instrument goes by.
        logged: those columns, with the shape (rows, channels). It has NaN where a reading is
            missing, and where an analyser only shows its last one again.
        measured: the same, with NaN for the readings that are set aside too.
    """

    def __init__(
        self, solver: Solver, drive: Drive, equipment: LogEquipment, start: Start | None = None
    ) -> None:
        self.solver = solver
        self.drive = drive
        log = drive.log
        compared = [name for name in log.columns if name not in drive.names]
        self.channels = Channels(solver.pointwise, compared)
        self.instruments = [instrument_names(solver.plant, name) for name in compared]
        self.simulator = Simulator(solver.model)
        self.pieces = [Piece(solver, drive, rows) for rows in drive.pieces]
        self._starter = Starter(solver, self.channels, start)

        self.logged = np.reshape([log.columns[name] for name in compared], (-1, len(log))).T
        for column, names in zip(self.logged.T, self.instruments, strict=True):
            if equipment.instrument(names)["period"]:
                column[1:][np.diff(column) == 0] = np.nan
        self.measured = self.logged
        self._first_rows = np.array([self._first_readings(piece) for piece in self.pieces])

    def with_readings(self, measured: Array) -> "LogSimulation":
        """Return the same simulation with other readings."""
        other = copy.copy(self)
        other.measured = measured
        return other

    def setting_aside(self, is_outlier: Mask) -> "LogSimulation":
        """Return the same simulation without some readings, in the shape of `logged`."""
        return self.with_readings(np.where(is_outlier, np.nan, self.logged))

    @property
    def outliers(self) -> Mask:
        """Which readings are set aside, in the shape of `logged`."""
        return np.isfinite(self.logged) & np.isnan(self.measured)

    def _first_readings(self, piece: Piece) -> Integers:
        """Return the row of each channel's reading of the start. If it has none, that is row 0.

        The tags of a historian's export are seldom read at the very same time.
        """
        rows = np.full(len(self.channels.names), piece.rows.start)
        for channel, column in enumerate(self.logged[piece.rows].T):
            read = np.flatnonzero(np.isfinite(column))
            if len(read) > 1:
                usual_gap = np.median(np.diff(piece.times[read]))
                if piece.times[read[0]] - piece.times[0] <= FIRST_READING_SHARE * usual_gap:
                    rows[channel] += read[0]
        return rows

    def first_rows(self, channel: int) -> Integers:
        """Return the row whose reading corrects the start, for each piece."""
        return self._first_rows[:, channel]

    def start(self, index: int, model: LogModel) -> StartState:
        """Return the state at the first row of the piece with this index."""
        piece = self.pieces[index]
        readings = self.measured[self._first_rows[index], range(len(self.channels.names))]
        in_piece = self.measured[piece.rows]
        earliest = in_piece[np.isfinite(in_piece).argmax(axis=0), range(len(readings))]
        row = f"row {piece.rows.start}, after a long gap," if index else "the first row"
        where = f"{row} of {self.drive.log.name}"
        return self._starter.at(piece.first_values(model), readings, earliest, index == 0, where)

    def stretches(self, piece: Piece, state: Array, model: LogModel) -> Iterator[Stretch]:
        """Yield the model's course through a piece, from a first state.

        A row's state is interpolated between the start and the end of the step in which it lies.
        """
        steps_per_chunk = max(CHUNK // len(state), 1)
        for first in range(0, piece.steps[-1], steps_per_chunk):
            last = min(first + steps_per_chunk, piece.steps[-1])
            values = piece.values_between(first, last, model)
            states = self.simulator.follow(state, values)
            state = states[-1]
            rows = slice(*piece.steps.searchsorted([first, last], "right"))
            ends = piece.steps[rows] - first
            backward = piece.fractions[rows, None] * (states[ends - 1] - states[ends])
            yield Stretch(states[1:], values, states[ends] + backward, piece.values_at(rows, model))

    def row_states(self, model: LogModel) -> Iterator[tuple[Array, Array]]:
        """Yield the flat states and `Plant.values` at the log's rows, some rows at a time."""
        for index, piece in enumerate(self.pieces):
            for stretch in self.stretches(piece, self.start(index, model).state, model):
                if len(stretch.row_states):
                    yield stretch.row_states, stretch.row_values

    def true_signals(self, model: LogModel) -> Array:
        """Return the outputs and then the channels at each row, without any instrument between."""
        pointwise = self.solver.pointwise
        chunks = []
        for states, values in self.row_states(model):
            outputs = pointwise.outputs(states.reshape(-1, *pointwise.shape), values)
            chunks.append(np.hstack([outputs, self.channels.read(states, values)]))
        return np.vstack(chunks)

    def late_instruments(self, equipment: LogEquipment) -> dict[int, dict[str, float]]:
        """Return the settings of each instrument that has a lag or a delay, by its channel."""
        settings = dict(enumerate(map(equipment.instrument, self.instruments)))
        return {k: own for k, own in settings.items() if own["lag"] or own["delay"]}

    def predicted(self, model: LogModel, doubt: int | None = None) -> Array:
        """Return what the model's instruments show at each row, with the shape (rows, channels).

        Args:
            doubt: the index of one of `StartState.doubts`, which is then added to each start.
        """
        by_piece = []
        for index, piece in enumerate(self.pieces):
            start = self.start(index, model)
            state = start.state if doubt is None else start.state + start.doubts[doubt]
            by_piece.append(self._shown(piece, state, model))
        return np.vstack(by_piece)

    def _shown(self, piece: Piece, state: Array, model: LogModel) -> Array:
        late = self.late_instruments(model.equipment)
        at_rows = []
        at_steps = [self.channels.read(state, piece.first_values(model))] if late else []
        for stretch in self.stretches(piece, state, model):
            if len(stretch.row_states):
                at_rows.append(self.channels.read(stretch.row_states, stretch.row_values))
            if late:
                at_steps.append(self.channels.read(stretch.states, stretch.values))
        shown = np.vstack(at_rows)
        for channel, instrument in late.items():
            true_values = np.concatenate([readings[:, channel] for readings in at_steps])
            sensed = lagged(true_values, instrument["lag"], self.solver.sample_time, true_values[0])
            edges = piece.edges(0, piece.steps[-1])
            shown[:, channel] = np.interp(piece.times - instrument["delay"], edges, sensed)
        return shown

    def by_field(self, states: Array) -> dict[str, Array]:
        """Split flat states into each field's profiles, with the shape (rows, nodes).

        A lumped state has the shape (rows,).
        """
        plant = self.solver.plant
        profiles = states.reshape(-1, *self.solver.pointwise.shape)
        return {
            field.name: profiles[:, index, 0] if field.is_lumped else profiles[:, index]
            for index, field in enumerate(plant.fields[: plant.state_count])
        }
