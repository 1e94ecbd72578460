"""`dpsgym replay`, `fit` and `estimate`."""

from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from dpsgym._support import files
from dpsgym._support.arrays import Array
from dpsgym.cli import terminal
from dpsgym.logs import estimation, fitting
from dpsgym.logs.log import Log
from dpsgym.logs.reading import read_log
from dpsgym.logs.replay import replay as replayed
from dpsgym.reports import formats

PLACES = 5  # of each field, in a CSV file


def _logs(arguments: Namespace) -> list[Log]:
    columns = {}
    for text in arguments.column:
        name, _, title = text.partition("=")
        columns[name] = title or name
    written = [getattr(arguments, flag, None) for flag in ("csv", "plot", "out")]
    if {Path(path).resolve() for path in written if path} & {
        Path(p).resolve() for p in arguments.logs
    }:
        raise ValueError("That would write over a log. Choose another name for the file to save.")
    keys = "time", "held", "missing", "decimal", "date_order", "timezone", "sheet"
    options = {key: getattr(arguments, key) for key in keys}
    return [read_log(path, columns, **options) for path in arguments.logs]


def _save_csv(path: str | None, times: Array, columns: Mapping[str, Array]) -> None:
    if path:
        rows = np.column_stack([times, *columns.values()]).tolist()
        files.write_text(Path(path), formats.csv_text([["time", *columns], *rows]))


def replay(arguments: Namespace) -> None:
    found = replayed(arguments.env, *_logs(arguments))
    _save_csv(arguments.csv, found.times, found.outputs)
    if arguments.plot:
        found.plot(arguments.plot)
    if arguments.json:
        return terminal.show_json({"rms": found.rms})
    rows = [[name, f"{rms:.3g}"] for name, rms in found.rms.items()]
    return (
        terminal.show_table([["Column", "RMS"], *rows])
        if rows
        else terminal.say("Nothing to compare.")
    )


def fit(arguments: Namespace) -> int:
    found = fitting.fit(arguments.env, _logs(arguments), arguments.parameter)
    if arguments.json:
        intervals = {
            n: [end if np.isfinite(end) else None for end in ends]
            for n, ends in found.intervals.items()
        }
        keys = "values", "rms", "held_out", "confounded", "on_bounds", "has_converged"
        terminal.show_json({key: getattr(found, key) for key in keys} | {"intervals": intervals})
    else:
        terminal.say(str(found))
    if arguments.plot:
        found.plot(arguments.plot)
    if arguments.out:
        terminal.say(f"\nSaved. Other commands take it as {found.save(arguments.out)}")
    return int(not found.has_converged)


def estimate(arguments: Namespace) -> None:
    found = estimation.estimate(arguments.env, _logs(arguments)[0], arguments.unknown)
    curves = found.parameters | found.outputs
    for name, (mean, std) in found.profiles.items():
        if mean.ndim == 1:
            curves[name] = estimation.Uncertain(mean, std)
        for k in np.linspace(0, len(found.x) - 1, PLACES * (mean.ndim - 1)).astype(int):
            curves[f"{name}({found.x[k]:.4g})"] = estimation.Uncertain(mean[:, k], std[:, k])
    columns = {
        label: values
        for name, curve in curves.items()
        for label, values in zip([name, f"{name} std"], curve, strict=True)
    }
    _save_csv(arguments.csv, found.times, columns)
    if arguments.plot:
        found.plot(arguments.plot)
    rows = [[name, f"{mean[-1]:.5g}", f"{std[-1]:.2g}"] for name, (mean, std) in curves.items()]
    terminal.show_table([["At the last row", "Estimate", "Standard deviation"], *rows], wrap=True)
