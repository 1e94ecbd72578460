"""The `dpsgym` command. Each subcommand is a thin shell over a function of the package."""

import importlib
import os
import sys
from collections.abc import Sequence

from dpsgym.cli.arguments import make_parser


def main(argv: Sequence[str] | None = None) -> int:
    """0 on success, 1 if a result failed or does not hold, and 2 for a mistake in the call."""
    arguments = make_parser().parse_args(argv)
    # Loaded only now, so that --help is quick.
    from dpsgym.cli import terminal

    module, _, name = arguments.command.rpartition(".")
    try:
        with terminal.output(as_json=getattr(arguments, "json", False)):
            status = getattr(importlib.import_module(f"{__name__}.{module}"), name)(arguments)
        sys.stdout.flush()  # so that a closed pipe shows here, and not at exit
        return status or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        terminal.warn("Stopped. If repeated, leaderboard, tune and train go on where they stopped.")
        return 130
    except (Exception, SystemExit) as error:
        if arguments.traceback:
            raise
        is_ours = isinstance(error, ValueError | TypeError | OSError | ModuleNotFoundError)
        terminal.warn(
            f"error: {error}" if is_ours else f"error: {error!r}. Add --traceback to see where."
        )
        return 2
