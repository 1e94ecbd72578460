"""Shang, chapters 4 and 5: characteristic-based MPC."""

import numpy as np

from dpsgym.reports.tables import figure
from dpsgym_baselines.reproduce.findings import Claim, Finding
from dpsgym_baselines.reproduce.paper_runs import (
    PaperRun,
    growth,
    listed,
    overlay,
    published_run,
    recovers,
)


def _effect_of_m(title: str, plant: str, published: list[float]) -> Finding:
    """Vary CBMPC's number of points m. `published` has the thesis's flops for each m."""
    sizes = [1, 2, 5, 10, 20]
    runs = {f"m = {m}": published_run(plant, "cbmpc", points=m) for m in sizes}
    costs = [run.operations for run in runs.values()]
    isms = [run.ism for run in runs.values()]
    claims = [
        Claim(
            "The cost grows in proportion to m.",
            published=f"as m^{growth(sizes, published):.2f}",
            ours=f"as m^{growth(sizes, costs):.2f}",
            holds=abs(growth(sizes, costs) - 1) < 0.2,
        ),
        Claim(
            "m has little effect on the response (ISMs within 30 %).",
            published="plots only",
            ours=f"ISM {min(isms):.3g} to {max(isms):.3g}",
            holds=max(isms) < 1.3 * min(isms),
        ),
    ]
    rows = [
        [str(m), figure(flops), figure(cost), figure(ism)]
        for m, flops, cost, ism in zip(sizes, published, costs, isms, strict=True)
    ]
    return Finding(
        title,
        claims,
        overlay(runs),
        [["m", "Published flops", "Our operations", "ISM"], *rows],
    )


def table_4_1() -> Finding:
    """Vary CBMPC's number of points on the heat exchanger."""
    return _effect_of_m(
        "Table 4.1 and Figure 4.7: m on HeatExchanger", "HeatExchanger", [29, 65, 167, 337, 677]
    )


def table_4_2() -> Finding:
    """Vary CBMPC's number of points on the plug-flow reactor."""
    return _effect_of_m(
        "Table 4.2 and Figure 4.14: m on PFR", "PFR", [14870, 23024, 47200, 88412, 170210]
    )


def exchanger_mpc() -> Finding:
    """Compare CBMPC with the feedback law on the heat exchanger, and try a setpoint filter."""
    mpc = published_run("HeatExchanger", "cbmpc")
    law = published_run("HeatExchanger", "characteristic-feedback")
    filtered = published_run("HeatExchanger", "cbmpc", setpoint_filter=0.9)
    movement = mpc.trajectory.metrics.movement
    filtered_movement = filtered.trajectory.metrics.movement
    runs = {"CBMPC": mpc, "feedback": law}
    claims = [
        Claim(
            "CBMPC has less error and overshoot than the feedback law.",
            published="plots only",
            ours=f"ISM: {listed(runs, 'ism')}. Overshoot: {listed(runs, 'overshoot', '.0%')}",
            holds=mpc.ism < law.ism and mpc.overshoot < law.overshoot,
        ),
        Claim(
            "A setpoint filter of 0.9 calms the input.",
            published="plots only",
            ours=f"movement {filtered_movement:.3g}, against {movement:.3g}",
            holds=filtered_movement < movement,
        ),
        recovers(
            "It rejects steps in the jacket.",
            {"steps": published_run("HeatExchanger", "cbmpc", "jacket-up-down")},
        ),
    ]
    return Finding(
        "Figures 4.5 to 4.9: CBMPC on HeatExchanger", claims, overlay(runs | {"filtered": filtered})
    )


def reactor_mpc() -> Finding:
    """Compare CBMPC with the feedback law on the plug-flow reactor, and try two disturbances."""
    longer = {"duration": 8.0}
    runs = {
        "CBMPC": published_run("PFR", "cbmpc", env=longer),
        "feedback": published_run("PFR", "characteristic-feedback", env=longer),
    }
    printed = published_run("PFR", "cbmpc", env=longer, move_weight=0.8)
    claims = [
        Claim(
            "CBMPC overshoots less than the feedback law.",
            published="plots only",
            ours=listed(runs, "overshoot", ".0%"),
            holds=runs["CBMPC"].overshoot < runs["feedback"].overshoot,
        ),
        recovers(
            "It tracks with the printed λ = 0.8.",
            {"step": printed},
            "A kelvin moves the output by 0.02 mol/l, so that weight stalls the input. We use 0.",
        ),
        recovers(
            "It rejects steps in the velocity.",
            {"steps": published_run("PFR", "cbmpc", "velocity-mild")},
        ),
        recovers(
            "It rejects steps in the inlet temperature.",
            {"steps": published_run("PFR", "cbmpc", "inlet-temperature")},
        ),
    ]
    return Finding(
        "Figures 4.10 to 4.13: CBMPC on PFR", claims, overlay(runs | {"λ = 0.8": printed})
    )


