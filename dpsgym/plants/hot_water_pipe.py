"""An insulated steel pipe of 39 m, whose values were fitted to measurements of it."""

from sympy import Max, pi

from dpsgym.model import Eq, Field, Input, Parameter, Plant, Resolution, integral
from dpsgym.tasks import AtRest, Benchmark

LENGTH = 39.0  # m
DIAMETER = 0.05248  # m
DENSITY = 995.0  # kg/m³, of water
SPECIFIC_HEAT = 4180.0  # J/(kg K), of water
LOSS = 0.462  # W/(m K), through the insulation
AMBIENT = 18.0  # °C

T = Field("T", (10, 80), "°C", "water")
W = Field("W", (10, 80), "°C", "wall")
T_in = Input("T_in", (10, 80), "°C", "water at the inlet")
m = Parameter("m", 1.25, "kg/s", "flow", spread=0.65)
h = Parameter("h", 1662.0, "W/(m² K)", "heat transfer to the wall, at 1 kg/s", spread=78.0)
C = Parameter("C", 2749.0, "J/(m K)", "heat capacity of the wall", spread=88.0)

water_mass = DENSITY * pi * DIAMETER**2 / 4  # kg/m
heat_to_wall = h * m**0.8 * pi * DIAMETER * (T - W)  # W/m
heat_lost = LOSS * (W - AMBIENT)  # W/m

plant = Plant(
    equations={
        T: -m / water_mass * T.dx - heat_to_wall / (SPECIFIC_HEAT * water_mass),
        W: (heat_to_wall - heat_lost) / C,
    },
    boundary=[Eq(T.at(0), T_in)],
    outputs={"T_out": T.at(LENGTH)},
    # In kW. A pipe that is colder than the room earns nothing for the heat that it gains.
    costs={"heat": Max(integral(heat_lost) / 1000, 0)},
    length=LENGTH,
    resolution=Resolution(intervals=120),
    time_unit="s",
)

benchmark = Benchmark(
    "HotWaterPipe",
    plant,
    sample_time=10.0,
    settling_time=500.0,
    sensors={"T": [LENGTH], "m": True},
    setpoints={"T_out": (45, 60)},
    noise=0.0015,
    stepped=["m"],
    economise={
        "start": AtRest({"T_out": (57, 60)}),
        # A consumer's heat exchanger needs hotter water to pass more heat.
        "constraints": {"supply": (T.at(LENGTH) >= 37.5 + 10 * m, 7.5)},
        "forecast": {"m": {"time": 300.0, "error": 0.05}},
    },
    about="The inlet's temperature must bring the outlet's to its setpoint. The water takes one to "
    "two minutes to get there, as the measured flow drifts, and warms the wall on its way.",
    published="The pipe was measured at the University of Liège, and its logs are published in the "
    "Modelica IBPSA Library.",
    ours="The model, the sensors and every scenario. `h` and `C` and their spreads are fitted "
    "to three of those logs, and the flows span theirs. In "
    "`economise` the supply temperature must rise with the flow, as a heating curve has it.",
)
