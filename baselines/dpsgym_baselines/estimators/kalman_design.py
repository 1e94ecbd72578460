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
from dpsgym.nominal.chaos import is_chaotic
from dpsgym.nominal.stability import grows
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.fronts import Fronts
from dpsgym_baselines.estimators.unknowns import LOAD_UNIT, Unknowns
from dpsgym_baselines.settings import Settings, derived

# The ranks, floors and noises in this file are empirical values, and none is derived.
BASE_RANK = 12
# The model's own error counts as noise on each reading, as this fraction of the sensor's range.
NOISE_FLOOR = 4e-4
COARSE_NOISE_FLOOR = 4e-3  # for a delicate plant whose model has fewer cells than its own solver
# The error of an output that no point sensor reads varies by this many times the profiles' noise,
# in its whole range, since it stands for all that the coarse model gets wrong of that output.
OUTPUT_ERROR_FACTOR = 2.5
STATE_NOISE_SHARE = 0.2  # of the profiles' noise shows in a reading's mean over a settling time
ACTUATOR_DOUBT = 0.12  # at margins of 1
ACTUATOR_CHANGE = 0.1  # of the actuators' prior doubt, is their process noise in a settling time
LOAD_PRIOR = 0.1  # the standard deviation of a load at the start, in the input's half-range


