"""`dpsgym control` and `export`."""

import json
import sys
from argparse import Namespace
from pathlib import Path

from dpsgym._support import files
from dpsgym._support.files import Json
from dpsgym.cli import terminal
from dpsgym.deploy import exporting
from dpsgym.deploy.controller import Controller


def _keywords(arguments: Namespace) -> Json:
    agent = {"preset": arguments.preset, "settings": dict(arguments.settings)}
    return terminal.keywords_of(arguments, arguments.scenario) | agent


def control(arguments: Namespace) -> None:
    """Each line has the arguments of `Controller.step`. A bad one changes nothing."""
    controller = Controller(arguments.env, arguments.agent, **_keywords(arguments))
    path = arguments.state and Path(arguments.state)
    if path and path.exists():
        controller.set_state(files.read_json(path, "Remove it, to start afresh."))
    for line in filter(str.strip, sys.stdin):
        try:
            answer = controller.step(**json.loads(line))._asdict()
        except (ValueError, TypeError) as error:
            answer = {"error": str(error)}
        terminal.say(json.dumps(answer))
        if path:
            files.write_json(path, controller.get_state(), None)


def export(arguments: Namespace) -> None:
    where = arguments.out, arguments.format
    for path in exporting.export(arguments.env, arguments.agent, *where, **_keywords(arguments)):
        terminal.say(str(path))
