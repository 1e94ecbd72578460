"""`dpsgym list` and `dpsgym check`."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any

from dpsgym.cli import terminal
from dpsgym.experiments import inspection


def list_plants(arguments: Namespace) -> None:
    plants = inspection.list_plants()
    if arguments.json:
        return terminal.show_json(plants)
    common = [name for name in plants[0]["agents"] if all(name in p["agents"] for p in plants)]
    rows = [
        [p["name"], ", ".join(p["scenarios"]), ", ".join(a for a in p["agents"] if a not in common)]
        for p in plants
    ]
    terminal.show_table([["Plant", "Scenarios", "Further agents"], *rows], wrap=True)
    terminal.say(f"\nOn every plant: {', '.join(common)}. The oracle sees the true state.")
    terminal.say("Some need settings of your own on some plants; `dpsgym check PLANT` says which.")
    return terminal.say("A plant's id is dps/<Plant>-v0.")


def _spans(ranges: Mapping[str, Sequence[float]]) -> str:
    return ", ".join(f"{name} {low:.4g} to {high:.4g}" for name, (low, high) in ranges.items())


def _steady_state_rows(report: Mapping[str, Any]) -> dict[str, str]:
    rows = {}
    broken = report["constraints_broken"]
    if report["outside_ranges"]:
        rows["Out of range"] = (
            f"at these setpoints, {_spans(report['outside_ranges'])}. Check the signs in the "
            "equations, or widen the declared range"
        )
    if any(broken.values()):
        parts = [f"{name} at {part:.0%}" for name, part in broken.items() if part]
        rows["Constraints"] = (
            f"broken at rest: {', '.join(parts)} of these setpoints. An MPC will stop short of "
            "those, so narrow the setpoints or ease the constraint"
        )
    elif broken:
        rows["Constraints"] = "hold at rest at all these setpoints"
    return rows


def _report_rows(report: Mapping[str, Any]) -> dict[str, str]:
    error = report["grid_error"]
    (real, imaginary) = report["slowest_eigenvalue"]
    rows = {
        "Solver": "{solver}, {intervals} intervals, {substeps} steps a sample".format(**report),
        "Timing": "a sample of {sample_time:g}, settling in {settling_time:g}".format(**report),
        "Error": "{rms:.3%} RMS, {peak:.3%} at most, against a grid twice as fine".format(**error),
        "Steady outputs": _spans(report["reachable"]),
        "Setpoints": _spans(report["setpoints"]),
        **_steady_state_rows(report),
        "Uncertain": _spans(report["uncertain"]) or "nothing",
        "Stability": "stable" if report["stable"] else "unstable" if real else "marginal",
        "Agents that fit": ", ".join(name for name, why in report["agents"].items() if not why),
    }
    rows["Stability"] += f"; the slowest eigenvalue is {real:.4g}"
    if report["integrates"]:
        rows["Stability"] += ", and the plant integrates"
    elif imaginary > 1e-9:
        rows["Stability"] += f" ± {imaginary:.4g}i"
    if not error["within_limits"]:
        rows["Error"] += ". That is over 0.2 % or 1 %: give the plant a finer Resolution"
    if not report["setpoints_reachable"]:
        rows["Setpoints"] += ". Some are out of reach: narrow them or the parameters' spreads"
    # A range that is centred on 0 is meant to take both signs.
    flipping = [n for n, (low, high) in report["uncertain"].items() if low <= 0 <= high != -low]
    if flipping:
        warning = f". {', '.join(flipping)} can change sign. A spread is in the parameter's unit"
        rows["Uncertain"] += warning
    return rows


def _misfit_rows(report: Mapping[str, Any], *, with_reasons: bool) -> dict[str, str]:
    misfits = {name: why for name, why in report["agents"].items() if why}
    if with_reasons or not misfits:
        return {f"Not {name}": why for name, why in misfits.items()}
    others = "need another kind of plant, or training first"
    return {"Other agents": f"{', '.join(misfits)} {others}. Add --why for each one's reason"}


def check(arguments: Namespace) -> int:
    report = inspection.check(arguments.env, **terminal.keywords_of(arguments, arguments.scenario))
    if arguments.json:
        terminal.show_json(report)
    else:
        rows = _report_rows(report) | _misfit_rows(report, with_reasons=arguments.why)
        terminal.show_table([[report["name"], report["scenario"]], *rows.items()], wrap=True)
    is_sound = report["grid_error"]["within_limits"] and report["setpoints_reachable"]
    return int(not is_sound or bool(report["outside_ranges"]))
