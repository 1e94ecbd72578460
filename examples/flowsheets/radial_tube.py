"""A cooled, packed tube of 3 m, whose temperature and reactant vary along it and across it.

This is the usual two-dimensional, pseudo-homogeneous model, in SI units. Run it for the hot spot.
"""

from sympy import exp

import dpsgym
from dpsgym import Cylinder, Eq, Field, Input, Parameter, Plant

SPEED = 1.0  # m/s, superficial
GAS_CAPACITY = 1300.0  # J/(m³ K)
BED_CAPACITY = 1.2e6  # J/(m³ K)
CONDUCTIVITY = 0.78  # W/(m K), across the bed
DISPERSION = 3e-4  # m²/s, across the bed
WALL_TRANSFER = 156.0  # W/(m² K)
REACTION_HEAT = 4e5  # J/m³ of feed
VOIDS = 0.4

tube = Cylinder(0.0125)
T = Field("T", (600, 700), "K", length=3, across=tube)
c = Field("c", (0, 1), about="reactant, over that of the feed", length=3, across=tube)
Tw = Input("Tw", (610, 635), "K", "wall")
k = Parameter("k", 0.4, "1/s", "rate constant at 625 K", spread=0.02)

rate = k * exp(-13600 * (1 / T - 1 / 625)) * c
heating = -SPEED * GAS_CAPACITY * T.dx + CONDUCTIVITY * T.laplacian + REACTION_HEAT * rate

plant = Plant(
    equations={
        T: heating / BED_CAPACITY,
        c: (-SPEED * c.dx + DISPERSION * c.laplacian - rate) / VOIDS,
    },
    boundary=[
        Eq(T.at(0), 620),
        Eq(c.at(0), 1),
        Eq(CONDUCTIVITY * T.dr.surface, WALL_TRANSFER * (Tw - T.surface)),
        Eq(c.dr.surface, 0),
    ],
    outputs={"c_out": c.mean.at(3)},
    constraints={"hot": T <= 680},
    time_unit="s",
)

if __name__ == "__main__":
    steady = dpsgym.steady_state(plant, inputs={"Tw": 620})
    on_the_axis = steady.profiles[plant.rows_of("T")[0]]
    print(f"The hot spot has {on_the_axis.max():.1f} K, and the outlet {steady.outputs[0]:.4f}.")
