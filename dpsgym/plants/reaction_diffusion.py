"""A rod with a reaction that varies along it and outgrows its diffusion."""

from sympy import acos, cos

from dpsgym.model import Eq, Field, Input, Parameter, Plant, Resolution, norm, x
from dpsgym.plants.sources import BHAN
from dpsgym.tasks import Benchmark, Profiles, Scenario

u = Field("u", (-10, 10))
U = Input("U", (-20, 20), about="the value at x = 1")
lam = Parameter("lam", 50.0, about="amplitude of the reaction", spread=2.5)

reaction_profile = lam * cos(8 * acos(x))  # a Chebyshev polynomial

plant = Plant(
    equations={u: u.dxx + reaction_profile * u},
    boundary=[Eq(u.at(0), 0), Eq(u.at(1), U)],
    outputs={"u_norm": norm(u)},
    resolution=Resolution(intervals=23, step=0.0025),
)

# The start is a flat profile at a random height from 1 to 10.
start = Profiles(variations=[({"u": 1}, (1, 10))])

benchmark = Benchmark(
    "ReactionDiffusion",
    plant,
    sample_time=0.01,
    settling_time=0.25,
    sensors={"u": [0.1, 0.3, 0.5, 0.7, 0.9]},
    setpoints={"u_norm": 0.0},
    output_ranges={"u_norm": (-3, 3)},
    unmeasured=["u_norm"],
    start=start,
    noise=0.002,
    operate={"preview": 0.0},
    experiments={
        "paper": Scenario(
            duration=1.0,
            start=start,
            setpoints={"u_norm": [(0, 0.0)]},
            keywords={"sensors": "full", "sample_time": 0.001},
            about="The whole state, with no noise, at a sample of 0.001.",
        )
    },
    about="The usual parabolic example for backstepping. One mode grows, and the value at one end "
    "must bring the whole profile to 0.",
    published=f"{BHAN}: the model, the bounds, the start and `paper`. We could not open it, so its "
    "figures are second-hand.",
    ours="The spread, the sensors and the longer sample of all other scenarios.",
    departures="Their backstepping is not clipped to the bounds, and ours is.",
)
