"""A tubular reactor with an exothermic reaction of order zero, which runs away if left alone."""

from sympy import exp

from dpsgym.model import Field, Input, Parameter, Plant, Resolution, danckwerts, norm
from dpsgym.plants.sources import POURKARGAR
from dpsgym.tasks import Benchmark, OpenLoop, Scenario

T = Field("T", (-0.4, 0.4), about="dimensionless temperature")
u1 = Input("u1", (-0.5, 0.5), about="jacket temperature")
u2 = Input("u2", (-0.5, 0.5), about="feed temperature")
D = Parameter("D", 0.18, about="diffusivity, the paper's ϑ")
theta = Parameter("theta", 0.25, about="heat of reaction", spread=0.05)
gamma = Parameter("gamma", 7.0, about="activation energy")
Bc = Parameter("Bc", 2.0, about="heat transfer coefficient")

reaction = theta * exp(gamma * T / (1 + T))

plant = Plant(
    equations={T: D * T.dxx - T.dx + reaction + Bc * (u1 - T)},
    boundary=danckwerts(T, feed=u2, speed=1, diffusivity=D),
    outputs={"T_norm": norm(T)},
    limits=[T <= 1.5],
    worst_error=1.6,
    resolution=Resolution(intervals=15, step=0.0125),
)

benchmark = Benchmark(
    "TubularReactor",
    plant,
    sample_time=0.05,
    settling_time=1.5,
    sensors={"T": [0.3, 0.7]},
    setpoints={"T_norm": 0.0},
    output_ranges={"T_norm": (-0.2, 0.2)},
    unmeasured=["T_norm"],
    start=OpenLoop(time=2.0, factors=(0.5, 1.1)),
    loops={"u1": ("T", 0.7), "u2": ("T", 0.3)},
    experiments={
        "paper": Scenario(
            duration=5.0,
            start=OpenLoop(time=1.5),
            setpoints={"T_norm": [(0, 0.0)]},
            about="Figure 4.",
        )
    },
    about="A tubular reactor that runs away if left alone. Jacket and feed must bring the whole "
    "temperature profile to 0, and no sensor reads that output.",
    published=f"{POURKARGAR}, equation 30: the model, its values and the sensors.",
    ours="The bounds and the sample time.",
    departures="The paper shows the open loop settling. With its own values it runs away soon "
    "after t = 2, since a cool steady state exists only for theta under 0.2225. So control "
    "starts at t = 1.5, not 3.",
)
