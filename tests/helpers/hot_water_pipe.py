"""A pipe with a measured flow, declared as a user would and with nothing tuned."""

import functools

from sympy import pi

import dpsgym
from dpsgym import Benchmark, Eq, Field, Input, Parameter, Plant, Resolution


@functools.cache
def pipe(limit=None):
    """The 39 m pipe of the University of Liège, whose measured flow varies sevenfold."""
    T = Field("T", (10, 80))
    W = Field("W", (10, 80))
    T_in = Input("T_in", (10, 80))
    m = Parameter("m", 1.25, spread=0.95)
    water = 995 * pi * 0.05248**2 / 4
    to_wall = 1532 * m**0.8 * pi * 0.05248 * (T - W)
    plant = Plant(
        {T: -m / water * T.dx - to_wall / (4180 * water), W: (to_wall - 0.462 * (W - 18)) / 2855},
        [Eq(T.at(0), T_in)],
        {"T_out": T.at(39)},
        length=39,
        limits=[limit >= T] if limit else [],
        resolution=Resolution(120),
    )
    sensors = {"T": [39], "m": True}
    setpoints = {"T_out": (45, 60)}
    return dpsgym.register(
        Benchmark(f"Pipe{limit}", plant, 10, 500, sensors, setpoints, noise=0.0015)
    )
