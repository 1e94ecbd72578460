"""Six pipes of a district heating network in Pongau, which take hot water to three consumers."""

from sympy import Expr, Max, pi

from dpsgym.model import Eq, Field, Input, Parameter, Plant, Resolution, integral
from dpsgym.tasks import AtRest, Benchmark

DENSITY = 975.0  # kg/m³, of hot water
SPECIFIC_HEAT = 4190.0  # J/(kg K)
# The heat capacity of the water and of the steel wall, in J/(m K).
WIDE = DENSITY * SPECIFIC_HEAT * float(pi) * 0.0825**2 / 4 + 3446.0
NARROW = DENSITY * SPECIFIC_HEAT * float(pi) * 0.0273**2 / 4 + 1226.0

T1 = Input("T1", (350, 385), "K", "supply at point 1")
outdoors = Parameter("outdoors", 275.0, "K", "outdoor air", spread=5.0)
m1 = Parameter("m1", 27.0, "kg/s", "flow at point 1", spread=4.0, bounds=(0, None))
m2 = Parameter("m2", 0.09, "kg/s", "flow to point 2", spread=0.02, bounds=(0, None))
m3 = Parameter("m3", 0.034, "kg/s", "flow to point 3", spread=0.008, bounds=(0, None))
m4 = Parameter("m4", 0.02, "kg/s", "flow to point 4", spread=0.005, bounds=(0, None))
R = Parameter("R", 3.8, "m K/W", "resistance of the wide pipes to the air", spread=0.4)
R2 = Parameter("R2", 5.0, "m K/W", "resistance of pipe 2", spread=0.5)
R3 = Parameter("R3", 5.1, "m K/W", "resistance of pipe 3", spread=0.5)
R4 = Parameter("R4", 5.0, "m K/W", "resistance of pipe 4", spread=0.5)

equations: dict[Field, Expr] = {}
boundary: list[Eq] = []
losses: list[Expr] = []


def pipe(
    name: str, length: float, capacity: float, flow: Expr, resistance: Expr, inlet: Expr
) -> Expr:
    """Add a pipe whose wall has the water's temperature, and return its outlet's temperature."""
    T = Field(name, (320, 385), "K", f"water in pipe {name[-1]}", length=length)
    loss = (T - outdoors) / resistance  # W/m
    equations[T] = (-flow * SPECIFIC_HEAT * T.dx - loss) / capacity
    boundary.append(Eq(T.at(0), inlet))
    losses.append(integral(loss))
    return T.at(length)


branch = pipe("P0", 20, WIDE, m1, R, T1)
junction_a = pipe("P1", 115, WIDE, m2 + m3 + m4, R, branch)
junction_b = pipe("P5", 20, WIDE, m2 + m3, R, junction_a)
point_2 = pipe("P2", 76, NARROW, m2, R2, junction_b)
point_3 = pipe("P3", 38, NARROW, m3, R3, junction_b)
point_4 = pipe("P4", 29, NARROW, m4, R4, junction_a)

plant = Plant(
    equations,
    boundary,
    outputs={"T2": point_2},
    costs={"heat": Max(sum(losses) / 1000, 0)},  # in kW
    resolution=Resolution(intervals=240, step=50),
    time_unit="s",
)

benchmark = Benchmark(
    "DistrictHeating",
    plant,
    sample_time=600.0,
    settling_time=18000.0,
    sensors={"P2": [76], "P3": [38], "P4": [29], "m2": True, "m3": True, "m4": True},
    setpoints={"T2": (354, 366)},
    noise=0.002,
    stepped=["m2", "m3", "m4"],
    economise={
        "start": AtRest({"T2": (364, 366)}),
        "constraints": {
            "point_2": (point_2 >= 355, 6.0),
            "point_3": (point_3 >= 352, 6.0),
            "point_4": (point_4 >= 352, 6.0),
        },
    },
    about="The supply temperature must bring point 2 to its setpoint. The water takes nearly two "
    "hours to get there, as the consumers' measured flows drift. Pipe 0 leads to a branch that is "
    "not modelled, and pipe 1 on to a junction. From there pipe 4 serves point 4, and pipe 5 leads "
    "to pipes 2 and 3, which serve points 2 and 3.",
    published="The network was measured by the Austrian Institute of Technology in January 2009. "
    "Its pipes and its log are published in the Modelica IBPSA Library, as PlugFlowAIT.",
    ours="The wall at the water's temperature, the sensors and every scenario. The resistances "
    "are fitted to the first four days of that log, and the flows are typical of it. `economise` "
    "loses the least heat with every consumer above a limit.",
)
