"""The tuning rule of `pid`: the least expected loss on the linear plant, among robust settings.

Everything here is per sample, and scaled by the half-ranges of the inputs and of what is watched.
"""

import functools
from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array, Complexes, Integers
from dpsgym.tasks import Problem
from dpsgym_baselines.feedback import loops
from dpsgym_baselines.feedback.loops import ANGLES, BACK
from dpsgym_baselines.nominal.scales import settling_samples

PEAK_SENSITIVITY = 2.0
ONSET = 0.1  # of its largest value, which a step response is under during the dead time
MODEL_ERROR = 0.15  # the fraction of each setpoint change that feedforward is expected to miss
WANDER = 0.03  # half-ranges in a settling time, by disturbances that nobody has stated
LEAST_MOVE_PENALTY = 1e-3
SETTLING_TIMES = 5  # that the step response is taken over
_WEIGHTS = np.gradient(ANGLES) / np.pi  # from a spectrum to a variance


@dataclass(frozen=True)
class Rule:
    """Gains by input and loop in physical units, times in samples, and the model for dead times."""

    gains: Array
    integral_gains: Array  # for each sample
    derivative_gains: Array
    derivative_filters: Array
    dead_times: Integers
    lead: int
    lead_time: float
    lag_time: float
    disturbance_gains: Array  # from the measured parameters to the inputs
    step_response: Array  # by sample, input or measured parameter, and loop; empty if unstable


def filtered_change(time: Array | float) -> Complexes:
    """A signal's change in a sample, through a filter of that time constant."""
    return (1 - BACK) / (1 + time * (1 - BACK))


def _setpoint_spectrum(problem: Problem, *, is_smooth: bool) -> Array:
    """Of levels about a settling time apart, joined by ramps or by steps."""
    length = 0.75 * settling_samples(problem)
    return (
        length / 3 / (1 + ((ANGLES * length) ** 4 / 6 if is_smooth else (ANGLES * length) ** 2 / 2))
    )


def _feedback(
    seen: Complexes,
    true: Complexes,
    applied: Complexes,
    late: Complexes,
    spectra: tuple[Array, float, float],
    unstable: int,
    is_last: bool,
) -> tuple[Array, Complexes]:
    """One loop's four settings, and its law.

    `seen` is the plant after dead-time compensation. `spectra` are the disturbances', the noise's
    and the move penalty.
    """
    disturbances, noise, penalty = spectra
    unit = 1 / max(np.abs(seen[0]), 1e-300)
    sign = np.sign(seen[0].real)
    signs = [-1.0, 1.0] if unstable else [sign]
    grids = (
        np.outer(signs, unit * np.geomspace(0.03, 60, 34)),
        np.geomspace(0.005, 2, 14),
        [0, 0.5, 1, 2, 4, 8],
        [0.3, 1.5],
    )
    gains, ratios, times, filters = (part.reshape(-1, 1) for part in np.meshgrid(*grids))
    laws = gains * (1 + ratios / (1 - BACK) + times * filtered_change(filters))
    differences = 1 + laws * seen
    commands = laws / differences * late
    left = 1 - commands * true
    peaks = np.maximum(np.abs(left), 1 / np.abs(differences)).max(axis=1)
    peaks += np.where(loops.is_stabilising(differences, unstable, is_last), 0, 1e6)
    moves = penalty * np.abs(commands * applied * (1 - BACK)) ** 2
    losses = (np.abs(left) ** 2 + moves) * disturbances + (np.abs(1 - left) ** 2 + moves) * noise
    is_robust = peaks <= max(PEAK_SENSITIVITY, 1.25 * peaks.min())
    best = np.where(is_robust, losses @ _WEIGHTS, np.inf).argmin()
    settings = np.concatenate(
        [gains[best], (gains * ratios)[best], (gains * times)[best], filters[best]]
    )
    return settings, laws[best]


def _feedforward(
    problem: Problem,
    true: Complexes,
    seen: Complexes,
    laws: Complexes,
    dead_times: Integers,
    moves: Complexes,
) -> tuple[int, float, float]:
    """The lead into the preview, and the times of a lead-lag, for the steady inputs."""
    samples = settling_samples(problem)
    count = len(dead_times)
    leads = np.unique(np.linspace(0, min(problem.sensors.preview, samples), 41).round())
    grids = (
        leads,
        samples * np.linspace(-0.1, 0.5, 25),
        samples * np.array([0, 0.015, 0.03, 0.06, 0.12]),
    )
    lead, lead_time, lag_time = (part.reshape(-1, 1) for part in np.meshgrid(*grids))
    filters = BACK**-lead * (1 + lead_time * filtered_change(lag_time))
    # The commands for a setpoint are `filters` times `forward`, plus what feedback adds anyway.
    closed = np.linalg.inv(np.eye(count) + laws[:, :, None] * seen)
    ahead = BACK[:, None] ** -np.minimum(dead_times, problem.sensors.preview)
    forward = closed @ np.linalg.pinv(true[0].real)
    anyway = closed * (laws * ahead)[:, None]
    moves = (moves * (1 - BACK)[:, None])[:, :, None]
    aims = np.sqrt(BACK)[:, None, None] * np.eye(count)  # a setpoint is held through its sample
    slopes = np.hstack([true @ forward, moves * forward])
    rest = np.hstack([true @ anyway - aims, moves * anyway])
    losses = np.abs(filters) ** 2 * (np.abs(slopes) ** 2).sum(axis=(1, 2))
    losses += 2 * (filters * (slopes * rest.conj()).sum(axis=(1, 2))).real
    best = (
        losses @ (_WEIGHTS * _setpoint_spectrum(problem, is_smooth=bool(problem.preview)))
    ).argmin()
    return int(lead[best, 0]), float(lead_time[best, 0]), float(lag_time[best, 0])


