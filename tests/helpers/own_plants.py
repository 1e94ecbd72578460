"""Plants that the solvers were not written around, declared as a user would."""

from sympy import Piecewise, pi, sin

from dpsgym import Eq, Field, Input, Parameter, Plant, danckwerts, integral, norm, x

q = Field("q", (0, 2))
u = Input("u", (0.5, 1.5))

nu = Parameter("nu", 0.2)
burgers = Plant({q: -q * q.dx + nu * q.dxx}, [Eq(q.at(0), u), Eq(q.at(1), 0.5)], {"y": q.at(0.5)})

w = Field("w", (-1, 1))
edge = Input("edge", (-2, 2))
unstable = Plant(
    {w: w.dxx + Parameter("growth", 12.0) * w - w**3},
    [Eq(w.at(0), 0), Eq(w.at(1), edge)],
    {"y": integral(w)},
)

widening = Plant({q: -(1 + x) * q.dx - q}, [Eq(q.at(0), u)], {"y": q.at(1)})

zones = [Input(f"zone{k}", (0, 3)) for k in range(3)]
jacket = Piecewise((zones[0], x < 1 / 3), (zones[1], x < 2 / 3), (zones[2], True))
three_zones = Plant(
    {q: -q.dx + 4 * (jacket - q)}, [Eq(q.at(0), 0)], {"misfit": norm(q - 1.5 * sin(pi * x / 1.5))}
)

coolant = Field("coolant", (0, 2))
jacketed = Plant(
    {q: 0.1 * q.dxx - q.dx + 2 * (coolant - q), coolant: 2 * coolant.dx + (q - coolant)},
    [*danckwerts(q, 0.2, 1, 0.1), Eq(coolant.at(1), u)],
    {"y": q.at(1)},
)

heat = Input("heat", (-20, 20))
linear = Plant({q: -2 * q.dx - 0.7 * q + 1.3 * heat}, [Eq(q.at(0), 0.4)], {"y": q.at(1)})

push = Input("push", (0, 4))
nonlinear_in_slope = Plant({q: -q.dx - 0.1 * q.dx**2 - q + push}, [Eq(q.at(0), 0)], {"y": q.at(1)})

sphere = Plant(
    {q: q.dxx + 2 / x * q.dx - Parameter("thiele", 3.0) ** 2 * q},
    [Eq(q.dx.at(0), 0), Eq(q.at(1), u)],
    {"mean": integral(3 * x**2 * q)},
)
