"""A soft sensor: an extended Kalman filter over a log, with a square root of low rank."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from dpsgym._support import checks, status
from dpsgym._support.arrays import Array
from dpsgym.logs import plots
from dpsgym.logs.channels import Drive, PlantLike, plant_of
from dpsgym.logs.fitting import LeastSquares, parameters_named
from dpsgym.logs.log import Key, Log, key_name
from dpsgym.logs.simulation import LogSimulation, Start, smooth_changes, solver_for
from dpsgym.model.symbols import Quantity

PERTURBATION = 1e-4
FIRST_ERROR = 0.02  # half-ranges by which the start may be off
TUNING_ROWS = 300
# How far the profiles and the parameters may wander from one row to the next, in half-ranges.
STATE_RATES = (1e-4, 5e-4, 2.5e-3, 1.25e-2)
PARAMETER_RATES = (0.0, 2e-3, 1e-2, 5e-2)
# How far the parameters' first guess may be off. A filter that is too unsure can lose its way.
FIRST_DOUBTS = 0.1, 0.5
MOST_NUMBERS = 2**27


class Uncertain(NamedTuple):
    """Estimates, and the standard deviation of each."""

    mean: Array
    std: Array


@dataclass(frozen=True)
class Estimates:
    """What a log shows of a plant at each of its rows, from the readings up to that row.

    Attributes:
        times: from the log's start, in the plant's unit.
        x: the positions along the plant.
        profiles: by field, of shape (rows, positions). A lumped state has one value at each row.
        parameters: those that were unknown, by name.
        outputs: by name, whether they were measured or not.
    """

    times: Array
    x: Array
    profiles: dict[str, Uncertain]
    parameters: dict[str, Uncertain]
    outputs: dict[str, Uncertain]
    time_unit: str

    def plot(self, path: str | Path | None = None) -> Figure:
        """The outputs and the parameters, with their error bars. With a `path` it is saved too."""
        return plots.bands(self.times, self.time_unit, self.outputs | self.parameters, path)


class _Filter:
    """Its vector has the state a step ago, the state now, and the parameters. A row of the log lies
    between those two states."""

    def __init__(
        self, run: LogSimulation, unknown: Sequence[Quantity], nominal: Array, noises: Array
    ) -> None:
        plant = run.solver.plant
        changes = smooth_changes(run.solver)
        self.run = run
        self.nominal = nominal
        self.noises = noises
        self.indices = [plant.value_index(p.name) for p in unknown]
        self.size = changes.shape[1]
        spreads = np.array([p.spread or abs(p.value) / 2 or 1.0 for p in unknown])
        self.bounds = np.reshape([p.bounds for p in unknown], (-1, 2)).T
        self.state_rows = np.hstack([changes, changes, np.zeros((len(changes), len(unknown)))])
        self.parameter_rows = np.pad(np.diag(spreads), [(0, 0), (2 * self.size, 0)])
        by_node = np.sqrt(run.solver.grid.quadrature() / plant.length) / plant.field_spreads
        self.metric = np.concatenate([np.zeros(self.size), by_node.ravel(), 1 / spreads])
        self.rank = min(2 * len(changes), 48) + len(unknown)

    def _values(self, rows: Array, vectors: Array) -> Array:
        """By vector, and then as `rows`."""
        values = np.tile(rows, (len(vectors), 1, 1))
        values[..., self.indices] = vectors[:, None, 2 * self.size :]
        return values

    def _predicted(self, mean: Array, root: Array, first: int, last: int) -> tuple[Array, Array]:
        vectors = mean + PERTURBATION * np.vstack([0 * mean, root])
        steps = self._values(self.run.values_between(first, last, self.nominal), vectors)
        for vector, values in zip(vectors, steps, strict=True):
            states = self.run.simulator.follow(vector[self.size : 2 * self.size], values)
            vector[: 2 * self.size] = states[-2:].ravel()
        return vectors[0], (vectors[1:] - vectors[0]) / PERTURBATION

    def at_row(self, row: int, mean: Array, root: Array) -> tuple[Array, Array]:
        """The flat state and `Plant.values`: of the mean, and of a small step in each direction."""
        vectors = mean + PERTURBATION * np.vstack([0 * mean, root])
        back = self.run.fractions[row]
        states = back * vectors[:, : self.size] + (1 - back) * vectors[:, self.size : 2 * self.size]
        driven = self.run.drive.at(self.run.drive.times[row : row + 1], self.nominal)
        return states, self._values(driven, vectors)[:, 0]

    def rows(
        self, state_rate: float, parameter_rate: float, doubt: float
    ) -> Iterator[tuple[Array, Array, float]]:
        """After each row: the mean, its directions, and how unlikely the row's readings were."""
        run = self.run
        step = 0
        start = run.start(self.nominal)
        gaps = np.diff(run.drive.times, prepend=0.0)
        mean = np.concatenate([start, start, self.nominal[self.indices]])
        root = np.vstack([FIRST_ERROR * self.state_rows, doubt * self.parameter_rows])
        wander = np.vstack([state_rate * self.state_rows, parameter_rate * self.parameter_rows])
        for row, (last, gap) in enumerate(zip(run.steps, gaps / np.median(gaps[1:]), strict=True)):
            stacked = np.vstack([root, np.sqrt(gap) * wander])
            scaled = stacked * self.metric
            root = np.linalg.eigh(scaled @ scaled.T)[1][:, -self.rank :].T @ stacked
            if last > step:
                (mean, root) = self._predicted(mean, root, step, last)
                step = last
            is_read = np.isfinite(run.measured[row])
            readings = (run.channels.read(*self.at_row(row, mean, root)) / self.noises)[:, is_read]
            if not np.isfinite(readings).all():
                raise FloatingPointError(
                    f"the model runs away at the time {run.drive.times[row]:g}"
                )
            seen = (readings[1:] - readings[0]) / PERTURBATION
            surprise = (run.measured[row] / self.noises)[is_read] - readings[0]
            factor = np.linalg.cholesky(np.eye(len(seen)) + seen @ seen.T)
            root = np.linalg.solve(factor, root)
            pull = np.linalg.solve(factor, seen @ surprise)
            mean = mean + pull @ root
            mean[2 * self.size :] = np.clip(mean[2 * self.size :], *self.bounds)
            yield (
                mean,
                root,
                surprise @ surprise - pull @ pull + 2 * np.log(factor.diagonal()).sum(),
            )

    def likeliest_rates(self) -> tuple[float, float, float]:
        """On the first rows. Each is searched in turn."""

        def deviance(rates: tuple[float, float, float]) -> float:
            try:
                return sum(row[2] for row in itertools.islice(self.rows(*rates), TUNING_ROWS))
            except FloatingPointError:
                return np.inf

        first = itertools.product(STATE_RATES, [0.0], FIRST_DOUBTS[:1])
        found = {rates: deviance(rates) for rates in first}
        if self.indices:  # a parameter that moves may have passed for an error of the profiles
            best = min(found, key=found.__getitem__)[0]
            lower = max(best / 5, STATE_RATES[0])
            tried = itertools.product({best, lower}, PARAMETER_RATES[1:], FIRST_DOUBTS[:1])
            found |= {rates: deviance(rates) for rates in tried}
            wider = *min(found, key=found.__getitem__)[:2], FIRST_DOUBTS[1]
            found[wider] = deviance(wider)
        return min(found, key=found.__getitem__)


