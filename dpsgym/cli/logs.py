"""The subcommands that work on measured logs: `replay`, `fit` and `estimate`."""

import functools
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from dpsgym._support import checks, output_files
from dpsgym._support.arrays import Array
from dpsgym._support.files import Json
from dpsgym.cli import terminal
from dpsgym.cli.exit_status import ExitStatus
from dpsgym.logs import estimation, fitting
from dpsgym.logs.fit_result import Fit
from dpsgym.logs.log import Log
from dpsgym.logs.reading import read_log
from dpsgym.logs.replay import replay as replay_log
from dpsgym.reports import formats

READING_FLAGS = (
    "time",
    "held",
    "missing",
    "decimal",
    "date_order",
    "time_format",
    "time_unit",
    "timezone",
    "sheet",
    "value",
)
POINTS_PER_FIELD = 5  # the evenly spaced points at which an estimated profile is reported


def _check_targets(arguments: Namespace) -> None:
    """Refuse a file to save that is the user's own, before any work is done."""
    # Each of these subcommands has only some of the flags.
    targets = [Path(path) for flag in ("csv", "plot") if (path := getattr(arguments, flag, None))]
    if {path.resolve() for path in targets} & {Path(path).resolve() for path in arguments.logs}:
        raise ValueError("That would write over a log. Choose another name for the file to save.")
    for path in targets:
        output_files.check_replaceable(path)


def _without_ignored(log: Log, assignment: str) -> Log:
    name, _, span = assignment.rpartition("=")
    try:
        first, last = map(float, span.split(":"))
    except ValueError:
        raise ValueError(
            f"--ignore takes NAME=FROM:TO, as in T_out=100:250, not {assignment!r}."
        ) from None
    return log.without(name, (first <= log.times) & (log.times <= last))


def _read_logs(arguments: Namespace) -> list[Log]:
    """Read the command's logs. In --column, a NAME alone stands for NAME=NAME."""
    _check_targets(arguments)
    columns = {}
    for assignment in arguments.column:
        name, _, title = assignment.partition("=")
        columns[name] = title or name
    options = {name: getattr(arguments, name) for name in READING_FLAGS}
    logs = [read_log(path, columns, **options) for path in arguments.logs]
    return [functools.reduce(_without_ignored, arguments.ignore, log) for log in logs]


def _model_keywords(arguments: Namespace) -> Json:
    """Return the keywords that `replay`, `fit` and `estimate` share."""
    keywords = dict(arguments.keywords)
    checks.keywords("keyword", keywords, ["actuators", "instruments"])
    return keywords | {"start": dict(arguments.start) or None}


def _save_csv(path: str, times: Array, columns: Mapping[str, Array]) -> None:
    rows = np.column_stack([times, *columns.values()]).tolist()
    output_files.write_text(Path(path), formats.csv_text([["time", *columns], *rows]))


def replay(arguments: Namespace) -> None:
    """Drive a plant with a log, and show each compared column's error."""
    (log,) = _read_logs(arguments)
    response = replay_log(arguments.env, log, **_model_keywords(arguments))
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


def _fit_as_json(fitted: Fit) -> Json:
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
        "outliers": fitted.outliers,
        "on_bounds": fitted.on_bounds,
        "has_converged": fitted.has_converged,
        "intervals": intervals,
    }


def fit(arguments: Namespace) -> ExitStatus:
    """Fit a plant's parameters to logs. It fails if the fit has not converged."""
    fitted = fitting.fit(
        arguments.env, _read_logs(arguments), arguments.parameter, **_model_keywords(arguments)
    )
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
    estimates = estimation.estimate(
        arguments.env, log, arguments.unknown, **_model_keywords(arguments)
    )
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
    for name, set_aside in estimates.outliers.items():
        if len(set_aside):
            terminal.say(f"Outliers of {name} that were set aside: {len(set_aside)}")
