"""The `dpsgym` command. Each subcommand is a thin shell over a function of the package."""

import importlib
from argparse import Namespace
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

from dpsgym.cli.arguments import make_parser
from dpsgym.cli.exit_status import ExitStatus

# The errors that the package raises for a user's mistake, whose messages explain themselves.
_EXPECTED_ERRORS = (ValueError, TypeError, OSError, ModuleNotFoundError)


def _workers_for(arguments: Namespace) -> AbstractContextManager[None]:
    """Start the workers of `evaluate` at once, since each takes a second to get ready."""
    if arguments.command != "scores.evaluate" or arguments.cluster:
        return nullcontext()
    from dpsgym.experiments.workers import pool, processes  # late, so that --help is quick

    count = min(arguments.jobs, pool.usable_cores())
    return processes.started_ahead(count, [arguments.env, *arguments.agent])


def _run_subcommand(arguments: Namespace) -> ExitStatus:
    """Import the subcommand's module, and call its function."""
    module_name, _, function_name = arguments.command.rpartition(".")
    with _workers_for(arguments):
        module = importlib.import_module(f"{__name__}.{module_name}")
        return getattr(module, function_name)(arguments) or ExitStatus.SUCCESS


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its `ExitStatus`."""
    arguments = make_parser().parse_args(argv)
    # It is loaded only here, so that --help is quick.
    from dpsgym.cli import terminal

    try:
        with terminal.output(as_json=getattr(arguments, "json", False)):
            return int(_run_subcommand(arguments))
    except KeyboardInterrupt:
        terminal.warn("Stopped. Repeat the command to finish it; nothing that was saved is lost.")
        return int(ExitStatus.INTERRUPTED)
    except (Exception, SystemExit) as error:
        if arguments.traceback:
            raise
        if isinstance(error, _EXPECTED_ERRORS):
            terminal.warn(f"error: {error}")
        else:
            terminal.warn(f"error: {error!r}. Add --traceback to see where.")
        return int(ExitStatus.ERROR)
