"""Running a plant under a log's inputs, on steps that stay as they are while a fit goes on."""

import contextlib
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.analysis.shapes import shape_count, smooth_shapes
from dpsgym.analysis.steady import NoSteadyState, SteadySolver
from dpsgym.backends.numba.simulator import Simulator
from dpsgym.backends.numba.solver import Solver
from dpsgym.discretise.ill_posed import departures, why_ill_posed
from dpsgym.logs.channels import Channels, Drive
from dpsgym.model import Plant
from dpsgym.tasks.user_profiles import from_points

STEPS_PER_ROW = 4  # the solver's steps in a short gap between two rows
MOST_STEPS_PER_ROW = 32  # on average, so that a burst of close rows does not make the steps tiny
CHUNK = 2**20  # how many numbers of the states are held in memory at a time

# These are for correcting the start to the first readings.
PERTURBATION = 1e-4  # the step of the finite differences, along each smooth change
LEAST_SENSITIVITY = 1e-6  # relative to the reading, below which the start cannot move the reading
SINGULAR_CUTOFF = 1e-2  # relative to the largest, below which a singular value counts as 0

# The first profile of some fields, each as one value or as values at evenly spaced points.
Start = Mapping[str, Sequence[float] | float]


def _step_for(drive: Drive) -> float:
    """Return a time step that is a fraction of the log's shorter gaps (their lower quartile)."""
    gaps = np.diff(drive.times)
    return max(np.quantile(gaps, 0.25) / STEPS_PER_ROW, gaps.mean() / MOST_STEPS_PER_ROW)


def solver_for(
    plant: Plant, drives: Sequence[Drive], nominal: Array, varying: Collection[str] = ()
) -> Solver:
    """Return a solver whose step suits all the logs, and which is stable for all their values.

    `varying` names the parameters that change with time, besides those that the logs give.
    """
    extremes = []
    varying_parameters = set(varying)
    for drive in drives:
        varying_parameters.update(drive.names[len(plant.inputs) :])
        for values in drive.extremes(nominal):
            if reason := why_ill_posed(plant, values):
                raise ValueError(
                    f"In {drive.log.name}, with {', '.join(departures(plant, values))}, {reason}. "
                    "Check the columns' units, or leave out those rows."
                )
            extremes.append(values)
    step = min(_step_for(drive) for drive in drives)
    rounded_step = float(f"{step:.12g}")  # without the rounding errors of the log's times
    return Solver(plant, rounded_step, 1, extremes, sorted(varying_parameters))


def smooth_changes(solver: Solver) -> Array:
    """Return smooth changes of the flat state, with the shape (changes, state size).

    With these rows as S, SᵀS is the covariance of a random smooth change of each field by about
    half its range.
    """
    plant = solver.plant
    nodes = solver.grid.nodes
    count = shape_count(plant)
    changes = np.zeros((plant.state_count, count, len(plant.fields), len(nodes)))
    for index, field in enumerate(plant.fields[: plant.state_count]):
        changes[index, :, index] = field.spread * smooth_shapes(plant, index, nodes)[:count]
    flat = changes.reshape(-1, len(plant.fields) * len(nodes))
    return flat[flat.any(axis=1)]


