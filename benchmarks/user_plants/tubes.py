"""A user's plant that nothing was tuned for: a train of cooled tubular reactors.

It states no resolution, sensors or a sample time. $TUBE_UNIT sets the label of a unit.
"""

import os

from sympy import exp

from dpsgym import Eq, Field, Input, Parameter, Plant


def train_of(tubes):
    """Return so many tubes in series, which together are as long as one."""
    jacket = Input("jacket", (320, 360), "K")
    feed = Parameter("feed", 1.0, spread=0.05)
    k = Parameter("k", 0.8, "1/min", spread=0.08)
    equations = {}
    boundary = []
    inlet_temperature = 330
    inlet_reactant = feed
    for tube in range(tubes):
        T = Field(f"T{tube}", (320, 370), os.environ.get("TUBE_UNIT", "K"), length=2 / tubes)
        c = Field(f"c{tube}", (0, 1), length=2 / tubes)
        rate = k * exp(-4000 * (1 / T - 1 / 340)) * c
        equations[T] = -1.5 * T.dx + 12 * rate + 2.5 * (jacket - T)
        equations[c] = -1.5 * c.dx - rate
        boundary += [Eq(T.at(0), inlet_temperature), Eq(c.at(0), inlet_reactant)]
        inlet_temperature = T.at(2 / tubes)
        inlet_reactant = c.at(2 / tubes)
    return Plant(equations, boundary, {"left": inlet_reactant}, time_unit="min")
