"""A pipe with running costs, whose economic optima are known in closed form."""

import numpy as np

import dpsgym
from dpsgym import Benchmark, Eq, Field, Input, Parameter, Plant, integral

# At rest c(1) = GAIN (u + load), which gives each optimum in closed form.
c = Field("c", (0, 4))
u = Input("u", (0, 4))
load = Parameter("load", 0.0, spread=0.3)
GAIN = np.exp(-0.5)
COSTS = {"feed": u, "pump": u**2, "stock": integral(c)}
PIPE = Plant(
    {c: -c.dx - 0.5 * c},
    [Eq(c.at(0), u + load)],
    {"y": c.at(1)},
    costs=COSTS,
    resolution=dpsgym.Resolution(40, 0.025),
)
BENCH = Benchmark("Costly", PIPE, 0.1, 3.0, {"c": [0.5, 1.0]}, {"y": (0.5, 2.0)})
OPTIMA = {
    "a price": ({"prices": {"feed": 0.3}}, 1.5 - 0.3 / (2 * GAIN)),
    "a curved price": ({"prices": {"pump": 0.1}}, 1.5 / (1 + 0.1 / GAIN**2)),
    "a zone": ({"prices": {"feed": 0.1}, "zones": {"y": 0.4}}, 1.1 - 0.1 / (2 * GAIN)),
    "a constraint": (
        {"prices": {"stock": 1}, "weights": {"y": 0}, "constraints": {"y": [0.8, None]}}
        | {"constraint_penalty": 10},
        0.8,
    ),
}
