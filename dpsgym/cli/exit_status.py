"""The statuses that the `dpsgym` command exits with."""

import enum


class ExitStatus(enum.IntEnum):
    """How a command ended. A subcommand that returns None has succeeded."""

    SUCCESS = 0
    FAILURE = 1  # The command ran, but a result failed or does not hold.
    ERROR = 2  # There was a mistake in the call, or the command could not do its work.
    INTERRUPTED = 130  # as a shell reports Ctrl-C

    @classmethod
    def of(cls, has_succeeded: bool) -> "ExitStatus":
        """Return `SUCCESS` or `FAILURE`."""
        return cls.SUCCESS if has_succeeded else cls.FAILURE
