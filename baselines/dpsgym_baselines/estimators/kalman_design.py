"""The choices that suit the MPCs' Kalman filter to each kind of plant: its noises and its rank."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SettingValues
from dpsgym.analysis.shapes import shape_count
from dpsgym.backends.numba.simulator import DiscreteModel
from dpsgym.discretise.flows import carries_jumps, has_inlet_inputs
from dpsgym.discretise.grids import Grid, grid_change
from dpsgym.discretise.schemes import default_grid, scheme_of
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.fronts import Fronts
from dpsgym_baselines.estimators.unknowns import Unknowns
from dpsgym_baselines.nominal.chaos import is_chaotic
from dpsgym_baselines.nominal.stability import grows
from dpsgym_baselines.settings import Settings, derived

# The ranks, floors and noises in this file are empirical values, and none is derived.
BASE_RANK = 12
# The model's own error counts as noise on each reading, as this fraction of the sensor's range.
NOISE_FLOOR = 4e-4
COARSE_NOISE_FLOOR = 4e-3  # for a delicate plant whose model has fewer cells than its own solver
# An output that no point sensor reads has an error of its own, which varies this much faster than
# the profiles do, since it stands for all that the coarse model gets wrong of that output.
OUTPUT_ERROR_FACTOR = 5


@dataclass(frozen=True, kw_only=True)
class KalmanSettings(Settings):
    """The settings of the Kalman filter.

    Attributes:
        state_noise: the process noise of the profiles, as the standard deviation that it builds up
            in one settling time, in half-ranges. It is 0.03 by default, or 0.002 if the problem
            states a drift. On a chaotic plant, where the filter must not trust its past, it is 0.1.
        parameter_noise: the process noise of the parameters in the same way, in their spreads,
            besides any stated drift. It is 0.5 by default, or 0.05 if there is a drift.
        offset_rate: how fast the average of the filter's corrections forgets, per settling time.
            It forgets faster while the outputs miss their predictions by more than noise explains.
        first_guess: the first profiles, as values at evenly spaced points, by field.
    """

    state_noise: float = derived(0.0)
    parameter_noise: float = derived(0.0)
    offset_rate: float = derived(0.0)
    first_guess: Mapping[str, Sequence[float]] | None = None

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        """Expect little else to vary where the problem states what drifts."""
        if problem.drift:
            defaults = {"state_noise": 0.002, "parameter_noise": 0.05, "offset_rate": 0.1}
        else:
            defaults = {"state_noise": 0.03, "parameter_noise": 0.5, "offset_rate": 0.7}
        if is_chaotic(problem):
            defaults["state_noise"] = 0.1
        return defaults


@dataclass(frozen=True, eq=False)
class KalmanDesign:
    """All that the filter works out before its first reading.

    A root is a matrix N, with the shape (directions, unknowns), whose Nᵀ N is a covariance.

    Attributes:
        rank: the number of directions that the covariance keeps.
        noise_floor: the least noise of any channel, as a fraction of its range.
        channel_noises: each channel's noise with that floor, as a fraction of its range.
        smooth_root: smooth changes of the profiles of about a half-range, for the first estimate.
        noise_root: the process noise of one sample, apart from the drifts.
        drift_root: the random change of the stated drifts in one sample.
        fronts: the precautions for jumps that travel through the plant, if it needs them.
        from_exact_sensors: if the sensors give the whole state exactly, the matrix that takes a
            field's readings to the model's grid.
        operations: the floating-point operations of one update.
    """

    rank: int
    noise_floor: float
    channel_noises: Array
    smooth_root: Array
    noise_root: Array
    drift_root: Array
    fronts: Fronts | None
    from_exact_sensors: Array | None
    operations: float

    @classmethod
    def of(
        cls, problem: Problem, settings: KalmanSettings, model: DiscreteModel, unknowns: Unknowns
    ) -> "KalmanDesign":
        """Design the filter that runs `model` and estimates `unknowns`."""
        plant = problem.plant
        is_coarse = model.grid != default_grid(plant)
        floor = COARSE_NOISE_FLOOR if _is_delicate(problem) and is_coarse else NOISE_FLOOR
        smooth_root = unknowns.smooth_rows([shape_count(plant)] * len(plant.fields))
        noise_root = _process_noise(problem, settings, unknowns)
        drift_root = unknowns.drift_shocks[:, None] * unknowns.unit_rows(unknowns.drifts)
        rank = _rank(problem, unknowns, len(smooth_root))
        return cls(
            rank=rank,
            noise_floor=floor,
            channel_noises=np.hypot(unknowns.channels.noises, floor),
            smooth_root=smooth_root,
            noise_root=noise_root,
            drift_root=drift_root,
            fronts=_fronts(problem, model.grid, unknowns),
            from_exact_sensors=_from_exact_sensors(problem, model.grid),
            operations=_operations(model, unknowns, rank, len(noise_root) + len(drift_root)),
        )


def _has_limiters(problem: Problem) -> bool:
    """Return whether the plant's scheme has switches, which no linearisation describes."""
    return scheme_of(problem.plant).adapts


