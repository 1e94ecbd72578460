"""An insulated bar with a heater on each third."""

from sympy import Piecewise, Rational

from dpsgym.model import Eq, Field, Input, Parameter, Plant, Resolution, x
from dpsgym.plants.sources import SHANG
from dpsgym.tasks import Benchmark, Profiles, Scenario

v = Field("v", (0, 1), about="temperature")
u1 = Input("u1", (-8, 8), about="heat into third 1")
u2 = Input("u2", (-8, 8), about="heat into third 2")
u3 = Input("u3", (-8, 8), about="heat into third 3")
drain = Parameter("drain", 0.0, about="uniform loss of heat", spread=1.5)

heat = Piecewise((u1, x < Rational(1, 3)), (u2, x < Rational(2, 3)), (u3, True))
output_positions = {"v1": 1 / 6, "v2": 1 / 2, "v3": 5 / 6}  # the middle of each third

plant = Plant(
    equations={v: v.dxx + heat - drain},
    boundary=[Eq(v.dx.at(0), 0), Eq(v.dx.at(1), 0)],
    outputs={name: v.at(position) for name, position in output_positions.items()},
    resolution=Resolution(intervals=31, step=0.0025, method="finite-volume"),
)

benchmark = Benchmark(
    "HeatedBar",
    plant,
    sample_time=0.005,
    settling_time=0.15,
    sensors={"v": list(output_positions.values())},
    setpoints=dict.fromkeys(output_positions, (0.4, 0.6)),
    weights=dict.fromkeys(output_positions, 1),
    experiments={
        "paper": Scenario(
            duration=0.3,
            start=Profiles({"v": 0.5}),
            setpoints={"v1": [(0, 0.6)], "v2": [(0, 0.45)], "v3": [(0, 0.55)]},
            about="Ours.",
        )
    },
    about="Three heaters set three temperatures along an insulated bar. The bar integrates their "
    "net heat, so it has no steady state of its own.",
    published=f"{SHANG}, equation 2.37: the model. Equations 2.40 and 2.41 solve it exactly.",
    ours="The three heaters, the drain, the bounds, the sample time, the sensors, the setpoints "
    "and every scenario.",
)
