"""Families of plants as users write them, in SI units. Each draws one from a random generator.

Most are bare plants, so that their sensors, timing and setpoints are the defaults too.
"""

import numpy as np
from sympy import Piecewise, exp

from dpsgym import Benchmark, Eq, Field, Input, Parameter, Plant, State, danckwerts, integral, x


def between(rng, low, high):
    """Draw a number evenly in the logarithm, and round it to three digits."""
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")


def uncertain(rng, name, value, most=0.2):
    """Return a parameter whose spread is a random share of its value, of at most `most`."""
    return Parameter(name, value, spread=value * between(rng, most / 4, most))


def dead_time(rng):
    """A dosing line into a stirred tank."""
    length = between(rng, 3, 300)
    speed = between(rng, 0.2, 3)
    top = between(rng, 1e-4, 50)
    c = Field("c", (0, top))
    tank = State("tank", (0, top))
    dose = Input("dose", (0, top))
    v = uncertain(rng, "v", speed)
    gain = uncertain(rng, "gain", 0.9)
    lag = length / speed * between(rng, 0.25, 4)
    equations = {c: -v * c.dx, tank: (gain * c.at(length) - tank) / lag}
    return Plant(equations, [Eq(c.at(0), dose)], {"mixed": tank}, length=length)


def inverse_response(rng):
    """A wall, read by a sensor that its heated face also reaches, with the other sign."""
    length = between(rng, 0.005, 0.3)
    a = between(rng, 1e-7, 1e-4)
    T = Field("T", (290, 490))
    face = Input("face", (290, 490))
    loss = uncertain(rng, "loss", between(rng, 0.1, 0.5) * a / length**2)
    rate = uncertain(rng, "a", a) * T.dxx - loss * (T - 290)
    read = T.at(length) - between(rng, 0.1, 0.4) * (face - 290)
    ends = [Eq(T.at(0), face), Eq(T.dx.at(length), 0)]
    return Plant({T: rate}, ends, {"read": read}, length=length)


def integrating(rng):
    """An insulated ingot, heated or cooled at one face and read inside."""
    length = between(rng, 0.02, 0.5)
    k = between(rng, 10, 300)
    most = k / length * between(rng, 30, 200)
    T = Field("T", (300, 500))
    flux = Input("flux", (-most, most))
    capacity = uncertain(rng, "C", 3.5e6)
    leak = Parameter("leak", 0.0, spread=0.1 * most)
    ends = [Eq(-k * T.dx.at(0), flux), Eq(-k * T.dx.at(length), leak)]
    inside = T.at(length * between(rng, 0.3, 1))
    return Plant({T: k / capacity * T.dxx}, ends, {"inside": inside}, length=length)


def silo(rng):
    """A belt that fills a silo, which is drawn from at an uncertain rate."""
    length = between(rng, 20, 400)
    speed = between(rng, 0.5, 4)
    most = between(rng, 5, 500)
    full = most * length / speed * between(rng, 2, 10)
    q = Field("q", (0, most))
    mass = State("mass", (0, full))
    feed = Input("feed", (0, most))
    drawn = uncertain(rng, "drawn", most / 2)
    equations = {q: -uncertain(rng, "v", speed, 0.1) * q.dx, mass: q.at(length) - drawn}
    return Plant(equations, [Eq(q.at(0), feed)], {"stored": mass}, length=length)


def unstable(rng):
    """A pile that heats itself, and is cooled at one face."""
    length = between(rng, 0.1, 4)
    a = between(rng, 1e-7, 1e-5)
    T = Field("T", (300, 380))
    face = Input("face", (280, 400))
    growth = uncertain(rng, "growth", between(rng, 3.2, 5) * a / length**2, 0.08)
    ends = [Eq(T.at(0), face), Eq(T.dx.at(length), 0)]
    outputs = {"mean": integral(T) / length}
    return Plant({T: a * T.dxx + growth * (T - 340)}, ends, outputs, length=length)


