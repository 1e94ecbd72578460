"""The four papers on reduced-order control."""

from typing import Any

import numpy as np

from dpsgym.analysis.steady import steady_state
from dpsgym.arrays import Array
from dpsgym.envs.env import PlantEnv
from dpsgym.scenarios import Problem
from dpsgym.scoring.agents import make_agent
from dpsgym.scoring.evaluation import evaluate
from dpsgym.scoring.tables import count
from dpsgym.solvers.grids import Grid
from dpsgym.solvers.native.lanes import pad
from dpsgym.solvers.solver import Runner, Solver
from dpsgym.solvers.stepper import Stepper
from dpsgym_baselines.predictive.differences import differences
from dpsgym_baselines.reduced.cost_to_go import CrossingModel
from dpsgym_baselines.reproduce.findings import Claim, Finding, Run, lines, overlay, published_run

DEFAULT_SENSORS: dict[str, Any] = {"sensors": None}
PHASES = 6


def rod() -> Finding:
    idle = published_run("CatalyticRod", "hold", preset="default")
    runs = {
        f"beta_T = {heat}": published_run(
            "CatalyticRod", "modal", env=DEFAULT_SENSORS | {"mismatch": {"beta_T": heat}}
        )
        for heat in (50, 45, 55)
    }
    nominal = runs["beta_T = 50"].path
    before = nominal.times < 5
    settled = nominal.times[np.flatnonzero(np.abs(nominal.outputs[before, 0]) > 0.02)[-1] + 1]
    ends = [float(run.path.outputs[-1, 0]) for run in runs.values()]
    claims = [
        Claim(
            "Left alone, the rod runs away.",
            "to a hot steady state",
            f"past y = 3 at t = {idle.path.times[-1]:.3g}",
            idle.path.figures.runaway,
        ),
        Claim(
            "The law brings it to y = 0.",
            "plots only",
            f"within 0.02 from t = {settled:.3g}",
            settled < 2,
        ),
        Claim(
            "It follows a step to 0.1.",
            "plots only",
            f"y = {ends[0]:.5f}",
            abs(ends[0] - 0.1) < 1e-3,
        ),
        Claim(
            "The compensator removes the offset of a wrong model.",
            "not tried",
            "y = {:.5f} and {:.5f}".format(*ends[1:]),
            np.allclose(ends, 0.1, atol=1e-3),
        ),
    ]
    method = "ε1 is the sample time. The published 0.001 needs a sample under 0.002."
    return Finding(
        "Tawai and Panjapornpon: the catalytic rod", claims, overlay(runs), method=method
    )


def tubular_reactor() -> Finding:
    idle = published_run("TubularReactor", "hold", preset="default")
    env = PlantEnv("TubularReactor", scenario="paper", duration=12.0)
    agent, (obs, info), rows, ended = (
        make_agent("adaptive-pod", env, "paper"),
        env.reset(seed=0),
        [],
        False,
    )
    while not ended:
        rows.append((info["time"], info["outputs"][0], agent.diffusivity, agent.reaction))
        obs, _, terminated, truncated, info = env.step(agent.act(obs))
        ended = terminated or truncated
    times, norms, diffusivities, reactions = np.array(rows).T
    energy, at_six = agent.basis.energies[0], np.interp(6.0, times, norms)
    drifts = [np.ptp(column[-20:]) / np.ptp(column) for column in (diffusivities, reactions)]
    claims = [
        Claim(
            "The open loop settles.",
            "plots only",
            f"it passes T = 1.5 at t = {1.5 + idle.path.times[-1]:.3g}",
            not idle.path.figures.runaway,
            "A cool steady state exists only for θ under 0.2225, and the paper's θ is 0.25.",
        ),
        Claim(
            "One mode is enough (99 % of the energy).", "one mode", f"{energy:.2%}", energy > 0.99
        ),
        Claim(
            "The law regulates the profile to 0.",
            "plots only",
            f"a norm of {at_six:.2g} at t = 6",
            at_six < 0.02,
        ),
        Claim(
            "The estimates settle. They need not reach the true 0.18 and 0.25.",
            "0.485 and 0.09",
            f"{diffusivities[-1]:.3g} and {reactions[-1]:.3g}",
            max(drifts) < 0.05,
        ),
    ]
    series = {
        "norm of T": (times, norms),
        "estimate of ϑ": (times, diffusivities),
        "estimate of θ": (times, reactions),
    }
    return Finding("Pourkargar and Armaou: the tubular reactor", claims, lines(series, "time", ""))


def _from_phases(**settings: Any) -> list[Run]:
    """A run from each of six phases of the cycle, which are the open loop's first samples."""
    keywords: dict[str, Any] = {"scenario": "paper", "duration": 40.0}
    cycle, runs = PlantEnv("RecycleReactor", **keywords), []
    cycle.reset(seed=0)
    for _ in range(PHASES):
        truth = cycle.truth()
        profiles = truth.profiles @ truth.grid.interpolation(np.linspace(0, 1, 101)).T
        start = dict(zip(cycle.problem.plant.field_names, profiles, strict=True))
        runs.append(
            published_run(
                "RecycleReactor", "mmpc", env=keywords | DEFAULT_SENSORS, start=start, **settings
            )
        )
        cycle.step(np.zeros(1, np.float32))
    return runs


