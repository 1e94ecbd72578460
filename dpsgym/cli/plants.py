"""The subcommand `check`."""

from argparse import Namespace
from collections.abc import Mapping, Sequence

from dpsgym._support.files import Json
from dpsgym.cli import options, terminal
from dpsgym.cli.exit_status import ExitStatus
from dpsgym.experiments import inspection

LEAST_IMAGINARY_PART = 1e-9  # under which an eigenvalue is shown as real


def _ranges_text(ranges: Mapping[str, Sequence[float]]) -> str:
    return ", ".join(f"{name} {low:.4g} to {high:.4g}" for name, (low, high) in ranges.items())


def _grid_error_text(report: Json) -> str:
    error = report["grid_error"]
    text = f"{error['rms']:.3%} RMS, {error['peak']:.3%} at most, against a grid twice as fine"
    if not error["within_limits"]:
        text += ". That is over 0.2 % or 1 %: give the plant a finer Resolution"
    return text


def _setpoints_text(report: Json) -> str:
    text = _ranges_text(report["setpoints"])
    if not report["setpoints_reachable"]:
        text += ". Some are out of reach: narrow them or the parameters' spreads"
    return text


def _uncertain_text(report: Json) -> str:
    text = _ranges_text(report["uncertain"]) or "nothing"
    # A range that is centred on 0 is meant to take both signs.
    changing_sign = [
        name
        for name, (low, high) in report["uncertain"].items()
        if low <= 0 <= high and high != -low
    ]
    if changing_sign:
        text += f". {', '.join(changing_sign)} can change sign. A spread is in the parameter's unit"
    return text


def _stability_text(report: Json) -> str:
    real, imaginary = report["slowest_eigenvalue"]
    if report["stable"]:
        stability = "stable"
    elif real:
        stability = "unstable"
    else:
        stability = "marginal"
    text = f"{stability}; the slowest eigenvalue is {real:.4g}"
    if report["integrates"]:
        text += ", and the plant integrates"
    elif imaginary > LEAST_IMAGINARY_PART:
        text += f" ± {imaginary:.4g}i"
    return text


def _steady_state_rows(report: Json) -> dict[str, str]:
    """Return the rows on whether the steady states keep to the ranges and the constraints."""
    rows = {}
    if report["outside_ranges"]:
        rows["Out of range"] = (
            f"at these setpoints, {_ranges_text(report['outside_ranges'])}. Check the signs in the "
            "equations, or widen the declared range"
        )
    broken_shares = report["constraints_broken"]
    broken = [f"{name} at {share:.0%}" for name, share in broken_shares.items() if share]
    if broken:
        rows["Constraints"] = (
            f"broken at rest: {', '.join(broken)} of these setpoints. An MPC will stop short of "
            "those, so narrow the setpoints or ease the constraint"
        )
    elif broken_shares:
        rows["Constraints"] = "hold at rest at all these setpoints"
    return rows


def _agent_rows(report: Json, *, with_reasons: bool) -> dict[str, str]:
    """Return the rows on which agents fit the plant, and which do not."""
    misfits = {name: reason for name, reason in report["agents"].items() if reason}
    rows = {"Agents that fit": ", ".join(name for name in report["agents"] if name not in misfits)}
    if with_reasons:
        for name, reason in misfits.items():
            rows[f"Not {name}"] = reason
    elif misfits:
        rows["Other agents"] = (
            f"{', '.join(misfits)} need another kind of plant, or training first. "
            "Add --why for each one's reason"
        )
    return rows


def _report_rows(report: Json, *, with_reasons: bool) -> dict[str, str]:
    """Return the text of a report from `inspection.check`, by heading."""
    across = f"{report['points_across']} points across, " if report["points_across"] else ""
    solver = f"{report['solver']}, {report['intervals']} intervals, {across}"
    rows = {
        "Solver": f"{solver}{report['substeps']} steps a sample",
        "Timing": "a sample of {sample_time:g}, settling in {settling_time:g}".format(**report),
        "Error": _grid_error_text(report),
    }
    if report["has_steady_state"]:
        rows["Steady outputs"] = _ranges_text(report["reachable"])
        rows["Setpoints"] = _setpoints_text(report)
        rows |= _steady_state_rows(report)
        stability = _stability_text(report)
    else:
        stability = "the plant has no steady state, so agents work from the scenario's start"
    rows |= {"Uncertain": _uncertain_text(report), "Stability": stability}
    return rows | _agent_rows(report, with_reasons=with_reasons)


def check(arguments: Namespace) -> ExitStatus:
    """Report on a plant.

    It fails if the grid is too coarse, if a setpoint is out of reach, or if a steady state leaves
    a field's range.
    """
    keywords = options.env_keywords(arguments, arguments.scenario)
    report = inspection.check(arguments.env, tuning=arguments.tuning, **keywords)
    if arguments.json:
        terminal.show_json(report)
    else:
        rows = _report_rows(report, with_reasons=arguments.why)
        terminal.show_table([[report["name"], report["scenario"]], *rows.items()], wrap=True)
    is_sound = report["grid_error"]["within_limits"]
    if report["has_steady_state"]:
        is_sound &= report["setpoints_reachable"] and not report["outside_ranges"]
    return ExitStatus.of(is_sound)
