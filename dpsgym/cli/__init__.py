"""The `dpsgym` command. Each subcommand is a thin shell over a function of the package."""

import importlib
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
        return status or 0
    except KeyboardInterrupt:
        terminal.warn("Stopped. Repeat the command to finish it; nothing that was saved is lost.")
        return 130
    except (Exception, SystemExit) as error:
        if arguments.traceback:
            raise
        is_ours = isinstance(error, ValueError | TypeError | OSError | ModuleNotFoundError)
        terminal.warn(
            f"error: {error}" if is_ours else f"error: {error!r}. Add --traceback to see where."
        )
        return 2
