"""The tuning rule of `pid`: the least expected loss on the linear plant, among robust settings.

The rule has three steps, all in the frequency domain:

1. Find each loop's dead time, and the plant that the loop sees through Smith's predictor.
2. Tune the loops one by one on a grid of PID laws, each with the earlier loops closed.
3. Tune the feedforward of the setpoints on a grid of leads and lead-lags, with all loops closed.

Times are in samples, and signals are in the half-ranges of the inputs and of what is watched.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dpsgym._support.arrays import Array, Complexes, Integers
from dpsgym.nominal.actuators import through_actuators
from dpsgym.nominal.scales import settling_samples
from dpsgym.tasks import Problem
from dpsgym_baselines.feedback import frequency, pi_rule
from dpsgym_baselines.feedback.frequency import ANGLES, DELAY, DIFFERENCE
from dpsgym_baselines.feedback.loops import Loops, loops_of
from dpsgym_baselines.stored_designs import stored_design

PEAK_SENSITIVITY = 2.0
ONSET = 0.1  # the fraction of its largest value that ends a step response's dead time
RESPONSE_LENGTH = 5  # the settling times over which the step response is taken
MODEL_ERROR = 0.15  # the fraction of each setpoint change that feedforward is expected to miss
PROCESS_NOISE = 0.03  # half-ranges in a settling time, from disturbances that nobody has stated
LEAST_MOVE_PENALTY = 1e-3
SLOWER_THAN_PI = 1.05  # the most that its integrated error after a load may be, over that of `pi`

# The grid of PID laws.
GAIN_SIZES = np.geomspace(0.03, 60, 34)  # times the inverse of the loop's steady gain
INTEGRAL_RATIOS = np.geomspace(0.005, 2, 14)  # the sample time over the integral time
DERIVATIVE_TIMES = [0, 0.5, 1, 2, 4, 8]
FILTER_TIMES = [0.3, 1.5]

# The grid of feedforwards, whose times are in settling times.
LEAD_COUNT = 41
LEAD_TIMES = np.linspace(-0.1, 0.5, 25)
LAG_TIMES = np.array([0, 0.015, 0.03, 0.06, 0.12])

_VARIANCE_WEIGHTS = np.gradient(ANGLES) / np.pi  # integrate a spectrum to a variance


@dataclass(frozen=True)
class PIDTuning:
    """The gains of `pid` in physical units, its times in samples, and its predictor's model.

    Attributes:
        directions: the proportions in which each loop moves the inputs, shaped (inputs, loops).
        gains: the proportional gains, with the same shape.
        integral_gains: the gains on the sum of the errors, with the same shape.
        derivative_gains: the gains on the errors' change in a sample, with the same shape.
        derivative_filters: the time constant of each loop's filter on that change.
        dead_times: how far ahead each loop's error is predicted.
        lead: how far ahead in the preview the steady inputs are taken.
        lead_time, lag_time: the times of the lead-lag 1 + lead_time s / (1 + lag_time s) that the
            steady inputs pass through.
        disturbance_gains: the feedforward, with the shape (inputs, measured parameters).
        step_response: the predictor's model, with the shape (samples, inputs + measured parameters,
            loops). It has no samples if there is no predictor.
    """

    directions: Array
    gains: Array
    integral_gains: Array
    derivative_gains: Array
    derivative_filters: Array
    dead_times: Integers
    lead: int
    lead_time: float
    lag_time: float
    disturbance_gains: Array
    step_response: Array


class _LoopResponses(NamedTuple):
    """The frequency responses that the rule works on, each with the angles as its first axis.

    For all the loops, `true` and `seen` have the shape (angles, loops, loops), and the others
    (angles, loops). For one loop, each has the shape (angles,).

    Attributes:
        true: from a loop's command to what is watched.
        seen: from a loop's command to what the law is shown, after any dead-time compensation.
        actuator: from a loop's command to the applied inputs.
        instrument: from what is watched to its reading.
    """

    true: Complexes
    seen: Complexes
    actuator: Complexes
    instrument: Complexes


class _LoopLoss(NamedTuple):
    """What one loop's expected loss is made of."""

    disturbances: Array  # the spectrum of the disturbances of what the loop watches
    noise: float  # the variance of the reading's noise
    move_penalty: float  # the weight of a squared move, against that of a squared error


class _LoopLaw(NamedTuple):
    """One loop's PID law, with its frequency response."""

    gain: float
    integral_gain: float
    derivative_gain: float
    filter_time: float
    response: Complexes


