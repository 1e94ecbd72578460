"""The subcommands that work on measured logs: `replay`, `fit` and `estimate`."""

from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from dpsgym._support import files
from dpsgym._support.arrays import Array
from dpsgym._support.files import Json
from dpsgym.cli import terminal
from dpsgym.cli.exit_status import ExitStatus
from dpsgym.logs import estimation, fitting
from dpsgym.logs.log import Log
from dpsgym.logs.reading import read_log
from dpsgym.logs.replay import replay as replay_log
from dpsgym.reports import formats

POINTS_PER_FIELD = 5  # the evenly spaced points at which an estimated profile is reported


def _check_no_log_is_overwritten(arguments: Namespace) -> None:
    # Each of these subcommands has only some of the flags.
    targets = [getattr(arguments, flag, None) for flag in ("csv", "plot", "out")]
    written = {Path(path).resolve() for path in targets if path}
    if any(Path(path).resolve() in written for path in arguments.logs):
        raise ValueError("That would write over a log. Choose another name for the file to save.")


def _read_logs(arguments: Namespace) -> list[Log]:
    """Read the command's logs. In --column, a NAME alone stands for NAME=NAME."""
    _check_no_log_is_overwritten(arguments)
    columns = {}
    for assignment in arguments.column:
        name, _, title = assignment.partition("=")
        columns[name] = title or name
    return [
        read_log(
            path,
            columns,
            time=arguments.time,
            held=arguments.held,
            missing=arguments.missing,
            decimal=arguments.decimal,
            date_order=arguments.date_order,
            timezone=arguments.timezone,
            sheet=arguments.sheet,
        )
        for path in arguments.logs
    ]


def _save_csv(path: str, times: Array, columns: Mapping[str, Array]) -> None:
    rows = np.column_stack([times, *columns.values()]).tolist()
    files.write_text(Path(path), formats.csv_text([["time", *columns], *rows]))


def replay(arguments: Namespace) -> None:
    """Drive a plant with a log, and show each compared column's error."""
    (log,) = _read_logs(arguments)
    response = replay_log(arguments.env, log)
    if arguments.csv:
        _save_csv(arguments.csv, response.times, response.outputs)
    if arguments.plot:
        response.plot(arguments.plot)

    if arguments.json:
        terminal.show_json({"rms": response.rms})
    elif response.rms:
        rows = [[name, f"{rms:.3g}"] for name, rms in response.rms.items()]
        terminal.show_table([["Column", "RMS"], *rows])
    else:
        terminal.say("Nothing to compare.")


def _fit_as_json(fitted: fitting.Fit) -> Json:
    """Return a fit's figures. JSON has no infinity, so an open end of an interval is null."""
    intervals = {
        name: [end if np.isfinite(end) else None for end in interval]
        for name, interval in fitted.intervals.items()
    }
    return {
        "values": fitted.values,
        "rms": fitted.rms,
        "held_out": fitted.held_out,
        "confounded": fitted.confounded,
        "on_bounds": fitted.on_bounds,
        "has_converged": fitted.has_converged,
        "intervals": intervals,
    }


def fit(arguments: Namespace) -> ExitStatus:
    """Fit a plant's parameters to logs. It fails if the fit has not converged."""
    fitted = fitting.fit(arguments.env, _read_logs(arguments), arguments.parameter)
    if arguments.json:
        terminal.show_json(_fit_as_json(fitted))
    else:
        terminal.say(str(fitted))
    if arguments.plot:
        fitted.plot(arguments.plot)
    if arguments.out:
        name = fitted.save(arguments.out)
        terminal.say(f"\nSaved. Other commands take it as {name}")
    return ExitStatus.of(fitted.has_converged)


def _curves(estimates: estimation.Estimates) -> dict[str, estimation.Uncertain]:
    """Return the parameters, the outputs, the lumped states and some points of each profile."""
    curves = estimates.parameters | estimates.outputs
    nodes = np.linspace(0, len(estimates.x) - 1, POINTS_PER_FIELD).astype(int)
    for name, profile in estimates.profiles.items():
        is_lumped = profile.mean.ndim == 1
        if is_lumped:
            curves[name] = profile
            continue
        for node in nodes:
            at_node = estimation.Uncertain(profile.mean[:, node], profile.std[:, node])
            curves[f"{name}({estimates.x[node]:.4g})"] = at_node
    return curves


def estimate(arguments: Namespace) -> None:
    """Estimate the profiles and parameters along a log, and show those at its last row."""
    (log,) = _read_logs(arguments)
    estimates = estimation.estimate(arguments.env, log, arguments.unknown)
    curves = _curves(estimates)
    if arguments.csv:
        columns = {}
        for name, curve in curves.items():
            columns[name] = curve.mean
            columns[f"{name} std"] = curve.std
        _save_csv(arguments.csv, estimates.times, columns)
    if arguments.plot:
        estimates.plot(arguments.plot)
    rows = [[name, f"{mean[-1]:.5g}", f"{std[-1]:.2g}"] for name, (mean, std) in curves.items()]
    terminal.show_table([["At the last row", "Estimate", "Standard deviation"], *rows], wrap=True)
