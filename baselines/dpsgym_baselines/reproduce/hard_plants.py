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
from dpsgym_baselines.reproduce.findings import Claim, Finding, line_plot

# The classical draw ratio at which resonance starts, and the angular frequency there.
ONSET = 20.21799
FREQUENCY = 14.01109

INTERVALS = 191  # the resolution of each linearisation


def _leading_eigenvalue(plant: Plant, level: float) -> complex:
    """Return the eigenvalue with the largest real part, at the steady state of an input `level`."""
    steady = steady_state(plant, inputs=level)
    return complex(linearise(plant, steady, INTERVALS).eigenvalues[0])


def _response(plant: Plant, step: float, level: float, inputs: Array) -> tuple[Array, Array]:
    """Return the times and the first output under `inputs`, from the steady state of `level`."""
    solver = Solver(plant, step)
    start = steady_state(plant, inputs=level).at(solver.grid.nodes)
    times = step * np.arange(len(inputs) + 1, dtype=float)
    return times, solver.rollout(start, inputs).outputs[:, 0]


def _period(times: Array, series: Array) -> float:
    """Return the time between the last two upward crossings of the second half's mean."""
    gaps = series - series[len(series) // 2 :].mean()
    rising = np.flatnonzero((gaps[:-1] < 0) & (gaps[1:] >= 0))[-2:]
    crossings = [np.interp(0, gaps[k : k + 2], times[k : k + 2]) for k in rising]
    return float(crossings[1] - crossings[0])


def _amplification(series: Array) -> float:
    """Return the swing in the last 50 samples, as a multiple of the swing in an early 50."""
    return np.ptp(series[-50:]) / np.ptp(series[25:75])


def draw_resonance() -> Finding:
    """Find the draw ratio at which the spun fibre turns unstable, and simulate on each side."""
    plant = find_benchmark("MeltSpinning").plant
    onset = scipy.optimize.brentq(
        lambda ratio: _leading_eigenvalue(plant, ratio).real, 15, 25, xtol=1e-4
    )
    frequency = abs(_leading_eigenvalue(plant, onset).imag)
    times, stable = _response(plant, 0.02, 17.5, np.full(300, 18))
    _, unstable = _response(plant, 0.02, 22.5, np.full(300, 23))
    runs = {"draw ratio 18": (times, stable), "draw ratio 23": (times, unstable)}
    below = _amplification(stable)
    above = _amplification(unstable)
    claims = [
        Claim(
            "Draw resonance starts at a draw ratio of",
            published=f"{ONSET}",
            ours=f"{onset:.3f}",
            holds=abs(onset / ONSET - 1) < 0.002,
        ),
        Claim(
            "Its angular frequency there is",
            published=f"{FREQUENCY}",
            ours=f"{frequency:.3f}",
            holds=abs(frequency / FREQUENCY - 1) < 0.002,
        ),
        Claim(
            "A disturbance dies below that ratio, and grows above it.",
            published="by linear stability",
            ours=f"over 5 units of time, a factor of {below:.2g} at 18 and {above:.2g} at 23",
            holds=below < 1 < above,
        ),
    ]
    method = (
        "The onset is where the linearisation's leading eigenvalue crosses the imaginary axis. The "
        "figures beside ours are the classical ones for an isothermal Newtonian fibre, second-hand."
    )
    return Finding(
        "Melt spinning: the onset of draw resonance",
        claims,
        line_plot(runs, "time", "radius"),
        method=method,
    )


def crystalliser_moments(times: Array, start: Array, feed: float) -> Array:
    """Return the count of crystals m0 at the `times`, by ODEs that close exactly.

    The state is the moments m0 to m3 of the size distribution, and the solute's concentration y.
    """

    def rates(_: float, state: Array) -> list[float]:
        m0, m1, m2, m3, y = state
        solute = (1 - y - (40 - y) * y * m2 + feed) / (1 - m3)
        births = 200 * (1 - m3) * np.exp(-3 / y**2)
        return [births - m0, y * m0 - m1, y * m1 - m2, y * m2 - m3, solute]

    solution = scipy.integrate.solve_ivp(
        rates, (0, times[-1]), start, t_eval=times, rtol=1e-9, atol=1e-12
    )
    return solution.y[0]


def crystalliser_cycle() -> Finding:
    """Compare the population balance's limit cycle with that of its moments."""
    plant = find_benchmark("Crystalliser").plant
    times, count = _response(plant, 0.1, 0.1, np.zeros(1200))
    steady = steady_state(plant, inputs=0.1)
    solute = steady.profiles[1, 0]
    moments = steady.outputs[0] * solute ** np.arange(4)  # at a steady state, m_k = m0 y^k
    exact = crystalliser_moments(times, np.append(moments, solute), 0.0)
    period = _period(times, count)
    exact_period = _period(times, exact)
    swing = np.ptp(count[-100:])
    exact_swing = np.ptp(exact[-100:])
    leading = _leading_eigenvalue(plant, 0.0)
    claims = [
        Claim(
            "The steady state is unstable.",
            published="0.0746 ± 1.3767i",
            ours=f"{leading.real:.4f} ± {abs(leading.imag):.4f}i",
            holds=leading.real > 0,
            is_ours=True,
        ),
        Claim(
            "The limit cycle has the moments' period.",
            published=f"{exact_period:.3f}",
            ours=f"{period:.3f}",
            holds=abs(period / exact_period - 1) < 0.005,
            is_ours=True,
        ),
        Claim(
            "It has their swing in the count.",
            published=f"{exact_swing:.4f}",
            ours=f"{swing:.4f}",
            holds=abs(swing / exact_swing - 1) < 0.02,
            is_ours=True,
        ),
    ]
    shown = {"population balance": (times, count), "moments": (times, exact)}
    method = "The figures beside ours come from the moments' five ODEs, and not from a paper."
    return Finding(
        "The crystalliser's limit cycle", claims, line_plot(shown, "time", "count"), method=method
    )


def bar_series(times: Array, places: Array, heats: Array) -> Array:
    """Return the bar's temperatures by equations 2.40 and 2.41, with the shape (times, places).

    The bar starts at 0.5 everywhere, and each third of it has its constant heating in `heats`.
    """
    waves = np.pi * np.arange(1, 2001)
    edges = np.arange(4) / 3
    # These are the heating's coefficients in the series of cos(wave * x).
    forcing = 2 * np.diff(np.sin(np.outer(waves, edges))) @ heats / waves
    modes = -np.expm1(-np.outer(times, waves**2)) * forcing / waves**2
    return 0.5 + times[:, None] * heats.mean() + modes @ np.cos(np.outer(waves, places))


def heated_bar() -> Finding:
    """Compare the solver with the bar's series solution."""
    benchmark = find_benchmark("HeatedBar")
    heats = np.array([8.0, -6.0, 2.0])
    solver = Solver(benchmark.plant, benchmark.sample_time)
    times = benchmark.sample_time * np.arange(61, dtype=float)
    simulated = solver.rollout(solver.pointwise.typical(), np.tile(heats, (60, 1))).outputs
    exact = bar_series(times, np.array([1, 3, 5]) / 6, heats)
    error = np.abs(simulated - exact).max() / np.ptp(exact)
    claim = Claim(
        "The bar follows equation 2.40.",
        published="exact",
        ours=f"within {error:.2%} of the range",
        holds=error < 0.002,
    )
    shown = {}
    for k, name in enumerate(benchmark.plant.output_names):
        shown[name] = (times, simulated[:, k])
        shown[f"{name}, series"] = (times, exact[:, k])
    method = "The heaters are held at 8, -6 and 2, and the series has 2,000 terms."
    return Finding(
        "Shang, section 2.3: the heated bar",
        [claim],
        line_plot(shown, "time", "temperature"),
        method=method,
    )
