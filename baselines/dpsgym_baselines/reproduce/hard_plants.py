"""Known results on three plants that no published controller goes with."""

import numpy as np
import scipy.integrate
import scipy.optimize

from dpsgym._support.arrays import Array
from dpsgym.analysis.linear import linearise
from dpsgym.backends.numba.solver import Solver
from dpsgym.model import Plant
from dpsgym.plants.registry import find_benchmark
from dpsgym.tasks.steady_points import steady_state
from dpsgym_baselines.reproduce.findings import Claim, Finding, lines

ONSET = 20.21799
FREQUENCY = 14.01109


def _leading(plant: Plant, level: float, intervals: int = 191) -> complex:
    steady = steady_state(plant, inputs=level)
    return complex(linearise(plant, steady, intervals).eigenvalues[0])


def _response(plant: Plant, step: float, level: float, inputs: Array) -> tuple[Array, Array]:
    """From the steady state under `level`."""
    solver = Solver(plant, step)
    start = steady_state(plant, inputs=level).at(solver.grid.nodes)
    return step * np.arange(len(inputs) + 1, dtype=float), solver.rollout(start, inputs).outputs[
        :, 0
    ]


def _period(times: Array, series: Array) -> float:
    """Between the last two upward crossings of the mean."""
    gaps = series - series[len(series) // 2 :].mean()
    rising = np.flatnonzero((gaps[:-1] < 0) & (gaps[1:] >= 0))[-2:]
    crossings = [np.interp(0, gaps[k : k + 2], times[k : k + 2]) for k in rising]
    return float(crossings[1] - crossings[0])


def draw_resonance() -> Finding:
    plant = find_benchmark("MeltSpinning").plant
    onset = scipy.optimize.brentq(lambda ratio: _leading(plant, ratio).real, 15, 25, xtol=1e-4)
    frequency = abs(_leading(plant, onset).imag)
    runs = {f"draw ratio {w}": _response(plant, 0.02, w - 0.5, np.full(300, w)) for w in (18, 23)}
    below, above = (np.ptp(y[-50:]) / np.ptp(y[25:75]) for _, y in runs.values())
    claims = [
        Claim(
            "Draw resonance starts at a draw ratio of",
            f"{ONSET}",
            f"{onset:.3f}",
            abs(onset / ONSET - 1) < 0.002,
        ),
        Claim(
            "Its angular frequency there is",
            f"{FREQUENCY}",
            f"{frequency:.3f}",
            abs(frequency / FREQUENCY - 1) < 0.002,
        ),
        Claim(
            "A disturbance dies below that ratio, and grows above it.",
            "by linear stability",
            f"over 5 units of time, a factor of {below:.2g} at 18 and {above:.2g} at 23",
            below < 1 < above,
        ),
    ]
    method = (
        "The onset is where the linearisation's leading eigenvalue crosses the imaginary axis. The "
        "figures beside ours are the classical ones for an isothermal Newtonian fibre, second-hand."
    )
    return Finding(
        "Melt spinning: the onset of draw resonance",
        claims,
        lines(runs, "time", "radius"),
        method=method,
    )


def crystalliser_moments(times: Array, start: Array, feed: float) -> Array:
    """The count of crystals by the equations of m0 to m3 and y, which close exactly."""

    def rates(_: float, state: Array) -> list[float]:
        m0, m1, m2, m3, y = state
        solute = (1 - y - (40 - y) * y * m2 + feed) / (1 - m3)
        births = 200 * (1 - m3) * np.exp(-3 / y**2)
        return [births - m0, y * m0 - m1, y * m1 - m2, y * m2 - m3, solute]

    return scipy.integrate.solve_ivp(
        rates, (0, times[-1]), start, t_eval=times, rtol=1e-9, atol=1e-12
    ).y[0]


def crystalliser_cycle() -> Finding:
    plant = find_benchmark("Crystalliser").plant
    times, count = _response(plant, 0.1, 0.1, np.zeros(1200))
    steady = steady_state(plant, inputs=0.1)
    y = steady.profiles[1, 0]
    exact = crystalliser_moments(times, np.append(steady.outputs[0] * y ** np.arange(4), y), 0.0)
    periods, swings = (
        [figure(series) for series in (count, exact)]
        for figure in (lambda own: _period(times, own), lambda own: np.ptp(own[-100:]))
    )
    leading = _leading(plant, 0.0)
    claims = [
        Claim(
            "The steady state is unstable.",
            "0.0746 ± 1.3767i",
            f"{leading.real:.4f} ± {abs(leading.imag):.4f}i",
            leading.real > 0,
            is_ours=True,
        ),
        Claim(
            "The limit cycle has the moments' period.",
            f"{periods[1]:.3f}",
            f"{periods[0]:.3f}",
            abs(periods[0] / periods[1] - 1) < 0.005,
            is_ours=True,
        ),
        Claim(
            "It has their swing in the count.",
            f"{swings[1]:.4f}",
            f"{swings[0]:.4f}",
            abs(swings[0] / swings[1] - 1) < 0.02,
            is_ours=True,
        ),
    ]
    shown = {"population balance": (times, count), "moments": (times, exact)}
    method = "The figures beside ours come from the moments' five ODEs, and not from a paper."
    return Finding(
        "The crystalliser's limit cycle", claims, lines(shown, "time", "count"), method=method
    )


def bar_series(times: Array, places: Array, heats: Array) -> Array:
    """Equations 2.40 and 2.41 by time and place, from 0.5 everywhere under constant heaters."""
    waves = np.pi * np.arange(1, 2001)
    shares = 2 * np.diff(np.sin(np.outer(waves, np.arange(4) / 3))) @ heats / waves
    modes = -np.expm1(-np.outer(times, waves**2)) * shares / waves**2
    return 0.5 + times[:, None] * heats.mean() + modes @ np.cos(np.outer(waves, places))


def heated_bar() -> Finding:
    benchmark = find_benchmark("HeatedBar")
    heats = np.array([8.0, -6.0, 2.0])
    solver = Solver(benchmark.plant, benchmark.sample_time)
    times = benchmark.sample_time * np.arange(61, dtype=float)
    found = solver.rollout(solver.pointwise.typical(), np.tile(heats, (60, 1))).outputs
    exact = bar_series(times, np.array([1, 3, 5]) / 6, heats)
    peak = np.abs(found - exact).max() / np.ptp(exact)
    claim = Claim(
        "The bar follows equation 2.40.", "exact", f"within {peak:.2%} of the range", peak < 0.002
    )
    shown = {
        f"{name}{kind}": (times, rows[:, k])
        for k, name in enumerate(benchmark.plant.output_names)
        for kind, rows in (("", found), (", series", exact))
    }
    method = "The heaters are held at 8, -6 and 2, and the series has 2,000 terms."
    return Finding(
        "Shang, section 2.3: the heated bar",
        [claim],
        lines(shown, "time", "temperature"),
        method=method,
    )
