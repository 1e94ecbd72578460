"""Pairing inputs with measurements, and the sampled linear plant that those loops see."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize

from dpsgym._support.arrays import Array, Complexes, Mask
from dpsgym.analysis.linear import linearise
from dpsgym.discretise.grids import reading_matrix
from dpsgym.discretise.schemes import default_grid
from dpsgym.model.symbols import norm
from dpsgym.tasks.equipment import Instrument
from dpsgym.tasks.problem import Problem
from dpsgym_baselines.nominal.scales import output_spreads
from dpsgym_baselines.nominal.targets import middle_state

# Angles on the unit circle: the low ones are spaced by ratio, the others evenly.
ANGLES = np.concatenate(
    [np.geomspace(1e-6, 0.1, 100, endpoint=False), np.linspace(0.1, np.pi, 300)]
)
LEAK = 0.2
BACK = np.exp(-1j * ANGLES)  # one sample's delay


def point_weights(problem: Problem, place: tuple[int, float]) -> Array | None:
    """Weights on the point sensors that read a field at a position, if any do."""
    plant = problem.plant
    sensors = problem.sensors
    if sensors.is_full:
        return reading_matrix([place], len(plant.fields), default_grid(plant)).ravel()
    weights = np.array([float(point == place) for point in sensors.points])
    return weights if weights.any() else None


def candidates(problem: Problem) -> tuple[list[int], list[tuple[int, float]]]:
    """What loops may watch: the declared points, else the outputs, else the point sensors."""
    plant = problem.plant
    sensors = problem.sensors
    if problem.loops and all(point_weights(problem, place) is not None for place in problem.loops):
        return [], list(problem.loops)
    measured = [plant.outputs[k] for k in sensors.measured_outputs]
    signed = [k for k, output in enumerate(measured) if not isinstance(output, norm)]
    # Inputs to spare should keep the profiles in shape, where that is constrained or an output.
    needs_shape = plant.constraints or len(signed) < len(plant.outputs)
    is_enough = len(sensors.points) >= len(plant.inputs)
    if len(signed) < len(plant.inputs) and ((needs_shape and is_enough) or not signed):
        return [], list(sensors.points)
    return signed, []


def needs_sensors(problem: Problem) -> str | None:
    outputs, points = candidates(problem)
    is_short = not outputs and len(points) < len(problem.plant.inputs)
    return "it needs a measured output, or a sensor for each input" if is_short else None


def can_decouple(problem: Problem) -> bool:
    """Whether it has several loops, and each would otherwise have one input."""
    outputs, points = candidates(problem)
    return len(outputs) + len(points) >= len(problem.plant.inputs) > 1


@dataclass(frozen=True)
class Loops:
    """All the loops watch measured outputs, or all watch `points` of the fields.

    The linear model's columns are the inputs, and then the `parameters` that drift or are measured.
    """

    outputs: tuple[int, ...]  # as indices into the reading's errors
    points: tuple[tuple[int, float], ...]
    instruments: tuple[int, ...]  # as indices into `problem.instruments`
    scales: Array  # the half-range of what each watches
    parameters: tuple[str, ...]
    system: tuple[Array, Array, Array, Array]  # sampled: A, B, C and D
    response: Complexes  # by angle, loop and column
    unstable: int  # poles
    settles: bool  # by itself

    def directions(self, spreads: Array, decouples: bool) -> Array:
        """How each loop (column) moves the inputs, in their half-ranges `spreads`.

        It has its own input, or else moves them all so that at rest only what it watches changes.
        """
        if len(self.scales) == len(spreads) and not decouples:
            return np.eye(len(spreads))
        gains = self.response[0, :, : len(spreads)].real * spreads / self.scales[:, None]
        inverse = np.linalg.pinv(gains)
        return inverse / np.maximum(np.abs(inverse).max(axis=0), 1e-300)

    def step_response(self, samples: int) -> Array:
        """By sample, column and loop."""
        a, b, c, d = self.system
        state = np.zeros(b.shape)
        rows = [0 * d]
        for _ in range(samples):
            state = a @ state + b
            rows.append(c @ state + d)
        return np.array(rows).swapaxes(1, 2)


@functools.lru_cache(maxsize=64)
def loops_of(problem: Problem) -> Loops:
    plant = problem.plant
    sensors = problem.sensors
    inputs = len(problem.plant.inputs)
    measured = sensors.names[sensors.parts.parameters]
    parameters = tuple(dict.fromkeys([*measured, *(drift.name for drift in problem.drift)]))
    model = linearise(plant, middle_state(problem), parameters=parameters)
    outputs, points = candidates(problem)
    if outputs:
        rows = [sensors.measured_outputs[k] for k in outputs]
        c = model.C[rows]
        d = model.D[rows]
        scales = output_spreads(problem)[rows]
        instruments = [sensors.parts.parameters.stop + k for k in outputs]
    else:
        read = reading_matrix(points, len(plant.fields), model.grid).reshape(len(points), -1)
        c = read @ model.profile_from_states
        d = read @ model.profile_from_inputs
        scales = np.array([plant.fields[field].spread for field, _ in points])
        instruments = [
            int(np.argmax(np.asarray(point_weights(problem, place)))) for place in points
        ]
    # The rules need a finite gain, so an integrator is taken as a lag of several settling times.
    leak = np.eye(len(model.A)) * LEAK / problem.settling_time * bool(model.integrators)
    block = np.pad(np.hstack([model.A - leak, model.B]), [(0, model.B.shape[1]), (0, 0)])
    a, b = np.split(
        scipy.linalg.expm(block * problem.sample_time)[: len(model.A)], [len(model.A)], axis=1
    )
    triangle, basis = scipy.linalg.schur(a, output="complex")
    drive = basis.conj().T @ b
    read = c @ basis
    response = np.array(
        [
            read @ scipy.linalg.solve_triangular(z * np.eye(len(a)) - triangle, drive) + d / z
            for z in np.exp(1j * ANGLES)
        ]
    )
    order = np.arange(min(inputs, len(scales)))
    if len(scales) >= inputs and (tuple(points) != problem.loops or outputs):
        # A measurement is worth more to an input if the other inputs hardly move it.
        steady = (
            np.abs(response[0, :, :inputs]) / scales[:, None] * np.ptp(plant.bounds, axis=0) + 1e-12
        )
        worth = np.log(steady**2 / steady.sum(axis=1, keepdims=True))
        if outputs:  # of which some may have to go without a loop
            worth += np.log(np.take(problem.weights, rows) * scales**2)[:, None]
        order = scipy.optimize.linear_sum_assignment(worth.T, maximize=True)[1]
    return Loops(
        outputs=tuple(outputs[k] for k in order if outputs),
        points=tuple(points[k] for k in order if not outputs),
        instruments=tuple(instruments[k] for k in order),
        scales=scales[order],
        parameters=parameters,
        system=(a, b, c[order], d[order]),
        response=response[:, order],
        unstable=int((np.abs(np.diag(triangle)) > 1).sum()),
        settles=model.growth_rate < 0,
    )


def actuator_response(problem: Problem) -> Complexes:
    """From the commands to the applied inputs, by angle and input."""
    approaches = np.array(
        [actuator.approach(problem.sample_time) for actuator in problem.actuators]
    )
    return approaches / (1 - (1 - approaches) * BACK[:, None])


def instrument_response(instrument: Instrument) -> Complexes:
    """Its delay, and the average over the ages that a held reading goes through."""
    ages = instrument.delay + np.arange(instrument.period or 1)
    return np.exp(-1j * np.outer(ANGLES, ages)).mean(axis=1)


def with_loop_closed(response: Complexes, loop: int, law: Complexes) -> Complexes:
    closing = law / (1 + law * response[:, loop, loop])
    return response - response[:, :, [loop]] * closing[:, None, None] * response[:, [loop]]


def _poles_steadied(return_differences: Complexes) -> Array:
    """By Nyquist's criterion for laws with an integrator, whose pole is moved to the origin."""
    phase = np.unwrap(np.angle(return_differences * (1 - BACK)))
    return np.round((phase[..., -1] - phase[..., 0]) / np.pi)


def is_stabilising(return_differences: Complexes, unstable: int, is_last: bool) -> Mask:
    """Whether each law steadies the unstable poles, or as many as any can if more loops follow."""
    steadied = _poles_steadied(return_differences)
    return steadied == (unstable if is_last else min(unstable, steadied.max()))


def still_unstable(unstable: int, return_difference: Complexes) -> int:
    return unstable - int(_poles_steadied(return_difference))
