"""The machine, how batches scale, and a step beside that of a method of lines in SciPy."""

import tracemalloc

import gymnasium as gym
import numpy as np
import sympy
from measured import keep
from scipy.integrate import solve_ivp
from timing import best_of, pendulum_seconds, relative, step_seconds

import dpsgym
from dpsgym.experiments.provenance import this_machine
from dpsgym.reports import tables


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
    outlet = (plant.output_point(0)[0] + 1) * (cells + 1) - 1
    outputs = []
    for u in inputs:
        state = solve_ivp(rates, (0, sample_time), state, args=(u,), rtol=1e-5).y[:, -1]
        outputs.append(state[outlet])
    return np.array(outputs)


def against_scipy():
    """Yield the table of our solver and the coarsest method of lines that is as accurate."""
    benchmark = dpsgym.find_benchmark("CounterFlowPFR")
    plant = benchmark.plant
    sample_time = benchmark.sample_time
    inputs = np.random.default_rng(0).uniform(0.1, 4, 12).repeat(5)

    def solver_response(refine):
        solver = dpsgym.Solver(plant, sample_time, refine)
        start = dpsgym.steady_state(plant, inputs=0.5).at(solver.grid.nodes)
        return solver.rollout(start, inputs).outputs[1:, 0]

    own = solver_response(refine=1)
    exact = solver_response(refine=8)

    def error(response):
        return np.sqrt(np.mean((response - exact) ** 2)) / np.ptp(exact)

    for cells in (10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 320):
        scipy_error = error(scipy_response(plant, cells, inputs, sample_time))
        if scipy_error <= error(own):
            break
    setting_up = best_of(lambda: scipy_response(plant, cells, [], sample_time), 3)
    whole = best_of(lambda: scipy_response(plant, cells, inputs, sample_time), 3)
    seconds = (whole - setting_up) / len(inputs)
    own_seconds = step_seconds(gym.make(benchmark.env_id, scenario="track"))
    yield ["Solver", "RMS error", "Time per step, over ours"]
    yield ["ours", f"{100 * error(own):.3f} %", "1"]
    yield [
        f"SciPy, {cells} cells",
        f"{100 * scipy_error:.3f} %",
        tables.figure(seconds / own_seconds, 2),
    ]


def machine():
    """Yield the table that describes this machine."""
    own = this_machine()
    yield ["Processor", "Cores", "Python", "A step of Pendulum-v1"]
    yield [own["processor"], str(own["cores"]), own["python"], tables.seconds(pendulum_seconds())]


def batches():
    """Yield the table of a copy's time and memory in batches of several sizes."""
    yield ["Scenario", "Copies", "Time per step of one copy", "Memory per copy"]
    for scenario, copies in (("track", 256), ("track", 2560), ("track", 25_600), ("operate", 256)):
        tracemalloc.start()
        env = gym.make_vec("dps/CounterFlowPFR-v0", copies, scenario=scenario)
        env.reset(seed=0)
        size = tracemalloc.get_traced_memory()[0] / copies
        tracemalloc.stop()
        seconds = step_seconds(env, 1210 if copies == 256 else 121) / copies
        time = relative(seconds, pendulum_seconds())
        yield [scenario, f"{copies:,}", time, f"{size / 1000:.1f} kB"]


if __name__ == "__main__":
    for table in (machine, batches, against_scipy):
        keep(table.__name__, table())