@dataclass(frozen=True, kw_only=True)
class KalmanSettings(Settings):
    """The settings of the Kalman filter.

    Attributes:
        state_noise: the process noise of the profiles, as the standard deviation that it builds up
            in one settling time, in half-ranges. It is 0.03 by default, or 0.002 if the problem
            states a drift. On a chaotic plant, where the filter must not trust its past, it is 0.1.
        parameter_noise: the process noise of the parameters in the same way, in their spreads,
            besides any stated drift. It is 0.5 by default, or up to 0.2 if there is a drift.
        load_noise: the process noise of the load on each input in the same way, in half-ranges. It
            is 0.02 by default, or 0.01 if there is a drift. With 0 no load is estimated.
        actuator_doubt: the standard deviation of each actuator's lateness and excess gain at the
            start, where 1 is the error that margins of 1 allow for. By default it is 0.12 times the
            margins. With 0 they are not estimated.
        offset_rate: about how fast the offset of each reading is learned, per settling time.
        first_guess: the first profiles, as values at evenly spaced points, by field.
    """

    state_noise: float = derived(0.0)
    parameter_noise: float = derived(0.0)
    load_noise: float = derived(0.0)
    actuator_doubt: float = derived(0.0)
    offset_rate: float = derived(0.0)
    first_guess: Mapping[str, Sequence[float]] | None = None

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        """Expect little else to vary where the problem states what drifts, but for its margins."""
        if problem.drift:
            # A drift explains a constant error only in part, so the levels must be lively
            # enough to take that error over within a few settling times.
            defaults = {
                "state_noise": 0.002,
                "parameter_noise": 0.1 + 0.1 * min(problem.margins, 1.0),
                "load_noise": 0.01,
                "offset_rate": 0.3,
            }
        else:
            defaults = {
                "state_noise": 0.03,
                "parameter_noise": 0.5,
                "load_noise": 0.02,
                "offset_rate": 0.7,
            }
        defaults["actuator_doubt"] = ACTUATOR_DOUBT * problem.margins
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
        prior_root: all that is unknown before the first reading, apart from the profiles.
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
    prior_root: Array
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
        channel_noises = np.hypot(unknowns.channels.noises, floor)
        noise_root = _process_noise(problem, settings, unknowns, channel_noises)
        drift_root = unknowns.drift_shocks[:, None] * unknowns.unit_rows(unknowns.drifts)
        rank = _rank(problem, unknowns, len(smooth_root))
        return cls(
            rank=rank,
            noise_floor=floor,
            channel_noises=channel_noises,
            smooth_root=smooth_root,
            prior_root=_prior(settings, unknowns),
            noise_root=noise_root,
            drift_root=drift_root,
            fronts=_fronts(problem, model.grid, unknowns),
            from_exact_sensors=_from_exact_sensors(problem, model.grid, unknowns),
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
    lasting = len(plant.inputs) + len(channels.biased) + len(unknowns.erring_outputs)
    lasting += unknowns.actuator_errors.stop - unknowns.actuator_errors.start
    return rank + lasting + len(problem.drift) + min(channels.remembered, BASE_RANK)


def _prior(settings: KalmanSettings, unknowns: Unknowns) -> Array:
    """Return the root of the loads, levels, biases and actuators' errors at the start."""
    deviations = unknowns.channels.bias_deviations
    of_biases = deviations[:, None] * unknowns.unit_rows(unknowns.biases)
    # A level is uniform within its spread, and so has a standard deviation of 1 / √3.
    of_levels = unknowns.unit_rows(unknowns.levels) / np.sqrt(3)
    load_deviation = LOAD_PRIOR if settings.load_noise else 0.0
    of_loads = load_deviation / LOAD_UNIT * unknowns.unit_rows(unknowns.loads)
    of_actuators = settings.actuator_doubt * unknowns.unit_rows(unknowns.actuator_errors)
    return np.vstack([of_loads, of_levels, of_biases[deviations > 0], of_actuators])


def _offset_noise(
    problem: Problem, settings: KalmanSettings, unknowns: Unknowns, channel_noises: Array
) -> Array:
    """Return the root of what the biases and the outputs' errors change by in a settling time.

    A random walk is learned at a rate of about its own change over the uncertainty of the reading's
    mean, where both are taken over one unit of time.
    """
    channels = unknowns.channels
    readings = problem.settling_time / problem.sample_time / channels.timing.periods
    of_means = np.hypot(
        channel_noises / np.sqrt(readings), STATE_NOISE_SHARE * settings.state_noise
    )
    sizes = settings.offset_rate * of_means
    separate = channels.output_channels[channels.separate_outputs]
    sizes[separate] = np.hypot(sizes[separate], OUTPUT_ERROR_FACTOR * settings.state_noise)
    of_outputs = sizes[channels.output_channels[unknowns.erring_outputs], None]
    of_biases = sizes[channels.biased, None] * unknowns.unit_rows(unknowns.biases)
    return np.vstack(
        [of_outputs * unknowns.unit_rows(unknowns.output_errors), of_biases[channels.may_wander]]
    )


def _process_noise(
    problem: Problem, settings: KalmanSettings, unknowns: Unknowns, channel_noises: Array
) -> Array:
    """Return the root of the noise that drives the profiles, and all that is a random walk."""
    plant = problem.plant
    most_shapes = shape_count(plant)
    # A field gets about as many noisy shapes as its sensors can tell apart.
    sensor_counts = np.bincount(
        [field for field, _ in problem.sensors.points], minlength=len(plant.fields)
    )
    fewest_shapes = most_shapes if plant.periodic else 2
    shapes = np.clip(sensor_counts + 1, fewest_shapes, most_shapes).tolist()
    in_a_settling_time = np.vstack(
        [
            settings.state_noise * unknowns.smooth_rows(shapes),
            settings.load_noise / LOAD_UNIT * unknowns.unit_rows(unknowns.loads),
            settings.parameter_noise * unknowns.unit_rows(unknowns.levels),
            ACTUATOR_CHANGE
            * settings.actuator_doubt
            * unknowns.unit_rows(unknowns.actuator_errors),
            _offset_noise(problem, settings, unknowns, channel_noises),
        ]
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


def _from_exact_sensors(problem: Problem, grid: Grid, unknowns: Unknowns) -> Array | None:
    if not unknowns.channels.show_exact_state:
        return None
    return grid_change(default_grid(problem.plant), grid)


def _operations(model: DiscreteModel, unknowns: Unknowns, rank: int, noise_rows: int) -> float:
    """Count one update: the runs of the model, the truncation's eigenvectors, and the products."""
    channels = unknowns.channels
    rows = rank + noise_rows
    width = model.state_size + channels.remembered
    model_runs = (1 + rank + len(unknowns.value_indices)) * model.operations
    eigenvectors = 10 * rows**3
    products = 2 * width * (rows**2 + rank * (rows + rank + 8)) + 2 * rank**2 * channels.count
    return model_runs + eigenvectors + products
