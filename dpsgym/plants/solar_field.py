"""One loop of a field of parabolic troughs, whose oil is heated by the sun."""

from sympy import Max

from dpsgym.model import Eq, Field, Input, Parameter, Plant, Resolution, integral
from dpsgym.tasks import AtRest, Benchmark, Scenario, Steady
from dpsgym.tasks.sensors import evenly_spaced

LENGTH = 172.0  # m
CROSS_SECTION = 5.07e-4  # m², inside the pipe
OIL_VOLUME = 0.507  # l/m, which is the cross-section in the units of the flow
PIPE_CAPACITY = 1064  # J/(m K)
LOSS = 0.9  # W/(m K), from the pipe to the air
AMBIENT = 25  # °C

Tm = Field("Tm", (180, 280), "°C", "temperature of the pipe")
Tf = Field("Tf", (180, 280), "°C", "temperature of the oil")
q = Input("q", (0.2, 1.2), "l/s", "flow of oil")
sun = Parameter("I", 800.0, "W/m²", "irradiance", spread=40.0)
optics = Parameter("optics", 0.86, "m", "aperture times optical efficiency", spread=0.03)
Tin = Parameter("Tin", 180.0, "°C", "oil at the inlet", spread=2.0)

transfer = 128 * (q / 0.7) ** 0.8 * (Tm - Tf)  # W/m, from the pipe to the oil
oil_density = 903 - 0.672 * Tf  # kg/m³
oil_specific_heat = 1820 + 3.478 * Tf  # J/(kg K)
oil_capacity = CROSS_SECTION * oil_density * oil_specific_heat  # J/(m K)

plant = Plant(
    equations={
        Tm: (optics * sun - LOSS * (Tm - AMBIENT) - transfer) / PIPE_CAPACITY,
        Tf: -q / OIL_VOLUME * Tf.dx + transfer / oil_capacity,
    },
    boundary=[Eq(Tf.at(0), Tin)],
    outputs={"T_out": Tf.at(LENGTH)},
    constraints={"hot": Tf <= 268},
    # The kW that are lost beyond what a pipe at the inlet's temperature loses, if any are.
    costs={"heat": Max(integral(LOSS * (Tm - Tin)) / 1000, 0)},
    length=LENGTH,
    resolution=Resolution(intervals=31, step=3.75),
    time_unit="s",
)

benchmark = Benchmark(
    "SolarField",
    plant,
    sample_time=30.0,
    settling_time=900.0,
    sensors={"Tf": evenly_spaced(5, LENGTH), "I": True},
    setpoints={"T_out": (240, 265)},
    operate={"dips": {"I": {"fraction": 0.5, "time": 240.0, "every": 900.0}}},
    economise={
        "start": AtRest({"T_out": (250, 260)}),
        "constraints": {"T_out": [245, None]},
        "forecast": {"I": {"time": 600.0, "error": 0.1}},
    },
    experiments={
        "paper": Scenario(
            duration=1800.0,
            start=Steady(inputs={"q": 0.6}),
            setpoints={"T_out": [(0, 265)]},
            about="Ours.",
        )
    },
    about="Oil flows through 172 m of sunlit pipe, and the flow sets both its gain and its dead "
    "time. The irradiance is measured. In `operate`, clouds cut it by up to a half for some "
    "minutes.",
    ours="Everything. The values are simplified from second-hand accounts of the ACUREX field, "
    "which disagree.",
)
