"""The tuning rule of `pi`: the most integral action that is robust, for one loop after another."""

import functools
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array, Complexes
from dpsgym.tasks.problem import Problem
from dpsgym_baselines.feedback import frequency
from dpsgym_baselines.feedback.loops import loops_of

PEAK_SENSITIVITY = 1.6

# The grid that is searched for each loop.
GAIN_SIZES = np.geomspace(0.01, 100, 41)  # times the inverse of the loop's steady gain
INTEGRAL_RATIOS = np.geomspace(0.003, 3, 31)  # the sample time over the integral time


class PITuning(NamedTuple):
    """The outcome of the rule. A loop's gains are in the units of the input that it moves most."""

    gains: Array  # K, with the shape (loops,)
    integral_gains: Array  # K / τI, with the shape (loops,)
    directions: Array  # how each loop moves the inputs, with the shape (inputs, loops)


@functools.lru_cache(maxsize=64)
def tuning_rule(problem: Problem, decouples: bool = False) -> PITuning:
    """Tune each loop in turn, on the linear plant with the earlier loops closed."""
    loops = loops_of(problem)
    spreads = problem.plant.input_spreads
    scaled_directions = loops.directions(spreads, decouples)
    main_inputs = np.abs(scaled_directions).argmax(axis=0)
    directions = spreads[:, None] * scaled_directions / spreads[main_inputs]

    # The loops see the actuators, the plant and the instruments in series.
    actuators = frequency.actuator_response(problem)
    instruments = np.array(
        [frequency.instrument_response(problem.instruments[k]) for k in loops.instruments]
    ).T
    from_commands = loops.response[..., : len(spreads)] * actuators[:, None]
    response = (instruments[:, :, None] * from_commands) @ directions

    count = len(loops.instruments)
    gains = np.empty(count)
    integral_gains = np.empty(count)
    unstable_poles = loops.unstable_poles
    for loop in range(count):
        own_response = response[:, loop, loop]
        gains[loop], integral_gains[loop] = tune_loop(
            problem, own_response, unstable_poles, is_last_loop=loop == count - 1
        )
        law = _law(gains[loop], integral_gains[loop])
        return_difference = 1 + law * own_response
        unstable_poles = frequency.poles_left_unstable(unstable_poles, return_difference)
        response = frequency.with_loop_closed(response, loop, law / return_difference)
    return PITuning(gains, integral_gains / problem.sample_time, directions)


def _law(gain: Array | float, integral_gain: Array | float) -> Complexes:
    """Return the frequency response of a PI law, whose integral gain is for one sample."""
    return gain + integral_gain / frequency.DIFFERENCE


def tune_loop(
    problem: Problem, response: Complexes, unstable_poles: int, is_last_loop: bool
) -> tuple[float, float]:
    """Return the gain and the integral gain for one sample, of the robust law with most of that."""
    unit = frequency.inverse_steady_gain(response)
    signed_gains = unit * np.concatenate([GAIN_SIZES, -GAIN_SIZES])
    gain_grid, ratio_grid = np.meshgrid(signed_gains, INTEGRAL_RATIOS)
    gains = gain_grid.ravel()
    integral_gains = (gain_grid * ratio_grid).ravel()

    return_differences = 1 + response * _law(gains[:, None], integral_gains[:, None])
    peaks = 1 / np.abs(return_differences).min(axis=1)
    stabilises = frequency.is_stabilising(return_differences, unstable_poles, is_last_loop)
    is_robust = frequency.is_robust(peaks, stabilises, PEAK_SENSITIVITY)
    is_robust = frequency.within_margins(problem, 1 - 1 / return_differences, is_robust)

    # Of laws with the same integral gain, this prefers the one with the smaller gain.
    tie_break = 2 - 1e-6 * np.abs(gains) / unit
    best = np.argmax(np.where(is_robust, np.abs(integral_gains) * tie_break, 0.0))
    return float(gains[best]), float(integral_gains[best])