@functools.lru_cache(maxsize=64)
def tuning_rule(problem: Problem, compensates: bool, decouples: bool = False) -> PIDTuning:
    """Tune `pid` for a problem.

    Args:
        problem: the problem, whose plant is linearised at the middle setpoint.
        compensates: whether to use Smith's predictor, if the plant is stable.
        decouples: whether each loop moves all the inputs.
    """
    job = f"the rule of pid, {compensates=}, {decouples=}"
    return stored_design(job, problem, None, lambda: _apply_rule(problem, compensates, decouples))


def _apply_rule(problem: Problem, compensates: bool, decouples: bool) -> PIDTuning:
    loops = loops_of(problem)
    spreads = problem.plant.input_spreads
    inputs = len(spreads)
    known_columns = inputs + len(problem.sensors.parameters)
    directions = loops.directions(spreads, decouples)

    if compensates and loops.is_stable:
        samples = settling_samples(problem, RESPONSE_LENGTH)
        step_response = through_actuators(problem, loops.step_response(samples)[:, :known_columns])
        dead_times = _dead_times(step_response[:, :inputs], spreads, directions)
    else:
        step_response = np.empty((0, known_columns, len(loops.instruments)))
        dead_times = np.zeros(len(loops.instruments), int)
    responses = _responses(problem, loops, directions, step_response[:, :inputs], dead_times)

    # A move is weighed against an error of a half-range in every output.
    input_penalties = problem.objective.move_weights / problem.unit_loss
    move_penalties = np.maximum(input_penalties, LEAST_MOVE_PENALTY) @ directions**2
    laws = _tune_loops(problem, loops, responses, move_penalties)
    lead, lead_time, lag_time = _tune_feedforward(
        problem, responses, laws, dead_times, move_penalties
    )

    to_physical = spreads[:, None] * directions / loops.scales
    actuator_gains = np.array([actuator.gain for actuator in problem.actuators])
    return PIDTuning(
        directions=to_physical,
        gains=np.array([law.gain for law in laws]) * to_physical,
        integral_gains=np.array([law.integral_gain for law in laws]) * to_physical,
        derivative_gains=np.array([law.derivative_gain for law in laws]) * to_physical,
        derivative_filters=np.array([law.filter_time for law in laws]),
        dead_times=dead_times,
        lead=lead,
        lead_time=lead_time,
        lag_time=lag_time,
        disturbance_gains=_disturbance_gains(loops, spreads, known_columns)
        / actuator_gains[:, None],
        step_response=step_response,
    )


# The plant that the loops see.


def _dead_times(step_response: Array, spreads: Array, directions: Array) -> Integers:
    """Return the samples that pass before each loop's own move shows in what it watches."""
    dead_times = np.zeros(directions.shape[1], int)
    for loop, direction in enumerate(directions.T):
        effect = np.abs(step_response[1:, :, loop] @ (spreads * direction))
        dead_times[loop] = np.argmax(effect >= ONSET * effect.max())
    return dead_times


def _responses(
    problem: Problem, loops: Loops, directions: Array, step_response: Array, dead_times: Integers
) -> _LoopResponses:
    """Return the scaled responses of all the loops. An empty step response means no predictor."""
    spreads = problem.plant.input_spreads
    actuators = frequency.position_response(problem)
    instruments = np.array(
        [frequency.instrument_response(problem.instruments[k]) for k in loops.instruments]
    ).T
    # The plant has the actuators' dead times and gains, as the predictor's model has.
    plant = loops.response[..., : len(spreads)] * frequency.transmission(problem)[:, None]
    seen = plant * instruments[:, :, None]
    if len(step_response):
        for loop, dead_time in enumerate(dead_times):
            # The prediction holds the last input, so it lacks the coming moves' early effect.
            delays = DELAY[:, None] ** np.arange(dead_time + 1)
            early_effect = DIFFERENCE[:, None] * (delays @ step_response[: dead_time + 1, :, loop])
            seen[:, loop] = (plant[:, loop] - early_effect) * DELAY[:, None] ** -dead_time

    scaling = spreads / loops.scales[:, None]
    input_shares = directions**2 / (directions**2).sum(axis=0)
    return _LoopResponses(
        true=(plant * scaling * actuators[:, None]) @ directions,
        seen=(seen * scaling * actuators[:, None]) @ directions,
        actuator=actuators @ input_shares,
        instrument=instruments,
    )