def _noise_of(values: Array) -> float:
    """From second differences, which a smooth signal hardly has, and from the rounding."""
    known = values[np.isfinite(values)]
    scatter = 1.4826 * np.median(np.abs(np.diff(known, 2))) / np.sqrt(6) if len(known) > 2 else 0.0
    return float(max(scatter, 2e-3 * np.ptp(known), 1e-6 * np.abs(known).max())) or 1e-9


def estimate(
    plant: PlantLike,
    log: Log,
    unknown: Sequence[Key] | Key = (),
    *,
    noise: Mapping[Key, float] | None = None,
    start: Start | None = None,
) -> Estimates:
    """Estimate the whole profiles along a log, and parameters that it does not measure.

    How far the model errs and the parameters wander is chosen by the likelihood of the first 300
    rows. The parameters' first guess is fitted to those rows too.

    Args:
        plant, start: as for `replay`.
        unknown: the names of parameters to estimate. They may change with time.
        noise: standard deviations by column. By default each is judged from its own scatter.
    """
    model = plant_of(plant)
    drive = Drive(model, log)
    nominal = model.values()
    parameters = parameters_named(model, unknown, [log])
    names = [entry.name for entry in parameters]
    run = LogSimulation(solver_for(model, [drive], nominal, names), drive, start)
    if not run.channels.names:
        raise ValueError(f"There is no reading in {log.name} to estimate from. Add one, or replay.")
    if len(log) * run.solver.model.state_size > MOST_NUMBERS:
        most = MOST_NUMBERS // run.solver.model.state_size
        raise ValueError(f"This plant can be estimated over {most:,} rows. Give it log[:{most}].")
    stated = {key_name(key): value for key, value in (noise or {}).items()}
    noises = {name: _noise_of(log.columns[name]) for name in run.channels.names}
    for name, value in checks.by_name("column", stated, noises, "").items():
        noises[name] = checks.positive(f"The noise of {name}", value)
    if parameters:
        # So many rows that each column has a value.
        rows = TUNING_ROWS + max(np.isfinite(values).argmax() for values in log.columns.values())
        first = LogSimulation(run.solver, Drive(model, log[:rows]), start)
        problem = LeastSquares(model, parameters)
        nominal = problem.values(problem.solve([first], noises, problem.first).x)
        run = LogSimulation(solver_for(model, [drive], nominal, names), drive, start)
    kalman = _Filter(run, parameters, nominal, np.array([*noises.values()]))
    pointwise = run.solver.pointwise
    means, deviations = np.empty((2, len(log), kalman.size + len(names) + len(model.outputs)))
    with status.waiting_for("estimating", once=False), np.errstate(all="ignore"):
        try:
            for row, (mean, root, _) in enumerate(kalman.rows(*kalman.likeliest_rates())):
                states, values = kalman.at_row(row, mean, root)
                outputs = pointwise.outputs(states.reshape(-1, *pointwise.shape), values)
                found = np.hstack([states, values[:, kalman.indices], outputs])
                means[row] = found[0]
                deviations[row] = np.linalg.norm(found[1:] - found[0], axis=0) / PERTURBATION
                if row % 100 == 0:
                    status.log.info("estimating, at row %d of %d", row, len(log))
        except FloatingPointError as error:
            raise ValueError(f"In {log.name}, {error}. Check the columns' units.") from None
    fields = [run.by_field(part[:, : kalman.size]) for part in (means, deviations)]
    rest = [*map(Uncertain, means.T[kalman.size :], deviations.T[kalman.size :])]
    return Estimates(
        drive.times,
        run.solver.grid.nodes,
        profiles={name: Uncertain(mean, fields[1][name]) for name, mean in fields[0].items()},
        parameters=dict(zip(names, rest, strict=False)),
        outputs=dict(zip(model.output_names, rest[len(names) :], strict=True)),
        time_unit=model.time_unit,
    )
