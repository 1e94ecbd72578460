"""Shang, chapter 6: the bleaching tower."""

import numpy as np

from dpsgym.analysis.steady import SteadySolver
from dpsgym.backends.numba.models.tracing import tracing
from dpsgym.backends.numba.simulator import Simulator
from dpsgym.discretise.grids import Grid
from dpsgym.plants.registry import find_benchmark
from dpsgym_baselines.reproduce.findings import (
    Claim,
    Finding,
    lines,
    listed,
    overlay,
    published_run,
    recovers,
)

# By 1/Pe: the published steady errors of pure characteristics, and of CMCFD.
TABLE_6_1 = {
    0.003: (0.0194, 0.0035),
    0.006: (0.0344, 0.0036),
    0.015: (0.0716, 0.0005),
    0.03: (0.126, 0.0013),
    0.045: (0.0895, 0.008),
    0.054: (0.2122, 0.0401),
    0.06: (0.2209, 0.0895),
}


def _prediction_errors(inverse_peclet: float) -> list[float]:
    """Without the diffusion and with it, over the fifth residence time after C_in steps to 2."""
    nominal = find_benchmark("Bleaching").plant
    speed = nominal.values()[nominal.value_index("v")]
    plant = nominal.with_parameters({"D": inverse_peclet * speed})
    grid = Grid(1.0, 10)
    solver = SteadySolver(plant, 63)
    before, after = (solver.for_inputs(np.array([feed])) for feed in (1.3, 2.0))
    errors = []
    for diffusive in (False, True):
        simulator = Simulator(tracing(plant, grid, diffusive=diffusive))
        _, outputs = simulator.run(
            before.at(grid.nodes).ravel(), plant.values(), np.full((50, 1), 2.0)
        )
        errors.append(
            float(np.nan_to_num(np.abs(outputs[40:, 0] - after.outputs[0]), nan=np.inf).max())
        )
    return errors


def table_6_1() -> Finding:
    inverses = np.array(list(TABLE_6_1))
    published = np.array(list(TABLE_6_1.values()))
    ours = np.array([_prediction_errors(inverse) for inverse in inverses])
    mild = inverses <= 0.045
    gaps = np.abs(ours[:, 0] - published[:, 0])
    claims = [
        Claim(
            "Up to 1/Pe = 0.045, CMCFD predicts better than pure characteristics.",
            f"errors up to {published[mild, 1].max():.2g}",
            f"errors up to {ours[mild, 1].max():.2g}",
            (ours[mild, 1] < ours[mild, 0]).all(),
        ),
        Claim(
            "Its error is at most a fifth of theirs there.",
            f"at most {(published[mild, 1] / published[mild, 0]).max():.0%}",
            f"at most {(ours[mild, 1] / ours[mild, 0]).max():.0%}",
            (ours[mild, 1] < ours[mild, 0] / 5).all(),
            "Our error grows with the diffusion, which ten cells resolve only to first order.",
        ),
        Claim(
            "CMCFD turns unstable toward 1/Pe = 0.06.",
            "0.0895, and growing",
            f"{ours[-1, 1]:.3g}",
            ours[-1, 1] > 3 * ours[mild, 1].max(),
        ),
        Claim(
            "The errors of pure characteristics are as printed, to 0.02.",
            "see the table",
            f"the largest gap is {gaps.max():.2g}, at 1/Pe = {inverses[gaps.argmax()]:g}",
            gaps.max() < 0.02,
            "The printed column rises smoothly but for that entry, which repeats another of the "
            "table's. It looks like a misprint.",
        ),
    ]
    header = ["1/Pe", "Characteristics, published", "Ours", "CMCFD, published", "Ours"]
    rows = [
        [f"{v:.3g}" for v in (k, p[0], o[0], p[1], o[1])]
        for k, p, o in zip(inverses, published, ours, strict=True)
    ]
    columns = {"characteristics": ours[:, 0], "CMCFD": np.minimum(ours[:, 1], 10)}
    columns |= {"characteristics, published": published[:, 0], "CMCFD, published": published[:, 1]}
    figure = lines(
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
            "plots only",
            f"ISM: {listed(runs, 'ism')}",
            runs["mismatch-cbmpc"].ism < runs["renou-perrier"].ism,
        ),
        recovers("It rejects steps in the feed, measured or not.", feed),
        Claim(
            "An unmeasured step costs more than a measured one.",
            "plots only",
            f"ISM: {listed(feed, 'ism')}",
            feed["unmeasured"].ism > feed["measured"].ism,
        ),
        recovers("With two inputs it tracks, and rejects steps in the velocity.", mimo),
    ]
    return Finding("Figures 6.3 to 6.10: mismatch compensation", claims, overlay(runs))


def table_6_2() -> Finding:
    names = {"CMCFD": "cmcfd-mpc", "FD": "fd-mpc", "compensation": "mismatch-cbmpc"}
    runs = {label: published_run("Bleaching", name) for label, name in names.items()}
    proposed, comparator, compensated = runs.values()
    ratio = comparator.operations / proposed.operations
    horizons = {
        f"p = {p}": published_run("Bleaching", "cmcfd-mpc", horizon=p / 5) for p in (7, 10, 15)
    }
    short, usual, long = horizons.values()
    claims = [
        Claim(
            "CMCFD on 5 points leaves less offset than FD on 10.",
            "plots only",
            f"{proposed.offset:.2%}, against {comparator.offset:.2%}. ISM: {listed(runs, 'ism')}",
            proposed.offset < comparator.offset,
        ),
        Claim(
            "It costs about a tenth as much.",
            "8.8 times less",
            f"{ratio:.1f} times less",
            ratio > 5,
        ),
        Claim(
            "It settles sooner than mismatch compensation.",
            "plots only",
            f"{proposed.settling_time:g} minutes, against {compensated.settling_time:g}",
            proposed.settling_time < compensated.settling_time,
        ),
        Claim(
            "The overshoot falls as p grows.",
            "plots only",
            listed(horizons, "overshoot", ".1%"),
            short.overshoot >= usual.overshoot >= long.overshoot,
        ),
        Claim(
            "p = 7 oscillates or is unstable.",
            "for p up to 1.5 m",
            f"it settles in {short.settling_time:g} minutes",
            short.settling_time > 5 * long.settling_time,
            "With the whole state known, the short horizon overshoots and then settles.",
        ),
    ]
    return Finding(
        "Table 6.2 and Figures 6.13 to 6.16: CMCFD",
        claims,
        overlay(runs | {"p = 7": short}),
    )
