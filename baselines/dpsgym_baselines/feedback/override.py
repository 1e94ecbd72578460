"""The override of `pid`, which keeps each constraint that a sensor can see.

A sensor sees a constraint if the constraint's excess e at the sensor's place is linear in the
readings. With g the steady gain from the inputs to that excess, the commands u must satisfy

    g · u ≤ r - K e,

where r follows g · u through a first-order lag. That is a PI controller with external reset behind
a low selector, as a plant would have it, and it is tuned by the rule of `pi`. At rest it allows no
excess. Beyond a narrow band inside the constraint K is larger, which leaves room for usual moves.

Commands that break the inequality are moved the least distance that mends it. With inputs to spare,
the loops therefore slide along the constraint, and still reach their setpoints.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import sympy

from dpsgym._support.arrays import Array, Complexes
from dpsgym.model.constraints import Constraint
from dpsgym.model.symbols import point, x
from dpsgym.nominal.limits import guarded
from dpsgym.nominal.scales import settling_samples
from dpsgym.nominal.stability import is_stable
from dpsgym.tasks.problem import Problem
from dpsgym_baselines.feedback import frequency, pi_rule
from dpsgym_baselines.feedback.loops import response_of_readings

BAND = 0.02  # of the constraint's scale
FAR_GAIN = 3.0  # what K gains beyond the band
TRACKING_RATE = 2.0  # per settling time, at which the loops' integral follows the override
MOST_ROWS = 16  # for one constraint; denser sensors are thinned
LEAST_EFFECT = 0.01  # of the constraint's scale, which the inputs must be able to move a reading by


@dataclass(frozen=True, eq=False)
class Override:
    """The constants of the override. It has a row for each place at which a constraint is seen.

    Attributes:
        weights, offsets: give each row's excess from the point sensors and then the measured
            outputs. The weights have the shape (rows, readings).
        gains: g, from the actuators' positions, with the shape (rows, inputs).
        proportional_gains: each row's K.
        reset_rates: the fraction by which each row's r moves toward g · u in a sample.
        bands: the width of each row's band.
        tracking_rate: the fraction of the override's change that the integral takes in a sample.
        spreads: the inputs' half-ranges, in which distances are measured.
    """

    weights: Array
    offsets: Array
    gains: Array
    proportional_gains: Array
    reset_rates: Array
    bands: Array
    tracking_rate: float
    spreads: Array

    def room(self, points: Array, outputs: Array) -> Array:
        """Return each row's -K e, given the point sensors' readings and the measured outputs."""
        distances = -self.weights @ np.append(points, outputs) - self.offsets
        beyond_bands = np.maximum(distances - self.bands, 0)
        return self.proportional_gains * distances + FAR_GAIN * beyond_bands

    def kept(self, commands: Array, limits: Array, bounds: Array) -> Array:
        """Return the commands nearest these that are within the bounds, and have g · u ≤ limits.

        The rows are mended in turn. Each pass but the last may bring one more input to its bound.
        """
        commands = np.clip(commands, *bounds)
        for _ in range(len(commands)):
            for gains, limit in zip(self.gains, limits, strict=True):
                surplus = gains @ commands - limit
                if surplus <= 0:
                    continue
                can_help = np.where(gains > 0, commands > bounds[0], commands < bounds[1])
                direction = can_help * gains * self.spreads**2
                if effect := gains @ direction:
                    commands = np.clip(commands - surplus / effect * direction, *bounds)
        return commands


def no_override(problem: Problem) -> Override:
    """Return an override that has no rows."""
    spreads = problem.plant.input_spreads
    readings = len(problem.sensors.points) + len(problem.sensors.measured_outputs)
    none = np.empty(0)
    return Override(
        np.empty((0, readings)), none, np.empty((0, len(spreads))), none, none, none, 0.0, spreads
    )


@functools.lru_cache(maxsize=64)
def override_of(problem: Problem) -> Override:
    """Design the override. A plant that is not stable has no steady gain, and so gets none."""
    constraints = guarded(problem).plant.constraints
    if not (constraints and is_stable(problem)):
        return no_override(problem)

    spreads = problem.plant.input_spreads
    response = _reading_response(problem)
    steady_gains = response[0].real
    reading_count = len(steady_gains)
    rows = [np.empty((0, reading_count + 1))]
    bands: list[float] = []
    for constraint in constraints:
        seen = np.reshape(list(_seen_excesses(problem, constraint)), (-1, reading_count + 1))
        seen = seen[np.abs(seen[:, :-1] @ steady_gains) @ spreads > LEAST_EFFECT * constraint.scale]
        seen = seen[:: 1 + len(seen) // MOST_ROWS]
        rows.append(seen)
        bands += [BAND * constraint.scale] * len(seen)
    table = np.vstack(rows)
    weights = table[:, :-1]
    offsets = table[:, -1]

    gains = weights @ steady_gains
    proportional_gains = np.empty(len(gains))
    reset_rates = np.empty(len(gains))
    for row, row_gains in enumerate(gains):
        direction = row_gains * spreads**2 / (row_gains**2 @ spreads**2)
        loop = weights[row] @ response @ direction
        gain, integral_gain = pi_rule.tune_loop(problem, loop, unstable_poles=0, is_last_loop=True)
        proportional_gains[row] = gain + integral_gain
        reset_rates[row] = integral_gain / (gain + integral_gain)
    tracking_rate = min(TRACKING_RATE / settling_samples(problem), 1.0)
    return Override(
        weights,
        offsets,
        gains,
        proportional_gains,
        reset_rates,
        np.array(bands),
        tracking_rate,
        spreads,
    )


def _reading_response(problem: Problem) -> Complexes:
    """Return the response from the commands to the readings, shaped (angles, readings, inputs)."""
    parts = problem.sensors.parts
    instruments = [
        *problem.instruments[parts.points],
        *problem.instruments[parts.parameters.stop :],
    ]
    of_instruments = np.array([frequency.instrument_response(own) for own in instruments]).T
    of_actuators = frequency.actuator_response(problem)
    return of_instruments[:, :, None] * response_of_readings(problem) * of_actuators[:, None]


def _seen_excesses(problem: Problem, constraint: Constraint) -> Iterator[list[float]]:
    """Yield the readings' weights, and then the offset, for each place that sees the excess."""
    plant = problem.plant
    sensors = problem.sensors
    read = [point(plant.fields[field].symbol, position) for field, position in sensors.points]
    read += [plant.outputs[output] for output in sensors.measured_outputs]
    symbols = sympy.symbols(f"reading:{len(read)}", cls=sympy.Dummy)
    # Where an output is also a point sensor, the sensor stands for it.
    by_expression = dict(reversed(list(zip(read, symbols, strict=True))))
    nominal = {parameter.symbol: parameter.value for parameter in plant.parameters}
    excess = constraint.excess.xreplace(by_expression | nominal)

    at_points = [expression for expression in by_expression if isinstance(expression, point)]
    forms = {excess: None}
    for place in dict.fromkeys(expression.args[1] for expression in at_points):
        local = {one.args[0]: by_expression[one] for one in at_points if one.args[1] == place}
        if not excess.atoms(point):
            forms[excess.xreplace(local | {x: place})] = None
    for form in forms:
        if form.free_symbols and form.free_symbols <= set(symbols):
            weights = [form.diff(one) if one in form.free_symbols else 0 for one in symbols]
            if not sympy.Tuple(*weights).free_symbols:
                yield [*map(float, weights), float(form.xreplace(dict.fromkeys(symbols, 0)))]
