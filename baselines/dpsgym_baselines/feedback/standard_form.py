"""A PID's gains as an engineer states them: Kp (e + ∫e dt / Ti + Td de/dt)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array
from dpsgym.tasks import Problem
from dpsgym_baselines.feedback.loops import loops_of
from dpsgym_baselines.feedback.pid_rule import PIDTuning


class _StandardForm(NamedTuple):
    input: str
    Kp: float
    Ti: float
    Td: float


class Gains(_StandardForm):
    """One loop's gains in the plant's units, for the `input` that the loop moves most.

    Attributes:
        sensor: the name of the output or of the point sensor that the loop reads.
        moves: by input, how far the loop moves it for each unit by which it moves `input`.
    """

    sensor: str
    moves: dict[str, float]

    def __repr__(self) -> str:
        gains = ", ".join(f"{name}={value!r}" for name, value in self._asdict().items())
        return f"Gains(sensor={self.sensor!r}, {gains}, moves={self.moves})"


def _sensor_names(problem: Problem) -> list[str]:
    """Return the name of what each loop reads."""
    loops = loops_of(problem)
    measured = problem.sensors.measured_outputs
    outputs = [problem.plant.output_names[measured[entry]] for entry in loops.outputs]
    return outputs or [problem.sensors.names[instrument] for instrument in loops.instruments]


def standard_form(problem: Problem, tuning: PIDTuning) -> list[Gains]:
    """Return the Kp, Ti and Td of each loop."""
    plant = problem.plant
    sizes = np.abs(tuning.directions) / plant.input_spreads[:, None]
    sensors = _sensor_names(problem)
    loops = []
    for loop, main_input in enumerate(sizes.argmax(axis=0)):
        gain = tuning.gains[main_input, loop]
        # A loop with no integral action has an infinite Ti.
        with np.errstate(all="ignore"):
            integral_time = problem.sample_time * gain / tuning.integral_gains[main_input, loop]
            derivative_time = problem.sample_time * tuning.derivative_gains[main_input, loop] / gain
        name = plant.input_names[main_input]
        gains = Gains(name, float(gain), float(integral_time), float(derivative_time))
        gains.sensor = sensors[loop]
        shares = zip(plant.input_names, tuning.directions[:, loop], strict=True)
        main_share = tuning.directions[main_input, loop]
        gains.moves = {other: float(share / main_share) for other, share in shares if share}
        loops.append(gains)
    return loops


def with_standard_form(
    problem: Problem,
    tuning: PIDTuning,
    gain: object,
    integral_time: object,
    derivative_time: object,
) -> PIDTuning:
    """Return the tuning with a user's Kp, Ti and Td, which this checks.

    Each is one number, a list with a number for each loop, or None to keep the tuning's own. A loop
    keeps the proportions in which it moves the inputs.
    """
    if gain is None and integral_time is None and derivative_time is None:
        return tuning
    own = standard_form(problem, tuning)
    own_kp = np.array([loop.Kp for loop in own])
    own_ti = np.array([loop.Ti for loop in own])
    own_td = np.array([loop.Td for loop in own])
    kp = _by_loop("gain", gain, own_kp, least=-np.inf)
    ti = _by_loop("integral_time", integral_time, own_ti, least=1e-12)
    td = _by_loop("derivative_time", derivative_time, own_td, least=0.0)
    gains = tuning.gains / own_kp * kp
    return replace(
        tuning,
        gains=gains,
        integral_gains=gains / (ti / problem.sample_time),
        derivative_gains=gains * (td / problem.sample_time),
    )


def _by_loop(name: str, stated: object, default: Array, least: float) -> Array:
    """Check a stated setting, and return its value for each loop."""
    if stated is None:
        return default
    loops = len(default)
    entries = stated if checks.is_list(stated) else [stated] * loops
    if len(entries) != loops:
        raise ValueError(f"{name} must be one number, or one for each of the {loops} loops.")
    return np.array([checks.number(name, entry, least) for entry in entries])