def _stabilised(runs: list[Run]) -> int:
    return sum(np.abs(run.path.outputs[-10:, 0] + 0.9).max() < 0.005 for run in runs)


def recycle_reactor() -> Finding:
    idle = published_run("RecycleReactor", "hold", env={"sample_time": 0.02}, preset="default").path
    outlet = idle.outputs[:, 0]
    peaks = idle.times[1:-1][
        (outlet[1:-1] > outlet[:-2]) & (outlet[1:-1] >= outlet[2:]) & (outlet[1:-1] > -0.85)
    ]
    ours, fixed = _from_phases(), _from_phases(rebuild=False)
    literal = _from_phases(input_reference=-0.01, error_trigger=0.0, first_loss=0.001, loss=0.005)
    squared = _from_phases(first_loss=0.001, loss=0.005)
    rebuilds = ours[0].agent.rebuilt_at
    counts = ", ".join(str(len(run.agent.rebuilt_at)) for run in ours)
    times = ", ".join(f"{time:g}" for time in rebuilds[:4]) + " …" * (len(rebuilds) > 4)
    needed = steady_state(ours[0].env.problem.plant, setpoints=-0.9).inputs[0]
    claims = [
        Claim(
            "The open loop is a limit cycle.",
            "plots only",
            f"period {np.diff(peaks).mean():.3g}",
            np.ptp(outlet[-200:]) > 0.9 * np.ptp(outlet),
        ),
        Claim(
            "MPC on a fixed model fails where MMPC succeeds.",
            "from one start",
            f"stable from {_stabilised(fixed)} of {PHASES} phases",
            _stabilised(fixed) < _stabilised(ours),
        ),
        Claim(
            "MMPC as printed reaches the setpoint.",
            "from one start",
            f"from {_stabilised(literal)} of {PHASES} phases",
            _stabilised(literal) > PHASES / 2,
            f"Its input reference is -0.01, and the setpoint needs {needed:.4f}. "
            "Its shares of the energy also leave too few modes; see below.",
        ),
        Claim(
            "With the right reference, more modes, and a rebuild on a one-step error, it does.",
            "not tried",
            f"from {_stabilised(ours)} of {PHASES} phases",
            _stabilised(ours) > PHASES / 2,
        ),
        Claim(
            "So it does with the printed shares of the eigenvalues.",
            "99.9 % and 99.5 %",
            f"from {_stabilised(squared)} of {PHASES} phases",
            _stabilised(squared) > PHASES / 2,
            "Counted so, ten snapshots give about one mode a field, where the paper has up to "
            "five. The `paper` preset squares the shares left out, as if they were of singular "
            "values.",
        ),
        Claim(
            "A few rebuilds are enough (at most 8).",
            "at t = 3, 10, 12 and 12.5",
            f"{counts}, by phase; from the first, at t = {times}",
            np.median([len(run.agent.rebuilt_at) for run in ours]) <= 8,
            "Our extra trigger fires whenever the small model misses the outlet by 0.002.",
        ),
    ]
    shown = overlay({"MMPC": ours[0], "as printed": literal[0], "fixed model": fixed[0]})
    return Finding("García, Vilas, Santos and Alonso: the recycle reactor", claims, shown)


def _step_error(
    problem: Problem, grid: Grid, stepper: Stepper, step: float
) -> tuple[Array, Array, float]:
    """The response to u from 0.5 to 2, and its RMS error as a share of the true one's range."""
    plant, start = problem.plant, steady_state(problem.plant, inputs=0.5)
    inputs, exact = np.full((round(problem.settling_time / step), 1), 2.0), Solver(plant, step, 4)
    truth = exact.rollout(start.at(exact.grid.nodes), inputs).outputs[1:, 0]
    outputs = Runner(stepper).run(pad(start.at(grid.nodes)), plant.values(), inputs)[:, -1, 0]
    error = float(np.sqrt(np.mean((outputs - truth) ** 2)) / np.ptp(truth))
    return np.cumsum(np.full(len(truth), step)), outputs - truth, error


def characteristics_and_adp() -> Finding:
    problem = PlantEnv("CounterFlowPFR").problem
    models = {}
    for approximation in ("frozen", "interpolated"):
        model = CrossingModel(problem, 10, approximation, 1)
        models[f"{approximation}, 10 cells"] = model.grid, model.stepper, model.step
    for cells in (10, 40, 160):
        grid = Grid(1.0, cells)
        models[f"method of lines, {cells} cells"] = grid, differences(problem.plant, grid, 0.1), 0.1
    responses = {name: _step_error(problem, *model) for name, model in models.items()}
    errors = {name: response[2] for name, response in responses.items()}
    costs = {name: stepper.operations / step for name, (_, stepper, step) in models.items()}
    own = "interpolated, 10 cells"
    worse = [name for name in models if name.startswith("method") and errors[name] > errors[own]]
    saving = max((costs[name] / costs[own] for name in worse), default=0.0)
    adp, mpc = evaluate("CounterFlowPFR", ["moc-adp", "fd-mpc"], episodes=20, seeds="validation")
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