class LogSimulation:
    """A plant's model that is run under the inputs and parameters of one log.

    The methods take `nominal`, the `Plant.values` to use for whatever the log does not give.

    Attributes:
        channels: the reader of the columns that the model is compared with.
        measured: those columns, with the shape (rows, channels) and NaN where one is missing.
        steps: for each row, the solver's step in which it lies, counted from 1.
        fractions: for each row, the fraction of a step by which it lies before that step's end.
    """

    def __init__(self, solver: Solver, drive: Drive, start: Start | None = None) -> None:
        self.solver = solver
        self.drive = drive
        log = drive.log
        compared = [name for name in log.columns if name not in drive.names]
        self.channels = Channels(solver.pointwise, compared)
        self.simulator = Simulator(solver.model)
        self.measured = np.reshape([log.columns[name] for name in compared], (-1, len(log))).T

        stated_profiles = from_points(solver.plant, solver.grid, start)  # NaN where not stated
        stated_profiles[solver.plant.state_count :] = 0.0  # Measurements follow from the rest.
        self._stated_start = stated_profiles.ravel()
        self._steady = SteadySolver(solver.plant)
        self._smooth_changes = smooth_changes(solver)

        # The rounding keeps a row at the very end of a step from slipping into the next step.
        times_in_steps = np.round(drive.times / solver.sample_time, 6)
        self.steps = np.maximum(np.ceil(times_in_steps), 1).astype(int)
        self.fractions = self.steps - times_in_steps

    def _steady_profiles(self, values: Array) -> Array:
        """Return the steady state under the first inputs, with the shape (fields, nodes).

        If those inputs give none, return the steady state that has the first logged outputs.
        """
        plant = self.solver.plant
        nodes = self.solver.grid.nodes
        columns = self.drive.log.columns
        self._steady.model.nominal = values
        with contextlib.suppress(NoSteadyState):
            return self._steady.for_inputs(values[: len(plant.inputs)]).at(nodes)
        if all(name in columns for name in plant.output_names):
            outputs = [_first_known(columns[name]) for name in plant.output_names]
            with contextlib.suppress(NoSteadyState):
                return self._steady.for_outputs(np.array(outputs)).at(nodes)
        raise NoSteadyState(
            f"The plant has no steady state at the first row of {self.drive.log.name}. "
            "Give start, with each field's first profile."
        )

    def _correction(self, state: Array, changes: Array, values: Array) -> Array:
        """Return the least combination of `changes` that brings a state to the first readings.

        It is one Gauss-Newton step, with each reading scaled by its sensitivity.
        """
        is_read = np.isfinite(self.measured[0])
        perturbed = state + PERTURBATION * np.vstack([0 * state, changes])
        readings = self.channels.read(perturbed, values)[:, is_read]
        predicted = readings[0]
        # The shape is (readings, changes).
        jacobian = (np.ascontiguousarray(readings[1:]) - predicted).T / PERTURBATION

        # No change moves a reading at an end that a boundary condition fixes.
        sensitivities = np.linalg.norm(jacobian, axis=1)
        can_move = sensitivities > LEAST_SENSITIVITY * np.abs(predicted)
        errors = (self.measured[0, is_read] - predicted)[can_move] / sensitivities[can_move]
        scaled_jacobian = jacobian[can_move] / sensitivities[can_move, None]
        weights = np.linalg.lstsq(scaled_jacobian, errors, rcond=SINGULAR_CUTOFF)[0]
        return weights @ changes

    def start(self, nominal: Array) -> Array:
        """Return the flat state at the first row.

        A field whose profile was not stated is at rest, but smoothly changed to fit the first
        readings.
        """
        is_free = np.isnan(self._stated_start)
        if not is_free.any():
            return self._stated_start
        values = self.drive.at(np.zeros(1), nominal)[0]
        state = np.where(is_free, self._steady_profiles(values).ravel(), self._stated_start)
        return state + self._correction(state, self._smooth_changes * is_free, values)

    def values_between(self, first: int, last: int, nominal: Array) -> Array:
        """Return the mean `Plant.values` of each step from the end of `first` to that of `last`."""
        edges = self.solver.sample_time * np.arange(first, last + 1, dtype=float)
        return self.drive.between(edges, nominal)

    def states(self, nominal: Array) -> Iterator[tuple[slice, Array]]:
        """Yield slices of the log's rows, each with its states in the shape (rows, state size).

        A row's state is interpolated between the start and the end of the step in which it lies.
        """
        state = self.start(nominal)
        steps_per_chunk = max(CHUNK // len(state), 1)
        for first in range(0, self.steps[-1], steps_per_chunk):
            last = min(first + steps_per_chunk, self.steps[-1])
            states = self.simulator.follow(state, self.values_between(first, last, nominal))
            state = states[-1]
            rows = slice(*self.steps.searchsorted([first, last], "right"))
            ends = self.steps[rows] - first
            if len(ends):
                backward = self.fractions[rows, None] * (states[ends - 1] - states[ends])
                yield rows, states[ends] + backward

    def predicted(self, nominal: Array) -> Array:
        """Return the model's values for `measured`, with the shape (rows, channels)."""
        chunks = []
        for rows, states in self.states(nominal):
            values = self.drive.at(self.drive.times[rows], nominal)
            chunks.append(self.channels.read(states, values))
        return np.vstack(chunks)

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


def _first_known(column: Array) -> float:
    return column[np.isfinite(column)][0]
