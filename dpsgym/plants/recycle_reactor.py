"""A non-isothermal tubular reactor whose recycle makes it oscillate."""

from sympy import exp

from dpsgym.model import Field, Input, Parameter, Plant, Resolution, danckwerts
from dpsgym.plants.sources import GARCIA
from dpsgym.tasks import Benchmark, LimitCycle, Scenario

C = Field("C", (-1, -0.2), about="dimensionless concentration")
T = Field("T", (0.1, 0.7), about="dimensionless temperature")
Tc = Input("Tc", (-0.1, 0.1), about="jacket temperature")
Pe_C = Parameter("Pe_C", 7.0, about="Peclet number for mass")
Pe_T = Parameter("Pe_T", 7.0, about="Peclet number for heat")
B_C = Parameter("B_C", 0.1, about="Damköhler number", spread=0.005)
B_T = Parameter("B_T", 2.5, about="heat of reaction")
beta_T = Parameter("beta_T", 2.0, about="heat transfer coefficient")
gamma = Parameter("gamma", 10.0, about="activation energy")
r = Parameter("r", 0.5, about="recycle ratio")
C0 = Parameter("C0", 0.0, about="concentration of the fresh feed")
T0 = Parameter("T0", 0.0, about="temperature of the fresh feed", spread=0.015)

rate = B_C * (1 + C) * exp(gamma * T / (1 + T))

# The inlet mixes fresh feed with the recycled outflow.
C_feed = (1 - r) * C0 + r * C.at(1)
T_feed = (1 - r) * T0 + r * T.at(1)

plant = Plant(
    equations={
        C: C.dxx / Pe_C - C.dx - rate,
        T: T.dxx / Pe_T - T.dx + B_T * rate + beta_T * (Tc - T),
    },
    boundary=[
        *danckwerts(C, C_feed, speed=1, diffusivity=1 / Pe_C),
        *danckwerts(T, T_feed, speed=1, diffusivity=1 / Pe_T),
    ],
    outputs={"C_out": C.at(1)},
    resolution=Resolution(intervals=15, step=0.0125),
)

sensor_positions = [0.0, 0.25, 0.5, 0.75, 1.0]

benchmark = Benchmark(
    "RecycleReactor",
    plant,
    sample_time=0.5,
    settling_time=15.0,
    margins=0.25,  # One more sample of dead time is too much for nmpc.
    sensors={"C": sensor_positions, "T": sensor_positions},
    setpoints={"C_out": (-0.92, -0.87)},
    start=LimitCycle(peak_of="T", settle=50.0, random_phase=True),
    operate={"start": None},
    noise=0.002,
    stepped=["T0"],
    analysers=["C"],
    loops={"Tc": ("T", 1.0)},
    experiments={
        "paper": Scenario(
            duration=30.0,
            start=LimitCycle(peak_of="T", settle=50.0),
            setpoints={"C_out": [(0, -0.9)]},
            about="Figures 3 to 6.",
        )
    },
    about="A tubular reactor with half its outflow recycled. Left alone it settles into a limit "
    "cycle, and every setpoint is an unstable steady state. It stays bounded under any input.",
    published=f"{GARCIA}, equation 45: the model, its values, the sample time and the setpoint.",
    ours="The bounds, the sensors and the start.",
    departures="The printed inlet conditions have the wrong sign. The setpoint of -0.9 needs "
    "Tc = -0.030061, not the paper's -0.01.",
)
