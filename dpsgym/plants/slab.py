"""Heat conduction through a slab that is insulated on one face and heated on the other."""

from dpsgym.model import Eq, Field, Input, Parameter, Plant, Resolution
from dpsgym.plants.sources import SHANG
from dpsgym.tasks import Benchmark, Profiles, Scenario

T = Field("T", (-2, 2), about="temperature")
u = Input("u", (-2, 2), about="temperature of the heated face")
alpha = Parameter("alpha", 1.0, about="thermal diffusivity", spread=0.15)
source = Parameter("source", 0.0, about="uniform heat source", spread=0.6)

plant = Plant(
    equations={T: alpha * T.dxx + source},
    boundary=[Eq(T.dx.at(0), 0), Eq(T.at(1), u)],
    outputs={"T_back": T.at(0)},
    resolution=Resolution(intervals=15, step=0.01),
)

benchmark = Benchmark(
    "Slab",
    plant,
    sample_time=0.02,
    settling_time=0.8,
    sensors={"T": [0.0, 0.5]},
    setpoints={"T_back": (-1, 1)},
    stepped=["source"],
    experiments={
        "paper": Scenario(
            duration=2.0, start=Profiles(), setpoints={"T_back": [(0, 1.0)]}, about="Ours."
        )
    },
    about="Heat conduction. The input is the temperature of one face, and the output that of the "
    "other, which is insulated.",
    published=f"{SHANG}, equation 1.1: the model.",
    ours="All values, the heat source that `robust` disturbs, and the `paper` scenario.",
)