def _disturbance_spectra(problem: Problem, paired: loops.Loops) -> Array:
    """By angle and loop."""
    spectra = MODEL_ERROR**2 * _setpoint_spectrum(problem, is_smooth=bool(problem.drift))[:, None]
    spectra += (WANDER**2 / settling_samples(problem) / np.abs(1 - BACK) ** 2)[:, None]
    for drift in problem.drift:
        column = len(problem.plant.inputs) + paired.parameters.index(drift.name)
        source = drift.shock(problem.sample_time) / (1 - drift.decay(problem.sample_time) * BACK)
        spectra = (
            spectra + np.abs(paired.response[..., column] * source[:, None] / paired.scales) ** 2
        )
    return np.broadcast_to(spectra, (len(ANGLES), len(paired.scales)))


@functools.lru_cache(maxsize=64)
def tuning_rule(problem: Problem, compensates: bool, decouples: bool = False) -> Rule:
    paired = loops.loops_of(problem)
    spreads = problem.plant.input_spreads
    count = len(spreads)
    known = len(spreads) + len(problem.sensors.parameters)
    directions = paired.directions(spreads, decouples)
    applied = loops.actuator_response(problem)
    instruments = [problem.instruments[k] for k in paired.instruments]
    late = np.array([loops.instrument_response(instrument) for instrument in instruments]).T
    plant = paired.response[..., :count]
    dead_times = np.zeros(len(instruments), int)
    seen = plant * late[:, :, None]
    steps = np.empty((0, known, len(instruments)))
    if compensates and paired.settles:
        steps = paired.step_response(settling_samples(problem, SETTLING_TIMES))[:, :known]
        for k, direction in enumerate(directions.T):
            direct = np.abs(steps[1:, :count, k] @ (spreads * direction))
            dead = dead_times[k] = np.argmax(direct >= ONSET * direct.max())
            # The prediction holds the last input, so it lacks the coming moves' early effect.
            early = BACK[:, None] ** np.arange(dead + 1) @ steps[: dead + 1, :count, k]
            seen[:, k] = (plant[:, k] - (1 - BACK)[:, None] * early) * BACK[:, None] ** -dead
    scaling = spreads / paired.scales[:, None]
    seen, true = (part * scaling * applied[:, None] @ directions for part in (seen, plant))
    applied = applied @ (directions**2 / (directions**2).sum(axis=0))  # now by loop
    disturbances = _disturbance_spectra(problem, paired)
    objective = problem.objective
    # The weight of a move against that of an error of a half-range in every output.
    penalties = objective.move_weights / problem.unit_loss
    penalties = np.maximum(penalties, LEAST_MOVE_PENALTY) @ directions**2
    found = []
    laws = []
    closed = true
    rest = seen
    unstable = paired.unstable
    for k, instrument in enumerate(instruments):
        noise = (2 * instrument.noise) ** 2 * (instrument.period or 1)
        spectra = disturbances[:, k], noise, penalties[k]
        responses = rest[:, k, k], closed[:, k, k], applied[:, k], late[:, k]
        settings, law = _feedback(*responses, spectra, unstable, k == len(instruments) - 1)
        unstable = loops.still_unstable(unstable, 1 + law * rest[:, k, k])
        through = law / (1 + law * rest[:, k, k]) * late[:, k]
        closed = closed - closed[:, :, [k]] * through[:, None, None] * closed[:, [k]]
        rest = loops.with_loop_closed(rest, k, law)
        found.append(settings)
        laws.append(law)
    gains, integral_gains, derivative_gains, filters = np.array(found).T
    physical = spreads[:, None] * directions / paired.scales
    steady = paired.response[0].real
    cancelling = spreads[:, None] * np.linalg.pinv(steady[:, :count] * scaling) / paired.scales
    return Rule(
        gains * physical,
        integral_gains * physical,
        derivative_gains * physical,
        filters,
        dead_times,
        *_feedforward(problem, true, seen, np.array(laws).T, dead_times, penalties**0.5 * applied),
        disturbance_gains=-cancelling @ steady[:, count:known],
        step_response=steps,
    )
