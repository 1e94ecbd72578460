"""A liquid adsorber of 1 m, with a linear isotherm and diffusion inside its pellets, in SI units.

Run it for the breakthrough curve of a clean bed.
"""

import numpy as np

import dpsgym
from dpsgym import Eq, Field, Input, Plant, Sphere

RADIUS = 5e-4  # m, of a pellet
DIFFUSIVITY = 1e-10  # m²/s, inside it
FILM = 2e-5  # m/s, the mass transfer to its surface
PARTITION = 50.0  # the loading over the concentration, at equilibrium
VOIDS = 0.4
SPEED = 0.01  # m/s, between the pellets

c = Field("c", (0, 1), "mol/m³", "solute in the liquid")
q = Field("q", (0, 50), "mol/m³", "loading of a pellet", across=Sphere(RADIUS))
feed = Input("feed", (0, 1), "mol/m³")

uptake = FILM * (c - q.surface / PARTITION)  # per m² of the pellets' surface

plant = Plant(
    equations={
        c: -SPEED * c.dx - (1 - VOIDS) / VOIDS * 3 / RADIUS * uptake,
        q: DIFFUSIVITY * q.laplacian,
    },
    boundary=[Eq(c.at(0), feed), Eq(DIFFUSIVITY * q.dr.surface, uptake)],
    outputs={"c_out": c.at(1)},
    time_unit="s",
)

if __name__ == "__main__":
    solver = dpsgym.Solver(plant, sample_time=500.0)
    clean = np.zeros((len(solver.plant.fields), len(solver.grid.nodes)))
    outlet = solver.rollout(clean, np.ones((26, 1))).outputs[:, 0]
    for sample, concentration in enumerate(outlet):
        print(f"{500 * sample:6d} s  {concentration:.4f}")
