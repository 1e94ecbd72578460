"""A thin rod with an exothermic reaction on it, cooled along its length."""

from sympy import exp, pi, sin, sqrt

from dpsgym.model import Eq, Field, Input, Parameter, Plant, Resolution, integral, x
from dpsgym.plants.sources import TAWAI
from dpsgym.tasks import Benchmark, Profiles, Scenario

T = Field("T", (-0.5, 0.5), about="dimensionless temperature, the paper's x")
u = Input("u", (-1, 1), about="coolant temperature")
B = Parameter("B", 1.0, about="diffusivity")
beta_T = Parameter("beta_T", 50.0, about="heat of reaction", spread=5.0)
beta_Tn = Parameter("beta_Tn", 50.0, about="nominal heat of reaction")
beta_U = Parameter("beta_U", 2.0, about="heat transfer coefficient")
gamma = Parameter("gamma", 4.0, about="activation energy")

reaction = beta_T * exp(-gamma / (1 + T)) - beta_Tn * exp(-gamma)
coolant_profile = sqrt(2 / pi) * sin(x)
cooling = beta_U * (coolant_profile * u - T)

plant = Plant(
    equations={T: B * T.dxx + reaction + cooling},
    boundary=[Eq(T.at(0), 0), Eq(T.at(pi), 0)],
    outputs={"y": integral(T)},
    length=pi,
    limits=[integral(T) <= 3],
    worst_error=3.5,
    resolution=Resolution(intervals=15, step=0.025),
)

# A random start is a sum of the first three modes, each with a range for its amplitude.
start_modes = [
    ({"T": sin(x)}, (-0.3, 0.5)),
    ({"T": sin(2 * x)}, (-0.1, 0.1)),
    ({"T": sin(3 * x)}, (-0.1, 0.1)),
]

benchmark = Benchmark(
    "CatalyticRod",
    plant,
    sample_time=0.05,
    settling_time=1.5,
    sensors={"T": [float(k * pi / 4) for k in (1, 2, 3)]},
    setpoints={"y": (-0.2, 0.3)},
    start=Profiles(variations=start_modes),
    operate={"start": None},
    experiments={
        "paper": Scenario(
            duration=10.0,
            start=Profiles({"T": sin(x) / 2}),
            setpoints={"y": [(0, 0.0), (5, 0.1)]},
            about="Figures 4 to 7.",
        )
    },
    about="A rod with an exothermic reaction, cooled along its length. The operating point is "
    "unstable: left alone, the rod runs away to a hot steady state.",
    published=f"{TAWAI}, equation 14: the model, most of its values and both setpoints.",
    ours="The bounds, the sensors, the sample time and the time of the step. B, beta_T, the "
    "coolant's profile and the start are customary values that the paper leaves out.",
    departures="The paper's field x and position z are T and x here.",
)
