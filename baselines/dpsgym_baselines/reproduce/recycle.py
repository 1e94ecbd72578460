"""García, Vilas, Santos and Alonso: multi-model predictive control."""

from typing import Any

import numpy as np

from dpsgym.envs.env import PlantEnv
from dpsgym.tasks.steady_points import steady_state
from dpsgym_baselines.reproduce.findings import (
    DEFAULT_SENSORS,
    Claim,
    Finding,
    PaperRun,
    overlay,
    published_run,
)

PHASES = 6


def _from_phases(**settings: Any) -> list[PaperRun]:
    """A run from each of six phases of the cycle, which are the open loop's first samples."""
    keywords: dict[str, Any] = {"scenario": "paper", "duration": 40.0}
    cycle = PlantEnv("RecycleReactor", **keywords)
    runs = []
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


def _stabilised(runs: list[PaperRun]) -> int:
    return sum(np.abs(run.path.outputs[-10:, 0] + 0.9).max() < 0.005 for run in runs)


def recycle_reactor() -> Finding:
    idle = published_run("RecycleReactor", "hold", env={"sample_time": 0.02}, preset="default").path
    outlet = idle.outputs[:, 0]
    peaks = idle.times[1:-1][
        (outlet[1:-1] > outlet[:-2]) & (outlet[1:-1] >= outlet[2:]) & (outlet[1:-1] > -0.85)
    ]
    ours = _from_phases()
    fixed = _from_phases(rebuild=False)
    literal = _from_phases(input_reference=-0.01, error_trigger=0.0, first_loss=0.001, loss=0.005)
    squared = _from_phases(first_loss=0.001, loss=0.005)
    rebuilds = ours[0].agent.rebuilt_at
    counts = ", ".join(str(len(run.agent.rebuilt_at)) for run in ours)
    times = ", ".join(f"{time:g}" for time in rebuilds[:4]) + (" …" if rebuilds[4:] else "")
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
            is_ours=True,
        ),
        Claim(
            "So it does with the printed shares of the eigenvalues.",
            "99.9 % and 99.5 %",
            f"from {_stabilised(squared)} of {PHASES} phases",
            _stabilised(squared) > PHASES / 2,
            "Counted so, ten snapshots give about one mode a field, where the paper has up to "
            "five. The `paper` preset squares the shares left out, as if they were of singular "
            "values.",
            is_ours=True,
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
