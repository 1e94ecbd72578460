"""Running a plant under a log's inputs, on steps that stay as they are while a fit goes on."""

import contextlib
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.analysis.shapes import shape_count, smooth_shapes
from dpsgym.analysis.steady import NoSteadyState, SteadySolver
from dpsgym.backends.numba.simulator import Simulator
from dpsgym.backends.numba.solver import Solver
from dpsgym.discretise.flaws import departures, flaw_of
from dpsgym.logs.channels import Channels, Drive
from dpsgym.model import Plant
from dpsgym.tasks.starts import from_points

STEPS_A_ROW = 4
MOST_STEPS_A_ROW = 32
CHUNK = 2**20  # numbers of state that are held at a time

Start = Mapping[str, Sequence[float] | float]


def solver_for(
    plant: Plant, drives: Sequence[Drive], nominal: Array, varying: Collection[str] = ()
) -> Solver:
    """Its step is a fraction of the logs' shorter gaps, and it is stable for all their values."""
    steps = []
    sets = []
    for drive in drives:
        gaps = np.diff(drive.times)
        steps.append(max(np.quantile(gaps, 0.25) / STEPS_A_ROW, gaps.mean() / MOST_STEPS_A_ROW))
        for values in drive.extremes(nominal):
            if flaw := flaw_of(plant, values):
                raise ValueError(
                    f"In {drive.log.name}, with {', '.join(departures(plant, values))}, {flaw}. "
                    "Check the columns' units, or leave out those rows."
                )
            sets.append(values)
    logged = {name for drive in drives for name in drive.names[len(plant.inputs) :]}
    return Solver(plant, float(f"{min(steps):.12g}"), 1, sets, sorted({*logged, *varying}))


def smooth_changes(solver: Solver) -> Array:
    """Flat rows, whose products sum to the covariance of a smooth change of about a half-range."""
    plant = solver.plant
    nodes = solver.grid.nodes
    rows = np.zeros((plant.state_count, shape_count(plant), len(plant.fields), len(nodes)))
    for k, field in enumerate(plant.fields[: plant.state_count]):
        rows[k, :, k] = field.spread * smooth_shapes(plant, k, nodes)[: shape_count(plant)]
    flat = rows.reshape(-1, rows[0, 0].size)
    return flat[flat.any(axis=1)]


class Simulation:
    """Of one log. `nominal` is `Plant.values`, for whatever the log does not drive."""

    def __init__(self, solver: Solver, drive: Drive, start: Start | None = None) -> None:
        self.solver = solver
        self.drive = drive
        log = drive.log
        compared = [name for name in log.columns if name not in drive.names]
        self.channels = Channels(solver.pointwise, compared)
        self.simulator = Simulator(solver.model)
        self.measured = np.reshape([log.columns[name] for name in compared], (-1, len(log))).T
        given = from_points(solver.plant, solver.grid, start)
        given[solver.plant.state_count :] = 0.0  # measurements, which follow from the rest
        self._given = given.ravel()
        self._steady = SteadySolver(solver.plant)
        self._changes = smooth_changes(solver)
        # Each row lies this fraction of a step before the end of this step.
        places = np.round(drive.times / solver.sample_time, 6)
        self.steps = np.maximum(np.ceil(places), 1).astype(int)
        self.fractions = self.steps - places

    def _at_rest(self, values: Array) -> Array:
        """Under the first inputs. A plant that they do not settle rests at its first outputs."""
        plant = self.solver.plant
        columns = self.drive.log.columns
        steady = self._steady
        steady.model.nominal = values
        with contextlib.suppress(NoSteadyState):
            return steady.for_inputs(values[: len(plant.inputs)]).at(self.solver.grid.nodes)
        if all(name in columns for name in plant.output_names):
            outputs = [columns[name][np.isfinite(columns[name])][0] for name in plant.output_names]
            with contextlib.suppress(NoSteadyState):
                return steady.for_outputs(np.array(outputs)).at(self.solver.grid.nodes)
        raise NoSteadyState(
            f"The plant has no steady state at the first row of {self.drive.log.name}. "
            "Give start, with each field's first profile."
        )

    def start(self, nominal: Array) -> Array:
        """The given profiles. Others are at rest, but smoothly changed to the first readings."""
        is_free = np.isnan(self._given)
        if not is_free.any():
            return self._given
        values = self.drive.at(np.zeros(1), nominal)[0]
        state = np.where(is_free, self._at_rest(values).ravel(), self._given)
        changes = self._changes * is_free
        is_read = np.isfinite(self.measured[0])
        tried = state + 1e-4 * np.vstack([0 * state, changes])
        first, *others = self.channels.read(tried, values)[:, is_read]
        slopes = (others - first).T / 1e-4
        sizes = np.linalg.norm(slopes, axis=1)
        is_moved = sizes > 1e-6 * np.abs(first)  # which a reading at a held end is not
        missed = (self.measured[0, is_read] - first)[is_moved] / sizes[is_moved]
        return (
            state
            + np.linalg.lstsq(slopes[is_moved] / sizes[is_moved, None], missed, 1e-2)[0] @ changes
        )

    def values_between(self, first: int, last: int, nominal: Array) -> Array:
        return self.drive.between(
            self.solver.sample_time * np.arange(first, last + 1, dtype=float), nominal
        )

    def states(self, nominal: Array) -> Iterator[tuple[slice, Array]]:
        """The flat states at the log's rows, some at a time."""
        state = self.start(nominal)
        size = max(CHUNK // len(state), 1)
        for first in range(0, self.steps[-1], size):
            last = min(first + size, self.steps[-1])
            states = self.simulator.follow(state, self.values_between(first, last, nominal))
            rows = slice(*self.steps.searchsorted([first, last], "right"))
            after = self.steps[rows] - first
            state = states[-1]
            if len(after):
                back = self.fractions[rows, None] * (states[after - 1] - states[after])
                yield rows, states[after] + back

    def predicted(self, nominal: Array) -> Array:
        """By row and channel."""
        return np.vstack(
            [
                self.channels.read(states, self.drive.at(self.drive.times[rows], nominal))
                for rows, states in self.states(nominal)
            ]
        )

    def by_field(self, states: Array) -> dict[str, Array]:
        """From flat states by row. A lumped state has one value at each."""
        plant = self.solver.plant
        profiles = states.reshape(-1, *self.solver.pointwise.shape)
        return {
            field.name: profiles[:, k, 0] if field.is_lumped else profiles[:, k]
            for k, field in enumerate(plant.fields[: plant.state_count])
        }
