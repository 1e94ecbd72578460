"""The subcommands that put a controller on a real plant: `control` and `export`."""

import json
import sys
from argparse import Namespace
from pathlib import Path

from dpsgym._support import files
from dpsgym._support.files import Json
from dpsgym.cli import options, terminal
from dpsgym.deploy import exporting
from dpsgym.deploy.controller import Controller


def _controller_keywords(arguments: Namespace) -> Json:
    return options.env_keywords(arguments, arguments.scenario) | options.agent_keywords(arguments)


def control(arguments: Namespace) -> None:
    """Answer each line of standard input with a move, both as JSON.

    A line has the arguments of `Controller.step`. A bad line is answered with an error, and changes
    nothing.
    """
    controller = Controller(arguments.env, arguments.agent, **_controller_keywords(arguments))
    state_file = Path(arguments.state) if arguments.state else None
    if state_file and state_file.exists():
        controller.set_state(files.read_json(state_file, "Remove it, to start afresh."))
    for line in sys.stdin:
        if not line.strip():
            continue
        try:
            answer = controller.step(**json.loads(line))._asdict()
        except (ValueError, TypeError) as error:
            answer = {"error": str(error)}
        terminal.say(json.dumps(answer))
        if state_file:
            files.write_json(state_file, controller.get_state(), None)


def export(arguments: Namespace) -> None:
    """Write a controller as C or as ONNX, and list the files."""
    keywords = _controller_keywords(arguments)
    paths = exporting.export(
        arguments.env, arguments.agent, arguments.out, arguments.format, **keywords
    )
    for path in paths:
        terminal.say(str(path))
