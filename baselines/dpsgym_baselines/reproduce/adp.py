"""Munusamy, Narasimhan and Kaisare: few nodes, and approximate dynamic programming."""

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.models.differences import differences
from dpsgym.backends.numba.simulator import DiscreteModel, Simulator
from dpsgym.backends.numba.solver import Solver
from dpsgym.discretise.grids import Grid
from dpsgym.envs.env import PlantEnv
from dpsgym.experiments.evaluation import evaluate
from dpsgym.reports.tables import count
from dpsgym.tasks import Problem
from dpsgym.tasks.steady_points import steady_state
from dpsgym_baselines.reduced.crossing_model import CrossingModel
from dpsgym_baselines.reproduce.findings import Claim, Finding, lines


def _step_error(problem: Problem, model: DiscreteModel, step: float) -> tuple[Array, Array, float]:
    """The response to u from 0.5 to 2, and its RMS error as a fraction of the true one's range."""
    plant = problem.plant
    start = steady_state(problem.plant, inputs=0.5)
    inputs = np.full((round(problem.settling_time / step), 1), 2.0)
    exact = Solver(plant, step, 4)
    truth = exact.rollout(start.at(exact.grid.nodes), inputs).outputs[1:, 0]
    outputs = Simulator(model).run(start.at(model.grid.nodes).ravel(), plant.values(), inputs)[1][
        :, 0
    ]
    error = float(np.sqrt(np.mean((outputs - truth) ** 2)) / np.ptp(truth))
    return np.cumsum(np.full(len(truth), step)), outputs - truth, error


def characteristics_and_adp() -> Finding:
    problem = PlantEnv("CounterFlowPFR", scenario="track").problem
    models = {}
    for approximation in ("frozen", "interpolated"):
        model = CrossingModel(problem, 10, approximation, 1)
        models[f"{approximation}, 10 cells"] = model.scheme, model.step
    for cells in (10, 40, 160):
        grid = Grid(1.0, cells)
        models[f"method of lines, {cells} cells"] = differences(problem.plant, grid, 0.1), 0.1
    responses = {name: _step_error(problem, *model) for name, model in models.items()}
    errors = {name: response[2] for name, response in responses.items()}
    costs = {name: scheme.operations / step for name, (scheme, step) in models.items()}
    chosen = "interpolated, 10 cells"
    worse = [name for name in models if name.startswith("method") and errors[name] > errors[chosen]]
    saving = max((costs[name] / costs[chosen] for name in worse), default=0.0)
    adp, mpc = evaluate(
        "CounterFlowPFR", ["moc-adp", "fd-mpc"], scenario="track", episodes=20, seeds="validation"
    )
    ratio = mpc.column("operations").mean() / adp.column("operations").mean()
    claims = [
        Claim(
            "The reduced model is much cheaper than an equally accurate method of lines.",
            "in words",
            f"one that costs {saving:.0f} times more is still less accurate",
            saving > 5,
        ),
        Claim(
            "ADP loses no ISM to MPC (at most 5 %).",
            "in words",
            f"{adp.ism:.3g}, against {mpc.ism:.3g}",
            adp.ism < 1.05 * mpc.ism,
        ),
        Claim(
            "It takes much less work (a fifth at most).",
            "in words",
            f"{ratio:.1f} times less",
            ratio >= 5,
        ),
    ]
    rows = [[name, f"{errors[name]:.2%}", count(costs[name])] for name in models]
    plot = lines(
        {name: response[:2] for name, response in responses.items()},
        "time (min)",
        "error of CB_out",
    )
    method = (
        "We could read only the paper's first pages, so both approximations and the ADP are "
        "ours. The controllers have their tuned settings, "
        "on 20 validation episodes of CounterFlowPFR's `track`."
    )
    return Finding(
        "Munusamy, Narasimhan and Kaisare: few nodes, and ADP",
        claims,
        plot,
        [["Model", "RMS error", "Operations a minute"], *rows],
        method,
    )
