"""The off-line half of `moc-adp`: a few-node model, and value iteration on it."""

import dataclasses
import math
import time
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dpsgym import files
from dpsgym.analysis.steady import SteadySolver
from dpsgym.arrays import Array
from dpsgym.digests import digest
from dpsgym.scenarios import Problem
from dpsgym.solvers.characteristics import characteristics
from dpsgym.solvers.grids import Grid
from dpsgym.solvers.native.lanes import pad
from dpsgym.solvers.solver import Runner, fastest_rate
from dpsgym_baselines.predictive.cbmpc import leading_speed
from dpsgym_baselines.predictive.mpc import make_predictor
from dpsgym_baselines.shared.nominal import output_spreads

FORMAT = 1
DIRECTIONS = 9
TABLE_SIZE = 97
VISITS = 1200  # in each of two rounds
# The inputs that are tried, as shares of the way from the steady one to a bound.
SHARES = np.array([-1, -0.55, -0.25, -0.08, -0.02, 0, 0.02, 0.08, 0.25, 0.55, 1])
_PAIRS = np.triu_indices(DIRECTIONS)


def model_name(problem: Problem, points: int, approximation: str, lookahead: int) -> str:
    """It tells a plant with changed parameters from the one that a file was fitted to."""
    facts = problem.plant.values().tolist(), problem.setpoint_ranges, problem.settling_time
    return f"{problem.name}-{points}-{approximation}-{lookahead}-{digest(repr(facts))[:6]}"


class CrossingModel:
    """The plant at the nodes where its families of characteristics cross.

    A step carries the output's family over one cell. Along it the other families' values are
    either "frozen" at the step's start or "interpolated" between its ends.
    """

    def __init__(self, problem: Problem, points: int, approximation: str, lookahead: int) -> None:
        plant = self.plant = problem.plant
        self.name = model_name(problem, points, approximation, lookahead)
        self.problem, self.grid = problem, Grid(plant.length, points)
        self.step = plant.length / points / leading_speed(plant)
        substeps = max(1, math.ceil(self.step * fastest_rate(plant, plant.values())))
        corrected = approximation == "interpolated"
        self.stepper = characteristics(plant, self.grid, self.step, substeps, corrected=corrected)
        self.predictor, self.stage_time = (
            make_predictor(problem, self.stepper, [lookahead]),
            lookahead * self.step,
        )
        self.entries = np.flatnonzero(pad(np.ones((len(plant.fields), points + 1))))
        self._bounds = np.where(SHARES < 0, *plant.bounds[:, 0])

    def look_ahead(
        self, state: Array, values: Array, steady: Array, tried: Any = slice(None)
    ) -> tuple[Array, ...]:
        """For each input tried: the input, the stage's cost, and the state and output after it."""
        inputs = (steady[0] + np.abs(SHARES) * (self._bounds - steady[0]))[tried]
        start, finals = (
            np.zeros(self.stepper.state_size),
            np.empty((len(inputs), self.stepper.state_size)),
        )
        start[self.entries] = state
        outputs = self.predictor.predict(start, values, inputs[:, None, None], finals)[..., 0]
        return (
            inputs,
            self.step * ((outputs - steady[1]) ** 2).sum(axis=1),
            finals[:, self.entries],
            outputs[:, -1],
        )

    def steady_table(self) -> tuple[Array, Array]:
        """Rising true outputs; and for each the input, this model's output, and both's states."""
        (low,), (high,) = self.plant.bounds
        solver, runner, rows = SteadySolver(self.plant, 15), Runner(self.stepper), []
        for u in (np.geomspace if low > 0 else np.linspace)(high, low, TABLE_SIZE):
            true = solver.for_inputs(np.array([u]))
            exact = true.at(self.grid.nodes)
            state = pad(exact)
            runner.hold(
                state, self.plant.values([u]), round(5 * self.problem.settling_time / self.step)
            )
            rows.append(
                [*true.outputs, u, runner.trace[-1, 0], *state.flat[self.entries], *exact.flat]
            )
        table = np.array(sorted(rows))
        return table[:, 0].copy(), table[:, 1:].copy()


