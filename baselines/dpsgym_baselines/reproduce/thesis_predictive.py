"""Shang, chapters 4 and 5: characteristic-based MPC."""

from dpsgym.reports.tables import figure
from dpsgym_baselines.reproduce.findings import (
    Claim,
    Finding,
    growth,
    listed,
    overlay,
    published_run,
    recovers,
)


def _effect_of_m(title: str, plant: str, published: list[float]) -> Finding:
    sizes = [1, 2, 5, 10, 20]
    runs = {f"m = {m}": published_run(plant, "cbmpc", points=m) for m in sizes}
    costs = [run.operations for run in runs.values()]
    isms = [run.ism for run in runs.values()]
    claims = [
        Claim(
            "The cost grows in proportion to m.",
            f"as m^{growth(sizes, published):.2f}",
            f"as m^{growth(sizes, costs):.2f}",
            abs(growth(sizes, costs) - 1) < 0.2,
        ),
        Claim(
            "m has little effect on the response (ISMs within 30 %).",
            "plots only",
            f"ISM {min(isms):.3g} to {max(isms):.3g}",
            max(isms) < 1.3 * min(isms),
        ),
    ]
    rows = [
        [str(m), *map(figure, row)] for m, *row in zip(sizes, published, costs, isms, strict=True)
    ]
    return Finding(
        title,
        claims,
        overlay(runs),
        [["m", "Published flops", "Our operations", "ISM"], *rows],
    )


def table_4_1() -> Finding:
    return _effect_of_m(
        "Table 4.1 and Figure 4.7: m on HeatExchanger", "HeatExchanger", [29, 65, 167, 337, 677]
    )


def table_4_2() -> Finding:
    return _effect_of_m(
        "Table 4.2 and Figure 4.14: m on PFR", "PFR", [14870, 23024, 47200, 88412, 170210]
    )


def exchanger_mpc() -> Finding:
    mpc, law = (
        published_run("HeatExchanger", name) for name in ("cbmpc", "characteristic-feedback")
    )
    filtered = published_run("HeatExchanger", "cbmpc", setpoint_filter=0.9)
    moved = [run.path.metrics.movement for run in (filtered, mpc)]
    runs = {"CBMPC": mpc, "feedback": law}
    claims = [
        Claim(
            "CBMPC has less error and overshoot than the feedback law.",
            "plots only",
            f"ISM: {listed(runs, 'ism')}. Overshoot: {listed(runs, 'overshoot', '.0%')}",
            mpc.ism < law.ism and mpc.overshoot < law.overshoot,
        ),
        Claim(
            "A setpoint filter of 0.9 calms the input.",
            "plots only",
            "movement {:.3g}, against {:.3g}".format(*moved),
            moved[0] < moved[1],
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
    longer = {"duration": 8.0}
    runs = {
        "CBMPC": published_run("PFR", "cbmpc", env=longer),
        "feedback": published_run("PFR", "characteristic-feedback", env=longer),
    }
    printed = published_run("PFR", "cbmpc", env=longer, move_weight=0.8)
    claims = [
        Claim(
            "CBMPC overshoots less than the feedback law.",
            "plots only",
            listed(runs, "overshoot", ".0%"),
            runs["CBMPC"].overshoot < runs["feedback"].overshoot,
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


def table_4_3() -> Finding:
    sampled = {"sample_time": 0.2}
    runs = {
        "CBMPC": published_run("PFR", "cbmpc", env=sampled),
        "FD": published_run("PFR", "fd-mpc", env=sampled),
    }
    mpc, comparator = runs.values()
    idle = published_run("PFR", "hold", preset="default").ism
    sums = [float(((run.path.outputs - run.path.setpoints) ** 2).sum()) for run in runs.values()]
    ratio = comparator.operations / mpc.operations
    claims = [
        Claim(
            "The table's ISM is the integral of the squared error.",
            "0.098",
            f"{mpc.ism:.3g}; doing nothing gives {idle:.3g}",
            abs(mpc.ism / 0.098 - 1) < 0.1,
            "The published figure is worse than doing nothing, so it cannot be an integral.",
        ),
        Claim(
            "It is a plain sum over samples of 0.2 minutes.",
            "0.098 and 0.103",
            "{:.3g} and {:.3g}".format(*sums),
            abs(sums[0] / 0.098 - 1) < 0.1 and abs(sums[1] / 0.103 - 1) < 0.1,
            is_ours=True,
        ),
        Claim(
            "CBMPC on 5 points does better than FD on 50.",
            "5 % better",
            listed(runs, "ism"),
            mpc.ism < comparator.ism,
            "The two are within a few per cent here too, but in the other order.",
        ),
        Claim(
            "It costs a thousandth as much.",
            "994 times less",
            f"{ratio:.0f} times less",
            ratio > 500,
        ),
    ]
    return Finding("Table 4.3: CBMPC against finite differences on PFR", claims, overlay(runs))


def table_5_1() -> Finding:
    published = {("cbmpc", 2): 1714, ("cbmpc", 3): 3584, ("cbmpc", 6): 13298, ("cbmpc", 10): 35826}
    published |= {("cbmpc", 20): 140030, ("fd-mpc", 10): 6_310_000, ("fd-mpc", 20): 14_000_000}
    runs = {(agent, m): published_run("CounterFlowPFR", agent, points=m) for agent, m in published}
    usual = runs["cbmpc", 10]
    fine = runs["cbmpc", 20]
    comparator = runs["fd-mpc", 20]
    coarse = runs["cbmpc", 2]
    ratio = comparator.operations / usual.operations
    power = growth([10, 20], [usual.operations, fine.operations])
    claims = [
        recovers("CBMPC with m = 10 reaches the setpoint.", {"step": usual}),
        Claim(
            "m = 2 tracks poorly, and m = 6 is enough.",
            "plots only",
            f"last error {coarse.offset:.2%} and {runs['cbmpc', 6].offset:.2%}",
            coarse.offset > 3 * runs["cbmpc", 6].offset and runs["cbmpc", 6].offset < 0.01,
            "Ours interpolates by cubics and splits a long step, so even two cells predict well.",
        ),
        Claim(
            "FD on 20 points leaves a larger offset than CBMPC on 10.",
            "slightly larger",
            f"{comparator.offset:.2%}, against {usual.offset:.2%}",
            comparator.offset > usual.offset,
        ),
        Claim(
            "CBMPC's cost grows as the square of m.",
            "as m^1.97",
            f"as m^{power:.2f}",
            abs(power - 2) < 0.2,
        ),
        Claim(
            "It costs hundreds of times less than FD.",
            "391 times less",
            f"{ratio:.1f} times less",
            ratio > 100,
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
