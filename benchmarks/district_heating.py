"""DistrictHeating against a week of measurements: python benchmarks/district_heating.py LOG

LOG is a CSV of the Pongau week in the Modelica IBPSA Library (PlugFlowAIT), with the columns time,
T1 to T4, m1 to m4 and outdoors, in s, K and kg/s. The resistances are fitted to its first four
days, and the table gives the errors on the last three.
"""

import sys

import numpy as np
from measured import keep

import dpsgym

FITTED_SECONDS = 4 * 86400
POINTS = {"T2": "P2(76)", "T3": "P3(38)", "T4": "P4(29)"}
DRIVING = "T1", "m1", "m2", "m3", "m4", "outdoors"
LIBRARY_RESISTANCES = {"R": 4.76, "R2": 5.07, "R3": 5.07, "R4": 5.07}  # m K/W


def read(path):
    """Return the log. Without flow, point 4's sensor cools toward the room, and so is left out."""
    columns = {name: name for name in DRIVING} | {key: name for name, key in POINTS.items()}
    log = dpsgym.read_log(path, columns, time="time")
    return log.without(POINTS["T4"], log.columns["m4"] == 0)


def held_out_errors(plant, log):
    """Return the RMS errors of points 2 and 3 on the last three days, in a replay of the week."""
    residuals = dpsgym.replay(plant, log).residuals
    is_held_out = log.times >= FITTED_SECONDS
    by_point = [residuals[POINTS[name]][is_held_out] for name in ("T2", "T3")]
    return [f"{np.sqrt(np.nanmean(errors**2)):.2f}" for errors in by_point]


def table(path):
    """Yield the header, and a row for the library's resistances and for the fitted ones."""
    log = read(path)
    published = dpsgym.find_benchmark("DistrictHeating").plant.with_parameters(LIBRARY_RESISTANCES)
    first_days = log[: np.searchsorted(log.times, FITTED_SECONDS)]
    fit = dpsgym.fit(published, first_days, list(LIBRARY_RESISTANCES))
    yield ["Resistances", *LIBRARY_RESISTANCES, "Point 2 (K)", "Point 3 (K)"]
    for label, plant in {"the library's": published, "fitted": fit.plant}.items():
        values = [plant.values()[plant.value_index(name)] for name in LIBRARY_RESISTANCES]
        yield [label, *(f"{value:.2f}" for value in values), *held_out_errors(plant, log)]


if __name__ == "__main__":
    keep("district_heating", table(sys.argv[1]))
