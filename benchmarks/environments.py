"""Step times beside Pendulum-v1 and a SciPy method of lines, scaling, and start-up time."""

import os
import subprocess
import sys
import tempfile
import tracemalloc

import gymnasium as gym
import numpy as np
import sympy
from scipy.integrate import solve_ivp
from timing import best_of, pendulum_seconds, show, step_seconds

import dpsgym


@np.errstate(all="ignore")  # the steps that solve_ivp rejects can overflow
def scipy_response(plant, cells, inputs, sample_time):
    """Upwind differences of second order, integrated by `solve_ivp` over each sample."""
    symbols = [entry.symbol for entry in plant.fields + plant.inputs]
    constants = {entry.symbol: entry.value for entry in plant.parameters}
    parts = [[term.source, term.speed] for term in plant.terms]
    terms = sympy.lambdify(symbols, sympy.Matrix(parts).subs(constants).tolist(), cse=True)

    def rates(_, flat, u):
        fields = flat.reshape(len(plant.fields), -1)
        result = np.zeros_like(fields)
        for q, out, (source, speed) in zip(fields, result, terms(*fields, u), strict=True):
            along = slice(None, None, 1 if speed > 0 else -1)
            steps = np.diff(q[along])
            steps[1:] += np.diff(steps) / 2
            out[along][1:] = source[along][1:] - abs(speed) * cells * steps
        return result.ravel()

    state = dpsgym.steady_state(plant, inputs=0.5).at(np.linspace(0, 1, cells + 1)).ravel()
    outlet, outputs = (plant.output_point(0)[0] + 1) * (cells + 1) - 1, []
    for u in inputs:
        state = solve_ivp(rates, (0, sample_time), state, args=(u,), rtol=1e-5).y[:, -1]
        outputs.append(state[outlet])
    return np.array(outputs)


def against_scipy(own_seconds, unit):
    """The coarsest method of lines that is as accurate as the default solver."""
    benchmark = dpsgym.find_benchmark("CounterFlowPFR")
    plant, sample_time = benchmark.plant, benchmark.sample_time
    inputs, responses = np.random.default_rng(0).uniform(0.1, 4, 12).repeat(5), []
    for refine in (1, 8):
        solver = dpsgym.Solver(plant, sample_time, refine)
        start = dpsgym.steady_state(plant, inputs=0.5).at(solver.grid.nodes)
        responses.append(solver.rollout(start, inputs).outputs[1:, 0])
    own, exact = responses

    def error(response):
        return np.sqrt(np.mean((response - exact) ** 2)) / np.ptp(exact)

    for cells in (10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 320):
        if (theirs := error(scipy_response(plant, cells, inputs, sample_time))) <= error(own):
            break
    setting_up = best_of(lambda: scipy_response(plant, cells, [], sample_time), 3)
    whole = best_of(lambda: scipy_response(plant, cells, inputs, sample_time), 3)
    seconds = (whole - setting_up) / len(inputs)
    show(f"SciPy, {cells} cells", seconds, unit)
    print(
        f"  RMS error {theirs:.3%}, ours {error(own):.3%}; "
        f"ours is {seconds / own_seconds:.0f} times faster"
    )


def operate(unit, seconds):
    for name in dpsgym.PLANTS:
        own = step_seconds(gym.make(f"dps/{name}-v0", scenario="operate"))
        show(f"{name}, operate ({own / seconds[name]:.2f} times track)", own, unit)
    env = gym.make_vec("dps/CounterFlowPFR-v0", 256, scenario="operate")
    show("a copy among 256 of CounterFlowPFR's operate", step_seconds(env, 242) / 256, unit)


def batches(unit):
    for copies, steps in ((256, 242), (2560, 121), (25_600, 121)):
        tracemalloc.start()
        env = gym.make_vec("dps/CounterFlowPFR-v0", copies)
        env.reset(seed=0)
        size = tracemalloc.get_traced_memory()[0] / copies
        tracemalloc.stop()
        show(
            f"a copy among {copies:,} ({size / 1000:.1f} kB each)",
            step_seconds(env, steps) / copies,
            unit,
        )


def first_make_seconds(cache):
    script = (
        "import time, dpsgym, gymnasium; started = time.perf_counter(); "
        "gymnasium.make('dps/CounterFlowPFR-v0').reset(); print(time.perf_counter() - started)"
    )
    variables = os.environ | {"DPSGYM_CACHE": cache}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # a warm start has Python's own cache too
    return float(subprocess.check_output([sys.executable, "-c", script], env=variables))


def start_up():
    """The first gym.make and reset of a new process."""
    seconds = {"cold": [], "warm": []}
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            seconds["cold"].append(first_make_seconds(cache))
            seconds["warm"] += [first_make_seconds(cache) for _ in range(3)]
    for state, times in seconds.items():
        print(
            f"first gym.make and reset, {state} cache: median {np.median(times):.2f} s "
            f"({min(times):.2f} to {max(times):.2f})"
        )


if __name__ == "__main__":
    unit, seconds = pendulum_seconds(), {}
    show("Pendulum-v1", unit, unit)
    for name in dpsgym.PLANTS:
        seconds[name] = step_seconds(gym.make(f"dps/{name}-v0"))
        show(name, seconds[name], unit)
    operate(unit, seconds)
    against_scipy(seconds["CounterFlowPFR"], unit)
    batches(unit)
    start_up()
