"""García, Vilas, Santos and Alonso: multi-model predictive control."""

from typing import cast

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym._support.files import Json
from dpsgym.envs.env import PlantEnv
from dpsgym.experiments.episodes import Trajectory
from dpsgym.tasks.steady_points import steady_state
from dpsgym_baselines.reduced.mmpc import MultiModelMPC
from dpsgym_baselines.reproduce.findings import Claim, Finding
from dpsgym_baselines.reproduce.paper_runs import (
    DEFAULT_SENSORS,
    PaperRun,
    overlay,
    published_run,
)

PHASES = 6  # the starts along the limit cycle
SETPOINT = -0.9
LEAST_PEAK = -0.85  # a lower local maximum of the outlet is not a peak of the cycle


def _from_phases(settings: Json) -> list[PaperRun]:
    """Run mmpc from each of some phases of the cycle, which are the open loop's first samples."""
    keywords: Json = {"scenario": "paper", "duration": 40.0}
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
    """Return how many of the runs stay at the setpoint for their last ten samples."""
    return sum(np.abs(run.trajectory.outputs[-10:, 0] - SETPOINT).max() < 0.005 for run in runs)


def _peak_times(trajectory: Trajectory) -> Array:
    outlet = trajectory.outputs[:, 0]
    inner = outlet[1:-1]
    is_peak = (inner > outlet[:-2]) & (inner >= outlet[2:]) & (inner > LEAST_PEAK)
    return trajectory.times[1:-1][is_peak]


def recycle_reactor() -> Finding:
    """Compare our MMPC with a fixed model and with the printed settings, from several starts."""
    idle = published_run("RecycleReactor", "hold", env={"sample_time": 0.02}, preset="default")
    outlet = idle.trajectory.outputs[:, 0]
    peaks = _peak_times(idle.trajectory)

    printed_shares = {"first_loss": 0.001, "loss": 0.005}
    ours = _from_phases({})
    fixed = _from_phases({"rebuild": False})
    as_printed = _from_phases({"input_reference": -0.01, "error_trigger": 0.0, **printed_shares})
    with_printed_shares = _from_phases(printed_shares)

    rebuild_times = [cast(MultiModelMPC, run.agent).rebuilt_at for run in ours]
    rebuild_counts = [len(rebuilds) for rebuilds in rebuild_times]
    counts = ", ".join(map(str, rebuild_counts))
    times = ", ".join(f"{time:g}" for time in rebuild_times[0][:4])
    if rebuild_counts[0] > 4:
        times += " …"
    needed = steady_state(ours[0].env.problem.plant, setpoints=SETPOINT).inputs[0]
    claims = [
        Claim(
            "The open loop is a limit cycle.",
            published="plots only",
            ours=f"period {np.diff(peaks).mean():.3g}",
            holds=np.ptp(outlet[-200:]) > 0.9 * np.ptp(outlet),
        ),
        Claim(
            "MPC on a fixed model fails where MMPC succeeds.",
            published="from one start",
            ours=f"stable from {_stabilised(fixed)} of {PHASES} phases",
            holds=_stabilised(fixed) < _stabilised(ours),
        ),
        Claim(
            "MMPC as printed reaches the setpoint.",
            published="from one start",
            ours=f"from {_stabilised(as_printed)} of {PHASES} phases",
            holds=_stabilised(as_printed) > PHASES / 2,
            why=f"Its input reference is -0.01, and the setpoint needs {needed:.4f}. "
            "Its shares of the energy also leave too few modes; see below.",
        ),
        Claim(
            "With the right reference, more modes, and a rebuild on a one-step error, it does.",
            published="not tried",
            ours=f"from {_stabilised(ours)} of {PHASES} phases",
            holds=_stabilised(ours) > PHASES / 2,
            is_ours=True,
        ),
        Claim(
            "So it does with the printed shares of the eigenvalues.",
            published="99.9 % and 99.5 %",
            ours=f"from {_stabilised(with_printed_shares)} of {PHASES} phases",
            holds=_stabilised(with_printed_shares) > PHASES / 2,
            why="Counted so, ten snapshots give about one mode a field, where the paper has up to "
            "five. The `paper` preset squares the shares left out, as if they were of singular "
            "values.",
            is_ours=True,
        ),
        Claim(
            "A few rebuilds are enough (at most 8).",
            published="at t = 3, 10, 12 and 12.5",
            ours=f"{counts}, by phase; from the first, at t = {times}",
            holds=np.median(rebuild_counts) <= 8,
            why="Our extra trigger fires whenever the small model misses the outlet by 0.002.",
        ),
    ]
    shown = overlay({"MMPC": ours[0], "as printed": as_printed[0], "fixed model": fixed[0]})
    return Finding("García, Vilas, Santos and Alonso: the recycle reactor", claims, shown)
