"""Writes the simulated logs beside this file: python examples/logs/simulate.py

The pipe is that of HotWaterPipe, but this simulator shares no code with dpsgym. In each of its
steps the water moves on by exactly one cell, and then exchanges heat with the wall.
"""

import sys
from pathlib import Path

import numpy as np

LENGTH = 39.0  # m
DIAMETER = 0.05248  # m
WATER_MASS = 995.0 * np.pi * DIAMETER**2 / 4  # kg/m
WATER_CAPACITY = 4180.0 * WATER_MASS  # J/(m K)
WALL_CAPACITY = 2749.0  # J/(m K), which is the parameter C
TRANSFER = 1662.0  # W/(m² K) at 1 kg/s, which is the parameter h
LOSS = 0.462  # W/(m K)
AMBIENT = 18.0  # °C
CELLS = 600

NOISE = 0.08  # K, of each thermometer on the outlet. All are read to 0.1 K.
SAMPLE_TIME = 3.0  # s
DURATION = 900.0  # s
GAP = 640.0, 700.0  # s, between which the second log's recorder was off

# The flow in kg/s, and the inlet's temperature at some times.
TESTS = {
    "simulated-1": (1.25, {0: 18, 12: 18, 30: 52, 420: 52, 440: 30}),
    "simulated-2": (0.6, {0: 18, 21: 18, 45: 40, 330: 41, 360: 24}),
    "simulated-3": (1.9, {0: 18, 9: 18, 24: 60, 300: 60, 330: 35, 600: 35, 612: 48}),
}


def simulate(flow, inlet, times):
    """Return the water's and the wall's temperature at the outlet, from a pipe at ambient."""
    step = WATER_MASS * LENGTH / CELLS / flow
    conductance = TRANSFER * flow**0.8 * np.pi * DIAMETER  # W/(m K)
    water = np.full(CELLS + 1, AMBIENT)
    wall = np.full(CELLS + 1, AMBIENT)
    clock = np.arange(0, times[-1] + step, step)
    outlet = []
    for time in clock:
        outlet.append((water[-1], wall[-1]))
        heat = conductance * (water - wall) * step
        wall += (heat - LOSS * (wall - AMBIENT) * step) / WALL_CAPACITY
        water = np.append(inlet(time + step), (water - heat / WATER_CAPACITY)[:-1])
    return [np.interp(times, clock, column) for column in np.transpose(outlet)]


def write_logs(folder):
    """Write a CSV file for each of the tests."""
    generator = np.random.default_rng(0)
    for name, (flow, corners) in TESTS.items():
        times = np.arange(0, DURATION + 1, SAMPLE_TIME)
        if name == "simulated-2":
            times = times[(times < GAP[0]) | (times > GAP[1])]

        def inlet(time, corners=corners):
            return np.interp(time, list(corners), list(corners.values()))

        water, wall = simulate(flow, inlet, times) + generator.normal(0, NOISE, (2, len(times)))
        rows = np.column_stack([times, np.full(len(times), flow), wall, water, inlet(times)])
        header = "time,flow,outlet_wall,outlet_water,inlet_water"
        formats = ["%g", "%g", "%.1f", "%.1f", "%.1f"]
        np.savetxt(Path(folder, f"{name}.csv"), rows, formats, ",", header=header, comments="")


if __name__ == "__main__":
    write_logs(sys.argv[1] if sys.argv[1:] else Path(__file__).parent)
