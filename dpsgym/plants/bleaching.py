"""A pulp bleaching tower with axial dispersion, controlled by the chlorine dioxide fed to it."""

from dataclasses import replace

from dpsgym.model import Field, Input, Parameter, Plant, Resolution, danckwerts
from dpsgym.plants.sources import SHANG
from dpsgym.tasks import AtRest, Benchmark, Scenario, Steady
from dpsgym.tasks.sensors import evenly_spaced

L = Field("L", (2, 10), "kappa", "lignin")
C = Field("C", (0, 2.5), "g/l", "chlorine dioxide")
C_in = Input("C_in", (0.2, 3), "g/l", "chlorine dioxide in the feed")
L_in = Parameter("L_in", 9.0, "kappa", "lignin in the feed", spread=0.7)
kL = Parameter("kL", 0.0065, about="rate constant of lignin", spread=0.0007)
kC = Parameter("kC", 0.001, about="rate constant of chlorine dioxide")
v = Parameter("v", 1 / 30, "1/min", "velocity")
D = Parameter("D", 0.001, "1/min", "dispersion coefficient")

rate = C**2 * L**2

plant = Plant(
    equations={
        L: -v * L.dx + D * L.dxx - kL * rate,
        C: -v * C.dx + D * C.dxx - kC * rate,
    },
    boundary=[*danckwerts(L, L_in, v, D), *danckwerts(C, C_in, v, D)],
    outputs={"L_out": L.at(1)},
    costs={"chemical": C_in},
    resolution=Resolution(intervals=23, step=0.75),
    time_unit="min",
)

paper = Scenario(
    duration=300.0,
    start=Steady(setpoints={"L_out": 5.0}),
    setpoints={"L_out": [(0, 6.0)]},
    about="Figures 6.3 and 6.13.",
)
feed_steps = replace(
    paper,
    duration=720.0,
    start=Steady(setpoints={"L_out": 6.0}),
    disturbances={"L_in": [(60, 10.0), (360, 8.0)]},
    about="Figure 6.5.",
)

benchmark = Benchmark(
    "Bleaching",
    plant,
    sample_time=6.0,
    settling_time=120.0,
    sensors={"L": evenly_spaced(5), "C": evenly_spaced(5)},
    setpoints={"L_out": (3, 6.5)},
    stepped=["L_in"],
    analysers=["L", "C"],
    economise={"start": AtRest({"L_out": (3, 4)}), "constraints": {"L_out": [None, 4.5]}},
    experiments={
        "paper": paper,
        "feed-measured": replace(feed_steps, measured=["L_in"], about="Figure 6.4."),
        "feed-unmeasured": feed_steps,
    },
    about="A pulp bleaching tower in which convection dominates dispersion. The input acts at the "
    "inlet and shows at the outlet half an hour later.",
    published=f"{SHANG}, equation 6.23: the model, its values and the setpoint step.",
    ours="The bounds, the sensors, the sizes and times of the disturbances, and `economise`.",
)