def _is_delicate(problem: Problem) -> bool:
    """Return whether the plant is unstable and is solved on cells.

    Whatever the filter leaves out then grows, and little of it fades by diffusion.
    """
    return _has_limiters(problem) and grows(problem)


def _rank(problem: Problem, unknowns: Unknowns, smooth_shapes: int) -> int:
    plant = problem.plant
    if _is_delicate(problem):
        rank = 3 * BASE_RANK
    elif carries_jumps(plant) and len(plant.fields) > 4:
        rank = 2 * BASE_RANK  # In a pure flow nothing fades, so many fields need more directions.
    else:
        rank = BASE_RANK
    if plant.periodic:
        rank += smooth_shapes  # The active waves of a periodic domain need not fade.
    channels = unknowns.channels
    return rank + len(problem.drift) + len(channels.biased) + min(channels.remembered, BASE_RANK)


def _process_noise(problem: Problem, settings: KalmanSettings, unknowns: Unknowns) -> Array:
    """Return the root of the noise that drives the profiles, output errors and parameters."""
    plant = problem.plant
    most_shapes = shape_count(plant)
    # A field gets about as many noisy shapes as its sensors can tell apart.
    sensor_counts = np.bincount(
        [field for field, _ in problem.sensors.points], minlength=len(plant.fields)
    )
    fewest_shapes = most_shapes if plant.periodic else 2
    shapes = np.clip(sensor_counts + 1, fewest_shapes, most_shapes).tolist()
    of_state = np.vstack(
        [
            unknowns.smooth_rows(shapes),
            OUTPUT_ERROR_FACTOR * unknowns.unit_rows(unknowns.output_errors),
        ]
    )
    of_parameters = unknowns.unit_rows(unknowns.levels)
    in_a_settling_time = np.vstack(
        [settings.state_noise * of_state, settings.parameter_noise * of_parameters]
    )
    # A random walk's standard deviation grows as the square root of the time.
    return np.sqrt(problem.sample_time / problem.settling_time) * in_a_settling_time


def _fronts(problem: Problem, grid: Grid, unknowns: Unknowns) -> Fronts | None:
    """Return the precautions if the inputs can send in a jump, and its place may be uncertain."""
    if not (carries_jumps(problem.plant) and has_inlet_inputs(problem.plant)):
        return None
    fronts = Fronts(problem, grid, unknowns)
    if problem.drift or _has_limiters(problem) or fronts.has_uncertain_speeds:
        return fronts
    return None


def _from_exact_sensors(problem: Problem, grid: Grid) -> Array | None:
    are_exact = all(instrument.is_exact for instrument in problem.instruments)
    if problem.sensors.is_full and are_exact:
        return grid_change(default_grid(problem.plant), grid)
    return None


def _operations(model: DiscreteModel, unknowns: Unknowns, rank: int, noise_rows: int) -> float:
    """Count one update: the runs of the model, the truncation's eigenvectors, and the products."""
    channels = unknowns.channels
    rows = rank + noise_rows
    width = model.state_size + channels.remembered
    model_runs = (1 + rank + len(unknowns.value_indices)) * model.operations
    eigenvectors = 10 * rows**3
    products = 2 * width * (rows**2 + rank * (rows + rank + 8)) + 2 * rank**2 * channels.count
    return model_runs + eigenvectors + products
