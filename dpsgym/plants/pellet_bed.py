"""A cooled bed of catalyst pellets behind a valve, with diffusion and reaction inside them."""

from sympy import exp

from dpsgym.model import (
    Eq,
    Field,
    Input,
    Parameter,
    Plant,
    Resolution,
    Sphere,
    State,
    integral,
    mean_across,
)
from dpsgym.tasks import Benchmark

LENGTH = 2.0  # m
RADIUS = 1e-3  # m, of a pellet
VOIDS = 0.4  # of the bed
PORES = 0.5  # of a pellet
DENSITY = 850.0  # kg/m³, of the oil
OIL_CAPACITY = 1.9e6  # J/(m³ K)
BED_CAPACITY = 2.1e6  # J/(m³ K), with the oil in it
REACTION_HEAT = 60e3  # J/mol
FILM = 1e-4  # m/s, the mass transfer to a pellet's surface
VALVE = 1.6e7  # Pa s²/m², when it is fully open

c = Field("c", (0, 1000), "mol/m³", "reactant between the pellets")
q = Field("q", (0, 1000), "mol/m³", "reactant in a pellet's pores", across=Sphere(RADIUS))
T = Field("T", (325, 385), "K", "temperature of the oil and the pellets")
u = State("u", (0.012, 0.036), "m/s", "superficial speed")
z = Input("z", (0.25, 0.85), about="opening of the valve")
Tc = Input("Tc", (320, 370), "K", "coolant")
head = Parameter("head", 8e4, "Pa", "pressure of the pump", spread=4e3)
c0 = Parameter("c0", 1000.0, "mol/m³", "reactant in the feed", spread=30.0)
T0 = Parameter("T0", 345.0, "K", "feed temperature", spread=2.0)
k = Parameter("k", 0.05, "1/s", "rate constant at 350 K", spread=0.004)
D = Parameter("D", 2e-9, "m²/s", "effective diffusivity in a pellet", spread=2e-10)
U = Parameter("U", 4e4, "W/(m³ K)", "heat transfer to the coolant", spread=4e3)

rate = k * exp(-7000 * (1 / T - 1 / 350)) * q  # per m³ of pellets
uptake = FILM * (c - q.surface)  # per m² of their surface
released = (1 - VOIDS) * REACTION_HEAT * mean_across(rate)  # W/m³

# Ergun's pressure drop has a viscous and an inertial part.
viscosity = 0.003 * exp(2000 * (1 / T - 1 / 350))  # Pa s
viscous = 150 * (1 - VOIDS) ** 2 / (VOIDS**3 * (2 * RADIUS) ** 2) * integral(viscosity)
inertial = 1.75 * DENSITY * (1 - VOIDS) / (VOIDS**3 * 2 * RADIUS) * LENGTH

plant = Plant(
    equations={
        c: (-u * c.dx - (1 - VOIDS) * 3 / RADIUS * uptake) / VOIDS,
        q: (D * q.laplacian - rate) / PORES,
        T: (-OIL_CAPACITY * u * T.dx + released + U * (Tc - T)) / BED_CAPACITY,
        u: Eq(head, viscous * u + (inertial + VALVE / z**2) * u**2),
    },
    boundary=[Eq(c.at(0), c0), Eq(T.at(0), T0), Eq(D * q.dr.surface, uptake)],
    outputs={"flow": 1000 * u, "c_out": c.at(LENGTH)},
    inputs=[z, Tc],
    length=LENGTH,
    constraints={"hot": T <= 372},
    resolution=Resolution(intervals=23, step=2.5, across=5),
    time_unit="s",
)

benchmark = Benchmark(
    "PelletBed",
    plant,
    sample_time=5.0,
    settling_time=200.0,
    sensors={"T": [0.5, 1.0, 2.0]},
    setpoints={"flow": (22, 28), "c_out": (250, 370)},
    analysers=["c_out"],
    noise=0.002,
    about="A valve and the bed's own pressure drop set the flow, in mm/s, so a warmer bed lets "
    "more through. The reactant must diffuse into the pellets, and only about half of the catalyst "
    "is put to work. The valve and the coolant must hold the flow and the product.",
    published='The pressure drop is that of S. Ergun, "Fluid flow through packed columns". We '
    "could not open that paper.",
    ours="Everything else.",
)
