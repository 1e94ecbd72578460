"""Transport that feeds its own outlet back in: the usual unstable example for backstepping."""

from sympy import exp

from dpsgym import Eq, Field, Input, Parameter, Plant, x

w = Field("w", (-2, 2))
edge = Input("edge", (-2, 2))
g = Parameter("g", 1.5)

plant = Plant(
    equations={w: w.dx + g * exp(-x / 2) * w.at(0)},
    boundary=[Eq(w.at(1), edge)],
    outputs={"y": w.at(0)},
)
