"""A steam preheater with a bypass, a transfer line, and a jacketed tubular reactor."""

from sympy import exp, pi

from dpsgym.model import Eq, Field, Input, Parameter, Plant, Resolution
from dpsgym.tasks import Benchmark

DENSITY = 900.0  # kg/m³
HEAT_CAPACITY = DENSITY * 2500.0  # J/(m³ K)
PIPE_BORE = 0.05  # m, of the preheater and the line
REACTOR_BORE = 0.10  # m
REACTION_HEAT = 60e3  # J/mol

Tp = Field("Tp", (295, 400), "K", "temperature in the preheater", length=3)
Tl = Field("Tl", (310, 385), "K", "temperature in the line", length=25)
Tr = Field("Tr", (310, 400), "K", "temperature in the reactor", length=6)
CA = Field("CA", (0, 1600), "mol/m³", "reactant in the reactor", length=6)
Ts = Input("Ts", (380, 450), "K", "steam")
b = Input("b", (0.0, 0.4), about="share of the feed that bypasses the preheater")
Tj = Input("Tj", (335, 375), "K", "jacket")
m = Parameter("m", 0.4, "kg/s", "feed flow", spread=0.03)
T0 = Parameter("T0", 300.0, "K", "feed temperature", spread=4)
CA0 = Parameter("CA0", 1500.0, "mol/m³", "reactant in the feed", spread=50)
Up = Parameter("Up", 1300.0, "W/(m² K)", "heat transfer from the steam, at 0.32 kg/s", spread=130)
Ur = Parameter("Ur", 700.0, "W/(m² K)", "heat transfer to the jacket", spread=70)
k = Parameter("k", 0.008, "1/s", "rate constant at 360 K", spread=0.0008)
cw = Parameter("cw", 1.2, about="heat capacity of the line's fluid and wall, over the fluid's")

pipe_area = float(pi) * PIPE_BORE**2 / 4
pipe_speed = m / (DENSITY * pipe_area)
reactor_speed = pipe_speed * (PIPE_BORE / REACTOR_BORE) ** 2
steam_heat = 4 * Up * ((1 - b) * m / 0.32) ** 0.8 / PIPE_BORE * (Ts - Tp)  # W/m³
line_loss = 1.5 / pipe_area * (Tl - 290)  # W/m³
jacket_heat = 4 * Ur / REACTOR_BORE * (Tj - Tr)  # W/m³
rate = k * exp(-7000 * (1 / Tr - 1 / 360)) * CA

plant = Plant(
    equations={
        Tp: -(1 - b) * pipe_speed * Tp.dx + steam_heat / HEAT_CAPACITY,
        Tl: (-pipe_speed * Tl.dx - line_loss / HEAT_CAPACITY) / cw,
        Tr: -reactor_speed * Tr.dx + (REACTION_HEAT * rate + jacket_heat) / HEAT_CAPACITY,
        CA: -reactor_speed * CA.dx - rate,
    },
    boundary=[
        Eq(Tp.at(0), T0),
        Eq(Tl.at(0), (1 - b) * Tp.at(3) + b * T0),
        Eq(Tr.at(0), Tl.at(25)),
        Eq(CA.at(0), CA0),
    ],
    outputs={"CA_out": CA.at(6)},
    inputs=[Ts, b, Tj],
    constraints={"hot": Tr <= 372},
    resolution=Resolution(intervals=360, step=1.25),
    time_unit="s",
)

benchmark = Benchmark(
    "PreheatedReactor",
    plant,
    sample_time=20.0,
    settling_time=600.0,
    sensors={"Tl": [0], "Tr": [0, 2, 4, 6]},
    setpoints={"CA_out": (300, 600)},
    analysers=["CA_out"],
    noise=0.002,
    operate={"measured": ["m"]},
    about="Steam heats the feed, a line carries it to the reactor in about two minutes, and an "
    "analyser reads the product. The bypass acts at once on the line, and the jacket on the "
    "reactor, whose hottest point has a limit.",
    ours="Everything.",
)