@dataclass(frozen=True, eq=False)
class CostToGo:
    """V = Σ m cᵀ W c, where c is a few directions of the distance from the setpoint's steady
    state, and m runs over 1, the setpoint, its square, and the first two of c."""

    outputs: Array
    table: Array
    directions: Array
    weights: Array
    seconds: float
    fitted_for: str  # the model's name

    def steady(self, setpoint: float) -> tuple[Array, Array, Array, float]:
        """(input, reduced output), the reduced and the true state, and the scaled setpoint."""
        position = float(np.interp(setpoint, self.outputs, np.arange(len(self.outputs))))
        below = min(int(position), len(self.outputs) - 2)
        row = self.table[below] + (position - below) * (self.table[below + 1] - self.table[below])
        middle = 1 + len(row) // 2
        return row[:2], row[2:middle], row[middle:], 2 * position / (len(self.outputs) - 1) - 1

    def parts(self, distances: Array, level: Any) -> tuple[Array, Array]:
        c = distances @ self.directions
        factors = np.empty((*c.shape[:-1], 5))
        factors[..., 0], factors[..., 1], factors[..., 2], factors[..., 3:] = (
            1,
            level,
            level**2,
            c[..., :2],
        )
        return c[..., _PAIRS[0]] * c[..., _PAIRS[1]], factors

    def features(self, distances: Array, levels: Array) -> Array:
        products, factors = self.parts(distances, levels)
        return (products[:, :, None] * factors[:, None]).reshape(len(products), -1)

    def __call__(self, distances: Array, level: Any) -> Array:
        products, factors = self.parts(distances, level)
        return np.maximum(((products @ self.weights) * factors).sum(axis=-1), 0)

    def save(self, path: Path) -> None:
        arrays: Any = {"format": FORMAT, **dataclasses.asdict(self)}
        with files.replacing(path) as draft, draft.open("wb") as file:
            np.savez_compressed(file, **arrays)

    @classmethod
    def load(cls, path: str | Path) -> "CostToGo":
        try:
            with np.load(path, allow_pickle=False) as archive:
                arrays = dict(archive)
            version, seconds = int(arrays.pop("format")), float(arrays.pop("seconds"))
            loaded = cls(fitted_for=str(arrays.pop("fitted_for")), seconds=seconds, **arrays)
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"{path} is not a cost-to-go ({error}). `dpsgym value-iteration` writes one."
            ) from error
        files.check_format(str(path), {"format": version}, FORMAT)
        return loaded


def _visit(model: CrossingModel, value: CostToGo, seed: int) -> list[tuple[Any, ...]]:
    """States met between random setpoints, under noisy P control or, once there is one, under V."""
    generator, values, visits = np.random.default_rng(seed), model.plant.values(), []
    (low, high), spread = model.problem.setpoint_ranges[0], output_spreads(model.problem)[0]
    stay = math.ceil(0.6 * model.problem.settling_time / model.stage_time)
    rising, state = np.sign(value.table[-1, 0] - value.table[0, 0]), value.steady(low)[1]
    output = low
    for visit in range(VISITS):
        if visit % stay == 0:
            setpoint, gain = generator.uniform(low, high), generator.uniform(0, 3)
            steady, reference, _, level = value.steady(setpoint)
        _, stages, finals, outputs = model.look_ahead(state, values, steady)
        visits.append((state - reference, level, stages, finals - reference))
        if value.weights.any():
            choice = (stages + value(finals - reference, level)).argmin()
        else:
            choice = np.abs(SHARES - rising * gain * (steady[1] - output) / spread).argmin()
        if generator.random() < 0.3:
            choice = np.clip(choice + generator.integers(-4, 5), 0, len(SHARES) - 1)
        state, output = finals[choice], outputs[choice]
    return visits


def value_iteration(model: CrossingModel) -> CostToGo:
    """Visit states, then repeat V(z) ← min over u of [stage + V(next z)] by least squares."""
    started, plant = time.perf_counter(), model.plant
    value = CostToGo(*model.steady_table(), np.empty(0), np.zeros(0), 0.0, model.name)
    scales = np.repeat([1 / field.spread for field in plant.fields], model.grid.intervals + 1)
    visits: list[tuple[Any, ...]] = []
    for seed in range(2):
        visits += _visit(model, value, seed)
        distances, levels, stages, finals = map(np.array, zip(*visits, strict=True))
        scaled = distances * scales
        lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
        # Near states count as much as far ones, since they decide how the loop settles.
        lengths += 0.3 * np.median(lengths)
        directions = np.linalg.svd(scaled / lengths, full_matrices=False)[2]
        directions = np.pad(directions, [(0, DIRECTIONS), (0, 0)])[:DIRECTIONS].T * scales[:, None]
        weights = np.zeros((len(_PAIRS[0]), 5))
        value = dataclasses.replace(value, directions=directions, weights=weights)
        features = value.features(distances, levels) / lengths**2
        normal = features.T @ features
        fit = np.linalg.solve(normal + np.diag(1e-6 * np.diag(normal) + 1e-12), features.T)
        products, factors = value.parts(finals, levels[:, None])
        for _ in range(math.ceil(model.problem.settling_time / model.stage_time)):
            after = np.maximum(((products @ weights) * factors).sum(axis=-1), 0)
            weights[:] = (fit @ ((stages + after).min(axis=1) / lengths[:, 0] ** 2)).reshape(
                weights.shape
            )
    return dataclasses.replace(value, seconds=time.perf_counter() - started)
