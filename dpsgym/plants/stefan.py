"""Zinc that melts from a heated wall. Here x is the fraction of the way to the front."""

from dpsgym.model import Eq, Field, Input, Parameter, Plant, Resolution, State, x
from dpsgym.tasks import Benchmark, Profiles, Scenario

theta = Field("theta", (0, 200), "K", "temperature over the melting point")
s = State("s", (0.01, 0.35), "m", "depth of the melt")
q = Input("q", (-50e3, 300e3), "W/m²", "heat into the wall")
alpha = Parameter("alpha", 4.5322e-5, "m²/s", "diffusivity of heat")
beta = Parameter("beta", 1.5770e-7, "m²/(K s)", "conductivity over the latent heat of a volume")
k = Parameter("k", 116.0, "W/(m K)", "conductivity")
loss = Parameter(
    "loss", 20e3, "W/m²", "heat from the front into the solid", spread=10e3, bounds=(0, None)
)

# The Stefan condition gives the front's speed. A gradient in metres is theta.dx / s.
melting = -beta * (theta.dx.at(1) / s + loss / k)

# The domain stretches with the melt, which adds the term in x * melting.
plant = Plant(
    equations={
        theta: alpha * theta.dxx / s**2 + x * melting * theta.dx / s,
        s: melting,
    },
    boundary=[Eq(-k * theta.dx.at(0) / s, q), Eq(theta.at(1), 0)],
    outputs={"front": s},
    constraints={"molten": theta >= 0},
    limits=[s >= 0.005],
    worst_error=0.4,
    resolution=Resolution(intervals=15, step=30.0),
    time_unit="s",
)

benchmark = Benchmark(
    "Stefan",
    plant,
    sample_time=60.0,
    settling_time=2400.0,
    sensors={"theta": [0.0], "s": True},
    setpoints={"front": (0.15, 0.3)},
    experiments={
        "paper": Scenario(
            duration=6000.0,
            start=Profiles({"theta": 100 * (1 - x), "s": 0.01}),
            setpoints={"front": [(0, 0.35)]},
            keywords={"parameters": {"loss": 0.0}},
            about="With no loss.",
        )
    },
    about="Heat into a wall moves the front of a melt. The melt must stay over its melting point, "
    "so the front can come back only as fast as the solid cools it.",
    published="S. Koga, M. Diagne and M. Krstic, *Control and state estimation of the one-phase "
    "Stefan problem via backstepping design*: the model and its values. We could not open it, so "
    "they are second-hand, and the start of `paper` may not be theirs.",
    ours="The loss, the bounds, the limit, the sample time, the sensors, the setpoints and all "
    "scenarios but `paper`.",
)