def spare_input(rng):
    """A bar with a heater in watts and a coolant in kelvin, for one temperature."""
    length = between(rng, 0.05, 2)
    a = between(rng, 1e-5, 1e-4)
    k = between(rng, 20, 200)
    T = Field("T", (280, 400))
    coolant = Input("coolant", (280, 330))
    power = Input("power", (0, between(rng, 200, 600) * k / length**2))
    heated = Piecewise((1, x < length / 2), (0, True))
    loss = uncertain(rng, "loss", between(rng, 0.3, 3) * a / length**2)
    rate = a * T.dxx + a / k * power * heated - loss * (T - 293)
    ends = [Eq(T.dx.at(0), 0), Eq(T.at(length), coolant)]
    return Plant({T: rate}, ends, {"tip": T.at(length * between(rng, 0.1, 0.6))}, length=length)


def spare_output(rng):
    """A membrane with one feed, whose concentration and flux should both follow setpoints."""
    length = between(rng, 1e-5, 1e-3)
    d = between(rng, 1e-11, 1e-9)
    top = between(rng, 1, 2000)
    c = Field("c", (0, top))
    feed = Input("feed", (0, top))
    solubility = uncertain(rng, "S", 0.8)
    decay = between(rng, 0.2, 3) * d / length**2
    ends = [Eq(c.at(0), solubility * feed), Eq(c.at(length), 0)]
    outputs = {"inside": c.at(length / 3), "flux": -d * c.dx.at(length)}
    return Plant({c: d * c.dxx - decay * c}, ends, outputs, length=length)


def mixed_units(rng):
    """A jacketed tube, whose outlet's temperature in K and trace product in mol/l are both set."""
    length = between(rng, 1, 30)
    speed = between(rng, 0.01, 1)
    top = between(rng, 1e-6, 1e-2)
    T = Field("T", (300, 380))
    c = Field("c", (0, top))
    jacket = Input("jacket", (300, 380))
    feed = Input("feed", (0.2 * top, top))
    flush = speed / length
    d = speed * length / between(rng, 8, 40)
    k = uncertain(rng, "k", between(rng, 0.3, 1) * flush)
    h = uncertain(rng, "h", between(rng, 1, 4) * flush)
    rate = k * exp(between(rng, 500, 2000) * (1 / 340 - 1 / T)) * c
    equations = {
        T: d * T.dxx - speed * T.dx + h * (jacket - T) + between(rng, 3, 20) / top * rate,
        c: d * c.dxx - speed * c.dx - rate,
    }
    ends = [danckwerts(T, 320, speed, d), danckwerts(c, feed, speed, d)]
    return Plant(equations, ends, {"T_out": T.at(length), "c_out": c.at(length)}, length=length)


def interacting(rng):
    """A plate heated at both faces, with two sensors that each feel both."""
    length = between(rng, 0.002, 0.2)
    a = between(rng, 1e-7, 1e-5)
    T = Field("T", (273, 473))
    left = Input("left", (273, 473))
    right = Input("right", (0, 4e4))
    k = 2e2 * length
    loss = uncertain(rng, "loss", between(rng, 1, 4) * a / length**2, 0.1)
    ends = [Eq(T.at(0), left), Eq(k * T.dx.at(length), right)]
    near = between(rng, 0.15, 0.35) * length
    outputs = {"near": T.at(near), "far_mV": 0.041 * (T.at(length - near) - 273)}
    rate = uncertain(rng, "a", a, 0.1) * T.dxx - loss * (T - 293)
    return Plant({T: rate}, ends, outputs, length=length)


def throttled(rng):
    """A steam-heated tube, whose flow sets both its gain and its dead time."""
    length = between(rng, 2, 60)
    most = between(rng, 1e-4, 5e-2)
    area = most / between(rng, 0.5, 3)
    T = Field("T", (290, 400))
    flow = Input("flow", (most / between(rng, 2.5, 5), most))
    h = uncertain(rng, "h", between(rng, 0.4, 1) * most / area / length, 0.1)
    rate = -flow / area * T.dx + h * (Parameter("steam", 400.0, spread=3.0) - T)
    return Plant({T: rate}, [Eq(T.at(0), 290)], {"T_out": T.at(length)}, length=length)


