"""Frequency responses of sampled loops, and the tests of stability that the tuning rules use.

A response is an array whose first axis runs over `ANGLES`, for z = exp(i × angle). Where several
laws are compared, each has a row, and the angles are the last axis.
"""

import numpy as np

from dpsgym._support.arrays import Array, Complexes, Mask
from dpsgym.loop_check.trials import swing_errors
from dpsgym.tasks.equipment import Instrument
from dpsgym.tasks.problem import Problem

# The low angles are spaced by ratio, and the others evenly. The first stands for the steady state.
ANGLES = np.concatenate(
    [np.geomspace(1e-6, 0.1, 100, endpoint=False), np.linspace(0.1, np.pi, 300)]
)
DELAY = np.exp(-1j * ANGLES)  # z⁻¹, which is one sample's delay
DIFFERENCE = 1 - DELAY  # 1 - z⁻¹, which is a signal's change in one sample

PEAK_ALLOWANCE = 1.25  # times the smallest peak sensitivity is always acceptable
LEAST_ROOM = 0.33  # between a loop under an error and the edge of stability
UNSTABLE_PEAK = 1e6  # is added to the peak of a law that does not stabilise, to rule the law out


def position_response(problem: Problem) -> Complexes:
    """Return the response of each actuator's lag, with the shape (angles, inputs)."""
    return np.array([_lag_response(actuator.approach) for actuator in problem.actuators], complex).T


def transmission(problem: Problem) -> Complexes:
    """Return the response of each actuator's dead time and gain, shaped (angles, inputs)."""
    responses = [actuator.gain * DELAY**actuator.delay_samples for actuator in problem.actuators]
    return np.array(responses, complex).T


def actuator_response(problem: Problem) -> Complexes:
    """Return the response of each input to its command, with the shape (angles, inputs)."""
    return position_response(problem) * transmission(problem)


def instrument_response(instrument: Instrument) -> Complexes:
    """Return an instrument's lag and delay, averaged over the ages of a held reading."""
    ages = instrument.delay + np.arange(instrument.period or 1)
    return _lag_response(instrument.approach) * np.exp(-1j * np.outer(ANGLES, ages)).mean(axis=1)


def _lag_response(approach: float) -> Complexes:
    return np.asarray(approach / (1 - (1 - approach) * DELAY), complex)


def inverse_steady_gain(response: Complexes) -> float:
    """Return 1 / |G(1)| for one loop's response G, which is the natural unit of the loop's gain."""
    return 1 / max(np.abs(response[0]), 1e-300)


def with_loop_closed(response: Complexes, loop: int, closed_law: Complexes) -> Complexes:
    """Return the response that the other loops see once one loop is closed.

    Args:
        response: the response G, with the shape (angles, loops, loops).
        loop: the index of the loop.
        closed_law: the response from a disturbance of the loop's measurement to its move, with
            the sign reversed. For a law C that sees G directly, it is C / (1 + C G).
    """
    return response - response[:, :, [loop]] * closed_law[:, None, None] * response[:, [loop]]


def _poles_stabilised(return_differences: Complexes) -> Array:
    """Count the unstable poles that each law removes, by Nyquist's criterion on 1 + C G.

    The law C has an integrator, whose pole is first moved from the unit circle to the origin.
    """
    phase = np.unwrap(np.angle(return_differences * DIFFERENCE))
    return np.round((phase[..., -1] - phase[..., 0]) / np.pi)


def poles_left_unstable(unstable_poles: int, return_difference: Complexes) -> int:
    """Return how many poles are still unstable once a loop with this 1 + C G is closed."""
    return unstable_poles - int(_poles_stabilised(return_difference))


def is_stabilising(return_differences: Complexes, unstable_poles: int, is_last_loop: bool) -> Mask:
    """Return whether each law removes the unstable poles.

    If more loops follow, a law need only remove as many as the best of these laws does.
    """
    stabilised = _poles_stabilised(return_differences)
    required = unstable_poles if is_last_loop else min(unstable_poles, stabilised.max())
    return stabilised == required


def is_robust(peaks: Array, stabilises: Mask, peak_limit: float) -> Mask:
    """Return whether each law stabilises, with an acceptable peak sensitivity.

    The limit is relaxed to `PEAK_ALLOWANCE` times the smallest peak, if that is more.
    """
    peaks = peaks + np.where(stabilises, 0, UNSTABLE_PEAK)
    return peaks <= max(peak_limit, PEAK_ALLOWANCE * peaks.min())


def within_margins(problem: Problem, complementary: Complexes, is_robust: Mask) -> Mask:
    """Return which of the robust laws also stay stable under the errors of the loop check.

    With T a law's complementary sensitivity, an error Δ of the plant changes the return difference
    by the factor 1 + (Δ - 1) T. The loop is stable if the real part of that stays positive. If no
    law has that with some room, those that come nearest are returned.
    """
    if not problem.margins:
        return is_robust
    errors = [error.gain * DELAY**error.delay for error in swing_errors(problem, problem.margins)]
    robust = complementary[is_robust]
    rooms = np.full(len(is_robust), -np.inf)
    rooms[is_robust] = np.min([(1 + (error - 1) * robust).real.min(axis=1) for error in errors], 0)
    return rooms >= min(LEAST_ROOM, rooms.max() - LEAST_ROOM / 2)
