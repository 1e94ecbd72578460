"""The subcommands that put a controller on a real plant."""

import asyncio
import json
import logging
import sys
from argparse import Namespace
from pathlib import Path

from dpsgym._support import checks, files
from dpsgym._support.files import Json
from dpsgym.cli import options, terminal
from dpsgym.cli.exit_status import ExitStatus
from dpsgym.deploy import exporting
from dpsgym.deploy.commissioning import report as commissioning
from dpsgym.deploy.controller import Controller
from dpsgym.envs.env import PlantEnv
from dpsgym.experiments.environments import setup_of

SERVED_SETTLING_TIMES = 1000  # the length of a served episode, unless a duration is given


def _controller_keywords(arguments: Namespace) -> Json:
    return options.env_keywords(arguments, arguments.scenario) | options.agent_keywords(arguments)


def _need_opcua() -> None:
    checks.installed("OPC UA", ".[opcua]", "asyncua")
    # The link reports for itself, and asyncua's own lines could show what was sent to log in.
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)


def control(arguments: Namespace) -> None:
    """Control a plant over OPC UA, or answer each line of standard input with a move.

    A line has the arguments of `Controller.step` as JSON. A bad line is answered with an error, and
    changes nothing. Either way, each move is a line of JSON.
    """
    if arguments.opcua:
        _need_opcua()
    controller = Controller(arguments.env, arguments.agent, **_controller_keywords(arguments))
    state_file = Path(arguments.state) if arguments.state else None
    if state_file and state_file.exists():
        controller.set_state(files.read_json(state_file, "Remove it, to start afresh."))

    def report(answer: Json) -> None:
        terminal.say(json.dumps(answer))
        if state_file and "inputs" in answer:
            files.write_json(state_file, controller.get_state(), None)

    if arguments.opcua:
        from dpsgym.deploy.opcua.link import Link
        from dpsgym.deploy.opcua.tags import read_tags

        asyncio.run(Link(controller, read_tags(Path(arguments.opcua), controller), report).run())
        return
    # Lines are read as bytes, so that a bad byte spoils its own line alone.
    for line in filter(bytes.strip, sys.stdin.buffer):
        try:
            answer = controller.step(**json.loads(line))._asdict()
        except (ValueError, TypeError, RecursionError) as error:
            answer = {"error": str(error)}
        report(answer)


def serve(arguments: Namespace) -> None:
    """Simulate a plant as an OPC UA server, and write its file of tags."""
    _need_opcua()
    from dpsgym.deploy.opcua import server, tags

    keywords = options.env_keywords(arguments, arguments.scenario)
    problem = setup_of(arguments.env, keywords).problem
    keywords.setdefault("duration", SERVED_SETTLING_TIMES * problem.settling_time)
    seconds = (tags.real_seconds_per_sample(problem) or 1.0) / checks.positive(
        "--speed", arguments.speed
    )
    url = f"opc.tcp://{arguments.host}:{checks.whole('--port', arguments.port, 1, 65535)}"
    plant = server.SimulatedPlant(PlantEnv(setup_of(arguments.env, keywords)), url, seconds)

    async def run() -> None:
        async with await server.open_server(plant):
            files.write_generated({Path(arguments.tags): plant.tags.as_toml()}, "#")
            terminal.say(f"{problem.name} is at {url}, and its tags are in {arguments.tags}.")
            await server.run_in_real_time(plant)

    asyncio.run(run())


def commission(arguments: Namespace) -> ExitStatus:
    """Write a controller's commissioning report. The command fails if the loop check does."""
    from dpsgym.deploy.commissioning import page

    keywords = _controller_keywords(arguments)
    report = commissioning.commission(arguments.env, arguments.agent, **keywords)
    terminal.say(page.verdict(report))
    terminal.show_table(page.margin_table(report))
    report.save(arguments.out)
    terminal.say(str(arguments.out))
    return ExitStatus.of(report.passed)


def export(arguments: Namespace) -> None:
    """Write a controller as C, as an FMU or as ONNX, and list the files."""
    keywords = _controller_keywords(arguments)
    keywords |= {"name": arguments.name, "check": not arguments.unchecked}
    paths = exporting.export(
        arguments.env, arguments.agent, arguments.out, arguments.format, **keywords
    )
    for path in paths:
        terminal.say(str(path))
