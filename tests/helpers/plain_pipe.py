"""A pipe that is a pure dead time of ten samples, and a simulator of it that shares no code."""

import functools

import numpy as np

import dpsgym
from dpsgym import Benchmark, Eq, Field, Input, Parameter, Plant, Resolution


@functools.cache
def plain_pipe(hottest=None, spread=0.0):
    """Return the benchmark, with any constraint on the temperature and any spread of the speed."""
    T = Field("T", (20, 80))
    u = Input("u", (20, 80))
    v = Parameter("v", 0.01, spread=spread)
    plant = Plant(
        {T: -v * T.dx},
        [Eq(T.at(0), u)],
        {"T_out": T.at(1)},
        constraints={"hot": hottest >= T} if hottest else {},
        resolution=Resolution(30, 10 / 3),
    )
    name = f"PlainPipe{hottest}{spread}".replace(".", "_")
    return Benchmark(name, plant, 10.0, 300.0, {"T": [1.0]}, {"T_out": (40, 60)}, noise=0.001)


def closed_loop(controller, setpoint, samples, *, gain=1.0, load=0.0, delay=0, offset=0.0):
    """Return the outlet's readings and the commands, from rest at an input of 50.

    The plant gets 50 + gain (u - 50) + load, after a lag and `delay` further samples. The sensor
    reads `offset` too high.
    """
    generator = np.random.default_rng(0)
    line = [50.0] * (10 + delay)
    valve = 50.0
    rows = []
    controller.reset()
    for sample in range(samples):
        shown = line[0] + offset
        readings = {"T_out": shown + generator.normal(0, 0.02)}
        move = controller.step(
            10.0 * sample, readings, setpoints={"T_out": setpoint}, applied={"u": valve}
        )
        valve += 0.49 * (move.inputs["u"] - valve)
        line = [*line[1:], 50 + gain * (valve - 50) + load]
        rows.append((shown, move.inputs["u"]))
    return np.transpose(rows)


@functools.cache
def controller_for(agent, hottest=None):
    """Return the default controller, which believes any jump of a reading."""
    return dpsgym.Controller(plain_pipe(hottest, spread=0.001), agent, jumps={"T_out": 60})
