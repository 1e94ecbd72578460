"""Shang, chapter 6: the bleaching tower."""

import numpy as np

from dpsgym.analysis.steady import SteadySolver
from dpsgym.backends.numba.models.tracing import tracing
from dpsgym.backends.numba.simulator import Simulator
from dpsgym.discretise.grids import Grid
from dpsgym.plants.registry import find_benchmark
from dpsgym_baselines.reproduce.findings import Claim, Finding, line_plot
from dpsgym_baselines.reproduce.paper_runs import (
    listed,
    overlay,
    published_run,
    recovers,
)

# The published steady errors of pure characteristics and of CMCFD, for each value of 1/Pe.
TABLE_6_1 = {
    0.003: (0.0194, 0.0035),
    0.006: (0.0344, 0.0036),
    0.015: (0.0716, 0.0005),
    0.03: (0.126, 0.0013),
    0.045: (0.0895, 0.008),
    0.054: (0.2122, 0.0401),
    0.06: (0.2209, 0.0895),
}


def _prediction_error(inverse_peclet: float, *, diffusive: bool) -> float:
    """Return a model's largest error over the fifth residence time after C_in steps to 2.

    The model is CMCFD if it is `diffusive`, and otherwise pure characteristics.
    """
    nominal = find_benchmark("Bleaching").plant
    speed = nominal.values()[nominal.value_index("v")]
    plant = nominal.with_parameters({"D": inverse_peclet * speed})
    solver = SteadySolver(plant, 63)
    before = solver.for_inputs(np.array([1.3]))
    after = solver.for_inputs(np.array([2.0]))

    grid = Grid(1.0, 10)  # so a residence time is ten steps
    simulator = Simulator(tracing(plant, grid, diffusive=diffusive))
    _, outputs = simulator.run(before.at(grid.nodes).ravel(), plant.values(), np.full((50, 1), 2.0))
    errors = np.abs(outputs[40:, 0] - after.outputs[0])
    return float(np.nan_to_num(errors, nan=np.inf).max())


def table_6_1() -> Finding:
    """Compare the predictions of pure characteristics and of CMCFD as the diffusion grows."""
    inverses = np.array(list(TABLE_6_1))
    published_pure, published_cmcfd = np.array(list(TABLE_6_1.values())).T
    pure = np.array([_prediction_error(inverse, diffusive=False) for inverse in inverses])
    cmcfd = np.array([_prediction_error(inverse, diffusive=True) for inverse in inverses])
    mild = inverses <= 0.045
    gaps = np.abs(pure - published_pure)
    claims = [
        Claim(
            "Up to 1/Pe = 0.045, CMCFD predicts better than pure characteristics.",
            published=f"errors up to {published_cmcfd[mild].max():.2g}",
            ours=f"errors up to {cmcfd[mild].max():.2g}",
            holds=(cmcfd[mild] < pure[mild]).all(),
        ),
        Claim(
            "Its error is at most a fifth of theirs there.",
            published=f"at most {(published_cmcfd[mild] / published_pure[mild]).max():.0%}",
            ours=f"at most {(cmcfd[mild] / pure[mild]).max():.0%}",
            holds=(cmcfd[mild] < pure[mild] / 5).all(),
            why="Our error grows with the diffusion, which ten cells resolve only to first order.",
        ),
        Claim(
            "CMCFD turns unstable toward 1/Pe = 0.06.",
            published="0.0895, and growing",
            ours=f"{cmcfd[-1]:.3g}",
            holds=cmcfd[-1] > 3 * cmcfd[mild].max(),
        ),
        Claim(
            "The errors of pure characteristics are as printed, to 0.02.",
            published="see the table",
            ours=f"the largest gap is {gaps.max():.2g}, at 1/Pe = {inverses[gaps.argmax()]:g}",
            holds=gaps.max() < 0.02,
            why="The printed column rises smoothly but for that entry, which repeats another of "
            "the table's. It looks like a misprint.",
        ),
    ]
    header = ["1/Pe", "Characteristics, published", "Ours", "CMCFD, published", "Ours"]
    table = np.column_stack([inverses, published_pure, pure, published_cmcfd, cmcfd])
    rows = [[f"{value:.3g}" for value in row] for row in table]
    columns = {
        "characteristics": pure,
        "CMCFD": np.minimum(cmcfd, 10),  # so that an unstable prediction fits on the plot
        "characteristics, published": published_pure,
        "CMCFD, published": published_cmcfd,
    }
    figure = line_plot(
        {name: (inverses, column) for name, column in columns.items()}, "1/Pe", "error", log=True
    )
    method = "m = 10. Diffusion that is held over a step is stable only for 1/Pe up to 1/(2m)."
    return Finding(
        "Table 6.1 and Figures 6.11 and 6.12: the range of Peclet numbers",
        claims,
        figure,
        [header, *rows],
        method,
    )


