"""Munusamy, Narasimhan and Kaisare: few nodes, and approximate dynamic programming."""

from typing import NamedTuple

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
from dpsgym_baselines.reproduce.findings import Claim, Finding, line_plot

LINES_STEP = 0.1  # the time step of the method of lines, in minutes


class _ModelTrial(NamedTuple):
    """How well, and at what cost, a model follows a step of the input.

    Attributes:
        errors: the model's output less the true output, at each of the `times`.
        rms: the RMS error, as a fraction of the true output's range.
        cost: the operations for a minute of the plant's time.
    """

    times: Array
    errors: Array
    rms: float
    cost: float


def _try_model(problem: Problem, model: DiscreteModel, step: float) -> _ModelTrial:
    """Compare a model, whose time step is `step`, with a fine solver as u steps from 0.5 to 2."""
    plant = problem.plant
    start = steady_state(plant, inputs=0.5)
    inputs = np.full((round(problem.settling_time / step), 1), 2.0)
    solver = Solver(plant, step, 4)
    true_outputs = solver.rollout(start.at(solver.grid.nodes), inputs).outputs[1:, 0]
    _, outputs = Simulator(model).run(start.at(model.grid.nodes).ravel(), plant.values(), inputs)
    errors = outputs[:, 0] - true_outputs
    return _ModelTrial(
        times=np.cumsum(np.full(len(errors), step)),
        errors=errors,
        rms=float(np.sqrt(np.mean(errors**2)) / np.ptp(true_outputs)),
        cost=model.operations / step,
    )


def characteristics_and_adp() -> Finding:
    """Compare the reduced models with the method of lines, and ADP with MPC."""
    problem = PlantEnv("CounterFlowPFR", scenario="track").problem
    reduced = {}
    for approximation in ("frozen", "interpolated"):
        model = CrossingModel(problem, 10, approximation, 1)
        reduced[f"{approximation}, 10 cells"] = _try_model(problem, model.scheme, model.step)
    by_lines = {}
    for cells in (10, 40, 160):
        scheme = differences(problem.plant, Grid(1.0, cells), LINES_STEP)
        by_lines[f"method of lines, {cells} cells"] = _try_model(problem, scheme, LINES_STEP)
    trials = reduced | by_lines

    proposed = reduced["interpolated, 10 cells"]
    less_accurate = [trial for trial in by_lines.values() if trial.rms > proposed.rms]
    saving = max((trial.cost / proposed.cost for trial in less_accurate), default=0.0)
    adp, mpc = evaluate(
        "CounterFlowPFR", ["moc-adp", "fd-mpc"], scenario="track", episodes=20, seeds="validation"
    )
    ratio = mpc.column("operations").mean() / adp.column("operations").mean()
    claims = [
        Claim(
            "The reduced model is much cheaper than an equally accurate method of lines.",
            published="in words",
            ours=f"one that costs {saving:.0f} times more is still less accurate",
            holds=saving > 5,
        ),
        Claim(
            "ADP loses no ISM to MPC (at most 5 %).",
            published="in words",
            ours=f"{adp.ism:.3g}, against {mpc.ism:.3g}",
            holds=adp.ism < 1.05 * mpc.ism,
        ),
        Claim(
            "It takes much less work (a fifth at most).",
            published="in words",
            ours=f"{ratio:.1f} times less",
            holds=ratio >= 5,
        ),
    ]
    rows = [[name, f"{trial.rms:.2%}", count(trial.cost)] for name, trial in trials.items()]
    plot = line_plot(
        {name: (trial.times, trial.errors) for name, trial in trials.items()},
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
