"""One pool of an irrigation canal, by the Saint-Venant equations."""

from sympy import Abs, Max, Rational, sqrt

from dpsgym.model import Eq, Field, Input, Parameter, Plant, Resolution, State, ddx
from dpsgym.tasks import Benchmark, Scenario, Steady

LENGTH = 7000.0  # m
GRAVITY = 9.81  # m/s²
BED_SLOPE = 1e-4  # m/m
BED_WIDTH = 7  # m
SIDE_SLOPE = 1.5  # m across for each m up the bank
WEIR_HEIGHT = 1.8  # m
WEIR_COEFFICIENT = 21.9  # m³/s for the square root of each m of water over the weir
GATE_LAG = 300  # s

y = Field("y", (1.6, 2.5), "m", "depth")
Q = Field("Q", (8, 18), "m³/s", "discharge")
gate = State("gate", (8, 18), "m³/s", "flow through the head gate")
u = Input("u", (8, 18), "m³/s", "inflow that is asked for")
manning = Parameter("manning", 0.02, about="Manning's roughness")
offtake = Parameter("offtake", 1.7, "m³/s", "water drawn at the end", spread=1.2)

# The cross-section is a trapezium.
area = (BED_WIDTH + SIDE_SLOPE * y) * y
surface_width = BED_WIDTH + 3 * y  # it gains twice the side slope for each m of depth
perimeter = BED_WIDTH + 2 * sqrt(1 + SIDE_SLOPE**2) * y  # the wetted part

# The friction slope follows Manning's formula.
friction = manning**2 * Q * Abs(Q) * (perimeter / area) ** Rational(4, 3) / area**2
weir_flow = WEIR_COEFFICIENT * sqrt(Max(y.at(LENGTH) - WEIR_HEIGHT, 0))

plant = Plant(
    equations={
        y: -Q.dx / surface_width,
        Q: -ddx(Q**2 / area) + GRAVITY * area * (BED_SLOPE - friction - y.dx),
        gate: (u - gate) / GATE_LAG,
    },
    boundary=[Eq(Q.at(0), gate), Eq(Q.at(LENGTH), offtake + weir_flow)],
    outputs={"depth": y.at(LENGTH)},
    constraints={"bank": y <= 2.3},
    length=LENGTH,
    resolution=Resolution(intervals=63, step=150.0),
    time_unit="s",
)

benchmark = Benchmark(
    "Canal",
    plant,
    sample_time=300.0,
    settling_time=9000.0,
    sensors={"y": [0.0, LENGTH / 2, LENGTH]},
    setpoints={"depth": (1.95, 2.25)},
    experiments={
        "paper": Scenario(
            duration=18_000.0,
            start=Steady(inputs={"u": 13.7}),
            setpoints={"depth": [(0, 2.2)]},
            about="Ours.",
        )
    },
    about="A gate at the head sets the depth at a weir 7 km downstream. Waves take about 1,520 s "
    "down and 2,110 s up. At high setpoints the water is deepest at the head, near the bank.",
    published="The first pool of ASCE test canal 2. We could not open its description, so its "
    "figures are second-hand.",
    ours="The gate, the weir, the constraint, the bounds, the sample time, the sensors, the "
    "setpoints and every scenario.",
)