def compensation() -> Finding:
    """Run CBMPC with mismatch compensation, for steps of the setpoint, the feed and the flow."""
    longer = {"duration": 600.0}
    runs = {
        name: published_run("Bleaching", name, env=longer)
        for name in ("mismatch-cbmpc", "renou-perrier")
    }
    feed = {
        name: published_run("Bleaching", "mismatch-cbmpc", f"feed-{name}")
        for name in ("measured", "unmeasured")
    }
    mimo = {
        name: published_run("BleachingMIMO", "mismatch-cbmpc", name)
        for name in ("paper", "velocity-measured", "velocity-unmeasured")
    }
    claims = [
        recovers(
            "With compensation, CBMPC reaches the setpoint.", {"step": runs["mismatch-cbmpc"]}
        ),
        Claim(
            "It does better than Renou and Perrier's law.",
            published="plots only",
            ours=f"ISM: {listed(runs, 'ism')}",
            holds=runs["mismatch-cbmpc"].ism < runs["renou-perrier"].ism,
        ),
        recovers("It rejects steps in the feed, measured or not.", feed),
        Claim(
            "An unmeasured step costs more than a measured one.",
            published="plots only",
            ours=f"ISM: {listed(feed, 'ism')}",
            holds=feed["unmeasured"].ism > feed["measured"].ism,
        ),
        recovers("With two inputs it tracks, and rejects steps in the velocity.", mimo),
    ]
    return Finding("Figures 6.3 to 6.10: mismatch compensation", claims, overlay(runs))


def table_6_2() -> Finding:
    """Compare CMCFD's MPC with finite differences and with compensation, and vary its horizon."""
    proposed = published_run("Bleaching", "cmcfd-mpc")
    comparator = published_run("Bleaching", "fd-mpc")
    compensated = published_run("Bleaching", "mismatch-cbmpc")
    runs = {"CMCFD": proposed, "FD": comparator, "compensation": compensated}
    ratio = comparator.operations / proposed.operations
    # The thesis counts the horizon in steps p, and a residence time has five of them.
    short = published_run("Bleaching", "cmcfd-mpc", horizon=7 / 5)
    usual = published_run("Bleaching", "cmcfd-mpc", horizon=10 / 5)
    long = published_run("Bleaching", "cmcfd-mpc", horizon=15 / 5)
    horizons = {"p = 7": short, "p = 10": usual, "p = 15": long}
    claims = [
        Claim(
            "CMCFD on 5 points leaves less offset than FD on 10.",
            published="plots only",
            ours=f"{proposed.offset:.2%}, against {comparator.offset:.2%}. "
            f"ISM: {listed(runs, 'ism')}",
            holds=proposed.offset < comparator.offset,
        ),
        Claim(
            "It costs about a tenth as much.",
            published="8.8 times less",
            ours=f"{ratio:.1f} times less",
            holds=ratio > 5,
        ),
        Claim(
            "It settles sooner than mismatch compensation.",
            published="plots only",
            ours=f"{proposed.settling_time:g} minutes, against {compensated.settling_time:g}",
            holds=proposed.settling_time < compensated.settling_time,
        ),
        Claim(
            "The overshoot falls as p grows.",
            published="plots only",
            ours=listed(horizons, "overshoot", ".1%"),
            holds=short.overshoot >= usual.overshoot >= long.overshoot,
        ),
        Claim(
            "p = 7 oscillates or is unstable.",
            published="for p up to 1.5 m",
            ours=f"it settles in {short.settling_time:g} minutes",
            holds=short.settling_time > 5 * long.settling_time,
            why="With the whole state known, the short horizon overshoots and then settles.",
        ),
    ]
    return Finding(
        "Table 6.2 and Figures 6.13 to 6.16: CMCFD",
        claims,
        overlay(runs | {"p = 7": short}),
    )