def _disturbance_gains(loops: Loops, spreads: Array, known_columns: int) -> Array:
    """Return the gains that cancel the measured parameters' steady effect on what is watched."""
    inputs = len(spreads)
    steady_gains = loops.response[0].real
    scaling = spreads / loops.scales[:, None]
    inverse = spreads[:, None] * np.linalg.pinv(steady_gains[:, :inputs] * scaling) / loops.scales
    return -inverse @ steady_gains[:, inputs:known_columns]


# The signals that are expected.


def _setpoint_spectrum(problem: Problem, *, is_smooth: bool) -> Array:
    """Return the spectrum of levels about a settling time apart, joined by ramps or by steps."""
    length = 0.75 * settling_samples(problem)
    roll_off = (ANGLES * length) ** 4 / 6 if is_smooth else (ANGLES * length) ** 2 / 2
    return length / 3 / (1 + roll_off)


def _disturbance_spectra(problem: Problem, loops: Loops) -> Array:
    """Return the spectra of what disturbs each loop, with the shape (angles, loops).

    They add up what the feedforward misses, a random walk, and each stated drift.
    """
    missed = MODEL_ERROR**2 * _setpoint_spectrum(problem, is_smooth=bool(problem.drift))
    random_walk = PROCESS_NOISE**2 / settling_samples(problem) / np.abs(DIFFERENCE) ** 2
    spectra = (missed + random_walk)[:, None]
    for drift in problem.drift:
        column = len(problem.plant.inputs) + loops.parameters.index(drift.name)
        source = drift.shock(problem.sample_time) / (1 - drift.decay(problem.sample_time) * DELAY)
        effect = loops.response[..., column] * source[:, None] / loops.scales
        spectra = spectra + np.abs(effect) ** 2
    return np.broadcast_to(spectra, (len(ANGLES), len(loops.scales)))


# The searches.


def _combinations(*axes: ArrayLike) -> list[Array]:
    """Return every combination of the axes' values, as one column for each axis."""
    return [values.reshape(-1, 1) for values in np.meshgrid(*axes)]


def _filtered_change(filter_time: Array) -> Complexes:
    """Return the response of a signal's change in a sample, through a first-order filter."""
    return DIFFERENCE / (1 + filter_time * DIFFERENCE)


def _tune_loops(
    problem: Problem, loops: Loops, responses: _LoopResponses, move_penalties: Array
) -> list[_LoopLaw]:
    """Tune each loop in turn, on the plant with the earlier loops closed."""
    disturbances = _disturbance_spectra(problem, loops)
    true = responses.true
    seen = responses.seen
    unstable_poles = loops.unstable_poles
    laws = []
    for loop, index in enumerate(loops.instruments):
        instrument = problem.instruments[index]
        # The noise is stated as a fraction of the range, and a held reading repeats it.
        noise = (2 * instrument.noise) ** 2 * (instrument.period or 1)
        own = _LoopResponses(
            true=true[:, loop, loop],
            seen=seen[:, loop, loop],
            actuator=responses.actuator[:, loop],
            instrument=responses.instrument[:, loop],
        )
        loss = _LoopLoss(disturbances[:, loop], noise, move_penalties[loop])
        is_last_loop = loop == len(loops.instruments) - 1
        law = _tune_loop(problem, own, loss, unstable_poles, is_last_loop)
        laws.append(law)

        return_difference = 1 + law.response * own.seen
        unstable_poles = frequency.poles_left_unstable(unstable_poles, return_difference)
        closed_law = law.response / return_difference
        true = frequency.with_loop_closed(true, loop, closed_law * own.instrument)
        seen = frequency.with_loop_closed(seen, loop, closed_law)
    return laws