def _summed_squares(run: PaperRun) -> float:
    """Return the plain sum of the squared errors over the samples."""
    return float(np.sum((run.trajectory.outputs - run.trajectory.setpoints) ** 2))


def table_4_3() -> Finding:
    """Compare the error and the cost of CBMPC and of finite differences on the reactor."""
    sampled = {"sample_time": 0.2}
    mpc = published_run("PFR", "cbmpc", env=sampled)
    comparator = published_run("PFR", "fd-mpc", env=sampled)
    runs = {"CBMPC": mpc, "FD": comparator}
    idle = published_run("PFR", "hold", preset="default")
    mpc_sum = _summed_squares(mpc)
    comparator_sum = _summed_squares(comparator)
    ratio = comparator.operations / mpc.operations
    claims = [
        Claim(
            "The table's ISM is the integral of the squared error.",
            published="0.098",
            ours=f"{mpc.ism:.3g}; doing nothing gives {idle.ism:.3g}",
            holds=abs(mpc.ism / 0.098 - 1) < 0.1,
            why="The published figure is worse than doing nothing, so it cannot be an integral.",
        ),
        Claim(
            "It is a plain sum over samples of 0.2 minutes.",
            published="0.098 and 0.103",
            ours=f"{mpc_sum:.3g} and {comparator_sum:.3g}",
            holds=abs(mpc_sum / 0.098 - 1) < 0.1 and abs(comparator_sum / 0.103 - 1) < 0.1,
            is_ours=True,
        ),
        Claim(
            "CBMPC on 5 points does better than FD on 50.",
            published="5 % better",
            ours=listed(runs, "ism"),
            holds=mpc.ism < comparator.ism,
            why="The two are within a few per cent here too, but in the other order.",
        ),
        Claim(
            "It costs a thousandth as much.",
            published="994 times less",
            ours=f"{ratio:.0f} times less",
            holds=ratio > 500,
        ),
    ]
    return Finding("Table 4.3: CBMPC against finite differences on PFR", claims, overlay(runs))


def table_5_1() -> Finding:
    """Compare CBMPC with finite differences on the counter-flow reactor, for several m."""
    published = {  # the flops per move, by agent and m
        ("cbmpc", 2): 1714,
        ("cbmpc", 3): 3584,
        ("cbmpc", 6): 13_298,
        ("cbmpc", 10): 35_826,
        ("cbmpc", 20): 140_030,
        ("fd-mpc", 10): 6_310_000,
        ("fd-mpc", 20): 14_000_000,
    }
    runs = {(agent, m): published_run("CounterFlowPFR", agent, points=m) for agent, m in published}
    usual = runs["cbmpc", 10]
    fine = runs["cbmpc", 20]
    comparator = runs["fd-mpc", 20]
    coarse = runs["cbmpc", 2]
    enough = runs["cbmpc", 6]
    ratio = comparator.operations / usual.operations
    power = growth([10, 20], [usual.operations, fine.operations])
    claims = [
        recovers("CBMPC with m = 10 reaches the setpoint.", {"step": usual}),
        Claim(
            "m = 2 tracks poorly, and m = 6 is enough.",
            published="plots only",
            ours=f"last error {coarse.offset:.2%} and {enough.offset:.2%}",
            holds=coarse.offset > 3 * enough.offset and enough.offset < 0.01,
            why="Ours interpolates by cubics and splits a long step, so even two cells "
            "predict well.",
        ),
        Claim(
            "FD on 20 points leaves a larger offset than CBMPC on 10.",
            published="slightly larger",
            ours=f"{comparator.offset:.2%}, against {usual.offset:.2%}",
            holds=comparator.offset > usual.offset,
        ),
        Claim(
            "CBMPC's cost grows as the square of m.",
            published="as m^1.97",
            ours=f"as m^{power:.2f}",
            holds=abs(power - 2) < 0.2,
        ),
        Claim(
            "It costs hundreds of times less than FD.",
            published="391 times less",
            ours=f"{ratio:.1f} times less",
            holds=ratio > 100,
        ),
    ]
    rows = [
        [
            agent,
            str(m),
            figure(published[agent, m]),
            figure(run.operations),
            figure(run.ism),
            f"{run.offset:.2%}",
        ]
        for (agent, m), run in runs.items()
    ]
    table = [["Agent", "m", "Published flops", "Our operations", "ISM", "Last error"], *rows]
    shown = overlay({f"{agent}, m = {m}": run for (agent, m), run in runs.items()})
    return Finding("Table 5.1 and Figures 5.7 to 5.9: CounterFlowPFR", claims, shown, table)