def recycle(rng):
    """A second-order reactor, a part of whose outlet comes back through a tank."""
    length = between(rng, 1, 20)
    speed = between(rng, 0.005, 0.5)
    top = between(rng, 10, 5000)
    c = Field("c", (0, top))
    tank = State("tank", (0, top))
    feed = Input("feed", (0.1 * top, top))
    back = between(rng, 0.3, 0.7)
    k = uncertain(rng, "k", between(rng, 0.3, 2) * speed / length / top)
    lag = between(rng, 0.5, 3) * length / speed
    equations = {c: -speed * c.dx - k * c**2, tank: (c.at(length) - tank) / lag}
    inlet = Eq(c.at(0), (1 - back) * feed + back * tank)
    return Plant(equations, [inlet], {"product": c.at(length)}, length=length)


def measured_flow(rng):
    """A hot-water main with a heavy wall, whose flow is measured and varies widely."""
    length = between(rng, 20, 500)
    flow = between(rng, 0.5, 20)
    water = between(rng, 2, 30)
    T = Field("T", (283, 363))
    W = Field("W", (283, 363))
    supply = Input("supply", (283, 363))
    m = uncertain(rng, "m", flow, 0.6)
    delay = length * water / flow
    exchange = between(rng, 1, 5) / delay * (T - W)
    wall = between(rng, 0.2, 0.8)
    equations = {T: -m / water * T.dx - exchange, W: exchange / wall - 0.05 * (W - 288) / delay}
    plant = Plant(equations, [Eq(T.at(0), supply)], {"T_out": T.at(length)}, length=length)
    sensors = {"T": [length], "m": True}
    settling = float(f"{5 * delay:.2g}")
    return Benchmark("Main", plant, settling / 30, settling, sensors, {"T_out": (318, 338)})


def radiating(rng):
    """A slab in a furnace, which it sees through the fourth power of its temperature."""
    length = between(rng, 0.03, 0.3)
    k = between(rng, 10, 50)
    T = Field("T", (500, 1400))
    furnace = Input("furnace", (800, 1500))
    radiated = uncertain(rng, "emissivity", 0.7) * 5.67e-8 * (furnace**4 - T.at(0) ** 4)
    lost = uncertain(rng, "h", between(rng, 10, 60)) * (T.at(length) - 300)
    ends = [Eq(-k * T.dx.at(0), radiated), Eq(-k * T.dx.at(length), lost)]
    return Plant({T: k / 4e6 * T.dxx}, ends, {"back": T.at(length)}, length=length)


def pipeline(rng):
    """A gas line that rings, with a compressor at one end and a consumer at the other."""
    length = between(rng, 2e3, 5e4)
    sound = 380.0
    most = between(rng, 20, 300)
    p = Field("p", (4e6, 6e6))
    q = Field("q", (0, 2 * most))
    head = State("head", (4e6, 6e6))
    area = most * sound / between(rng, 1e5, 4e5)
    asked = Input("asked", (4e6, 6e6))
    drawn = uncertain(rng, "drawn", most)
    friction = uncertain(rng, "f", between(rng, 0.7, 3) * sound / length)
    equations = {
        p: -(sound**2) / area * q.dx,
        q: -area * p.dx - friction * q,
        head: (asked - head) * sound / length * between(rng, 1, 3),
    }
    ends = [Eq(p.at(0), head), Eq(q.at(length), drawn)]
    return Plant(equations, ends, {"delivered": p.at(length)}, length=length)


def counter_current(rng):
    """An absorber, whose solvent's flow sets the few parts in a million that the gas keeps."""
    height = between(rng, 3, 25)
    rising = between(rng, 0.3, 2)
    most = between(rng, 0.02, 0.1)
    top = between(rng, 1e-5, 1e-2)
    solvent = Input("solvent", (0.4 * most, most))
    gas = Field("gas", (0, top))
    liquid = Field("liquid", (0, top))
    passed = uncertain(rng, "kLa", between(rng, 1, 3) * rising / height, 0.08) * (gas - liquid)
    equations = {
        gas: -rising * gas.dx - passed,
        liquid: solvent * liquid.dx + passed * 0.6 * most / rising,
    }
    ends = [Eq(gas.at(0), uncertain(rng, "fed", top, 0.04)), Eq(liquid.at(height), 0)]
    return Plant(equations, ends, {"slip": gas.at(height)}, length=height)


FAMILIES = (
    dead_time,
    inverse_response,
    integrating,
    silo,
    unstable,
    spare_input,
    spare_output,
    mixed_units,
    interacting,
    throttled,
    recycle,
    measured_flow,
    radiating,
    pipeline,
    counter_current,
)