def _tune_loop(
    problem: Problem,
    responses: _LoopResponses,
    loss: _LoopLoss,
    unstable_poles: int,
    is_last_loop: bool,
) -> _LoopLaw:
    """Return the robust law on the grid with the least expected loss for one loop.

    With the sensitivity S, and the response M from a disturbance to the moves, the loss is

        ∫ (|S|² + penalty |M|²) disturbances + (|1 - S|² + penalty |M|²) noise.
    """
    seen = responses.seen
    # The sign of an unstable plant's steady gain does not tell which sign will stabilise it.
    signs = [-1.0, 1.0] if unstable_poles else [np.sign(seen[0].real)]
    signed_gains = np.outer(signs, frequency.inverse_steady_gain(seen) * GAIN_SIZES)
    gains, integral_ratios, derivative_times, filter_times = _combinations(
        signed_gains, INTEGRAL_RATIOS, DERIVATIVE_TIMES, FILTER_TIMES
    )
    integral_terms = integral_ratios / DIFFERENCE
    laws = gains * (1 + integral_terms + derivative_times * _filtered_change(filter_times))

    return_differences = 1 + laws * seen
    to_commands = laws / return_differences * responses.instrument
    sensitivities = 1 - to_commands * responses.true

    # Both the true loop and the loop that the law sees must be robust.
    peaks = np.maximum(np.abs(sensitivities), 1 / np.abs(return_differences)).max(axis=1)
    stabilises = frequency.is_stabilising(return_differences, unstable_poles, is_last_loop)
    is_robust = frequency.is_robust(peaks, stabilises, PEAK_SENSITIVITY)
    is_robust = frequency.within_margins(problem, 1 - sensitivities, is_robust)

    # The sensitivity at the lowest angle is in proportion to the integrated error after a load.
    seen_by_pi = responses.true * responses.instrument
    _, integral_gain = pi_rule.tune_loop(problem, seen_by_pi, unstable_poles, is_last_loop)
    slowness = np.abs(sensitivities[:, 0])
    slowness_of_pi = np.abs(DIFFERENCE[0] / (integral_gain * seen_by_pi[0]))
    is_robust &= slowness <= SLOWER_THAN_PI * max(slowness_of_pi, slowness[is_robust].min())

    moves = loss.move_penalty * np.abs(to_commands * responses.actuator * DIFFERENCE) ** 2
    from_disturbances = (np.abs(sensitivities) ** 2 + moves) * loss.disturbances
    from_noise = (np.abs(1 - sensitivities) ** 2 + moves) * loss.noise
    losses = (from_disturbances + from_noise) @ _VARIANCE_WEIGHTS
    best = np.where(is_robust, losses, np.inf).argmin()
    gain = gains[best, 0]
    return _LoopLaw(
        gain=gain,
        integral_gain=gain * integral_ratios[best, 0],
        derivative_gain=gain * derivative_times[best, 0],
        filter_time=filter_times[best, 0],
        response=laws[best],
    )


def _tune_feedforward(
    problem: Problem,
    responses: _LoopResponses,
    laws: list[_LoopLaw],
    dead_times: Integers,
    move_penalties: Array,
) -> tuple[int, float, float]:
    """Return the lead, the lead time and the lag time with the least loss on the setpoints.

    Together they make a filter F on the steady inputs. The errors and the weighted moves that a
    setpoint causes are F × slope + offset, so the part of the loss that depends on F is

        |F|² |slope|² + 2 Re(F × slope × conjugate of offset).
    """
    samples = settling_samples(problem)
    preview = problem.sensors.preview
    whole_leads = np.unique(np.linspace(0, min(preview, samples), LEAD_COUNT).round())
    leads, lead_times, lag_times = _combinations(
        whole_leads, samples * LEAD_TIMES, samples * LAG_TIMES
    )
    filters = DELAY**-leads * (1 + lead_times * _filtered_change(lag_times))

    # The commands for a setpoint are F × `by_feedforward`, plus what feedback adds anyway.
    true = responses.true
    identity = np.eye(len(laws))
    feedback = np.array([law.response for law in laws]).T
    sensitivity = np.linalg.inv(identity + feedback[:, :, None] * responses.seen)
    advance = DELAY[:, None] ** -np.minimum(dead_times, preview)
    by_feedforward = sensitivity @ np.linalg.pinv(true[0].real)
    by_feedback = sensitivity * (feedback * advance)[:, None]

    to_moves = (move_penalties**0.5 * responses.actuator * DIFFERENCE[:, None])[:, :, None]
    # A setpoint is held through its sample, which delays it by half a sample.
    targets = np.sqrt(DELAY)[:, None, None] * identity
    slope = np.hstack([true @ by_feedforward, to_moves * by_feedforward])
    offset = np.hstack([true @ by_feedback - targets, to_moves * by_feedback])
    losses = np.abs(filters) ** 2 * (np.abs(slope) ** 2).sum(axis=(1, 2))
    losses += 2 * (filters * (slope * offset.conj()).sum(axis=(1, 2))).real

    spectrum = _setpoint_spectrum(problem, is_smooth=bool(problem.preview))
    best = (losses @ (_VARIANCE_WEIGHTS * spectrum)).argmin()
    return int(leads[best, 0]), float(lead_times[best, 0]), float(lag_times[best, 0])
