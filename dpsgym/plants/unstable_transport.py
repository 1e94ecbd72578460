"""A flow that feeds what leaves it back in along its length, and so grows."""

from sympy import acos, cos

from dpsgym.model import Eq, Field, Input, Parameter, Plant, Resolution, norm, x
from dpsgym.plants.sources import BHAN
from dpsgym.tasks import Benchmark, Profiles, Scenario
from dpsgym.tasks.equipment import lag_of_decay

u = Field("u", (-10, 10))
U = Input("U", (-20, 20), about="what is fed in at x = 1")
beta = Parameter("beta", 5.0, about="amplitude of the feedback", spread=0.15)

feedback_profile = beta * cos(7.35 * acos(x))

plant = Plant(
    equations={u: u.dx + feedback_profile * u.at(0)},
    boundary=[Eq(u.at(1), U)],
    outputs={"u_norm": norm(u)},
    resolution=Resolution(intervals=191, step=0.005),
)

SAMPLE_TIME = 0.02

benchmark = Benchmark(
    "UnstableTransport",
    plant,
    sample_time=SAMPLE_TIME,
    settling_time=1.0,
    margins=0.25,  # A gain of 0.7, or one more sample of dead time, is too much for nmpc.
    sensors={"u": [0.0, 0.2, 0.4, 0.6, 0.8]},
    setpoints={"u_norm": 0.0},
    output_ranges={"u_norm": (-3, 3)},
    unmeasured=["u_norm"],
    start=Profiles(variations=[({"u": 1}, (1, 3))]),
    noise=0.002,
    operate={
        "preview": 0.0,
        "actuators": {"U": {"lag": lag_of_decay(0.015, SAMPLE_TIME), "rate": 400.0}},
    },
    experiments={
        "paper": Scenario(
            duration=5.0,
            start=Profiles(variations=[({"u": 1}, (1, 10))]),
            setpoints={"u_norm": [(0, 0.0)]},
            keywords={"sensors": "full", "sample_time": 0.1},
            about="The whole state, with no noise, at a sample of 0.1.",
        )
    },
    about="The usual first-order example for backstepping. What leaves at x = 0 comes back in all "
    "along the flow, so it oscillates and grows. The inlet must bring the whole profile to 0.",
    published=f"{BHAN}: the model, the bounds and `paper`. We could not open it, so its figures "
    "are second-hand.",
    ours="The spread, the sensors, and the sample and the starts of all other scenarios. Each move "
    "sends a jump along the flow, which the cells smear. So under large steps the norm is 1 % off "
    "that of a finer grid, which is over our usual limit.",
    departures="Their upwind scheme grows at a rate of 0.988, and the equation itself at 1.477. So "
    "this is the harder plant, and their scores do not carry over. Their backstepping is not "
    "clipped to the bounds, and ours is.",
)
