"""The subcommands and their flags."""

from argparse import ArgumentParser, BooleanOptionalAction
from collections.abc import Callable
from typing import NamedTuple

from dpsgym import __version__
from dpsgym._support.scenarios import DEFAULT_SCENARIO
from dpsgym.cli import flags
from dpsgym.results import budgets


def _check_flags(parser: ArgumentParser) -> None:
    flags.add_task(parser)
    parser.add_argument(
        "--why",
        action="store_true",
        help="give the reason for each agent that cannot run on this plant",
    )
    parser.add_argument(
        "--tuning",
        action="store_true",
        help="also check that each agent's automatic tuning succeeds, which may take minutes",
    )


def _run_flags(parser: ArgumentParser) -> None:
    flags.add_task(parser)
    flags.add_agents(parser)
    flags.add_integer(parser, "--seed", 0, "the episode's random seed")
    flags.add_file(
        parser, "--plot", "where to save the plot of the episode; default: <plant>-<scenario>.png"
    )
    flags.add_file(
        parser, "--space-time", "save a space-time plot of the fields under the last agent"
    )
    flags.add_file(parser, "--csv", "save the outputs and inputs at each sample as CSV")
    flags.add_file(parser, "--gif", "save an animation of the last agent's episode")


def _evaluate_flags(parser: ArgumentParser) -> None:
    flags.add_task(parser)
    parser.add_argument(
        "more",
        nargs="*",
        default=[],
        metavar="ENV",
        help="further plants; to score every built-in plant, give 'all' as the only ENV",
    )
    flags.add_agents(parser)
    flags.add_integer(
        parser, "--episodes", budgets.EPISODES, "the number of episodes on each plant"
    )
    parser.add_argument(
        "--seeds",
        default="test",
        help="the set of episode seeds: test (default), validation or tuning",
    )
    parser.add_argument(
        "--published",
        action=BooleanOptionalAction,
        help="also show the baselines' published results; by default they are shown if any agent "
        "is your own",
    )
    parser.add_argument(
        "--save", metavar="FOLDER", help="save the result files into this leaderboard folder"
    )
    parser.add_argument(
        "--against",
        metavar="AGENT",
        help="show each agent's paired differences from this reference agent",
    )
    flags.add_file(parser, "--table", "save the table of paired differences as .csv, .tex or .md")
    flags.add_workers(parser)


def _sweep_flags(parser: ArgumentParser) -> None:
    flags.add_task(parser)
    flags.add_agents(parser)
    flags.add_varied(parser)
    flags.add_integer(
        parser,
        "--episodes",
        budgets.SWEEP_EPISODES,
        "the number of episodes at each value of --vary",
    )
    parser.add_argument(
        "--seeds",
        default="validation",
        help="the set of episode seeds: validation (default), test or tuning",
    )
    flags.add_file(parser, "--plot", "where to save the plot; default: <plant>-sweep.png")
    flags.add_file(parser, "--csv", "save the loss and the runaways at each value as CSV")
    flags.add_workers(parser)


def _train_flags(parser: ArgumentParser) -> None:
    flags.add_tasks(parser)
    flags.add_list(
        parser, "--algo", "the training algorithms: dpc (default), ppo, sac or imitation"
    )
    parser.add_argument(
        "--seed",
        nargs="+",
        action="extend",
        type=int,
        help="the training seeds, with one run for each; default: 0",
    )
    parser.add_argument(
        "--steps",
        type=int,
        help="the number of environment steps to train for; the default depends on the task, and "
        "is usually 2,000,000 for dpc, 400,000 for sac, 1,600,000 for ppo and 6,000 for imitation",
    )
    flags.add_settings(parser, "set a field of TrainingSettings to a JSON value; may be repeated")
    flags.add_out_folder(parser, "runs")
    parser.add_argument(
        "--ship",
        action="store_true",
        help="also copy the policies into the installed package, as its shipped policies",
    )
    flags.add_workers(parser)


def _tune_flags(parser: ArgumentParser) -> None:
    flags.add_tasks(parser)
    flags.add_list(parser, "--agent", f"{flags.AGENTS_HELP}, or 'all'", required=True)
    flags.add_integer(
        parser, "--trials", budgets.TRIALS, "the number of combinations of settings to try"
    )
    flags.add_integer(
        parser, "--episodes", budgets.TUNING_EPISODES, "the number of episodes in each trial"
    )
    flags.add_out_folder(parser, "runs")
    parser.add_argument(
        "--ship",
        action="store_true",
        help="store the best settings in the installed package, as the preset 'tuned'",
    )
    flags.add_workers(parser)


def _replay_flags(parser: ArgumentParser) -> None:
    flags.add_logs(parser)
    flags.add_file(parser, "--csv", "save the model's outputs at each row of the log as CSV")


def _fit_flags(parser: ArgumentParser) -> None:
    flags.add_logs(parser, many=True)
    flags.add_list(
        parser,
        "--parameter",
        "the parameters to fit, or equipment settings such as T_out.delay",
        required=True,
    )
    flags.add_file(parser, "--out", "save the fitted plant's declaration as a Python file")


def _estimate_flags(parser: ArgumentParser) -> None:
    flags.add_logs(parser)
    parser.add_argument(
        "--unknown", nargs="+", default=[], help="the unmeasured parameters to estimate"
    )
    flags.add_file(parser, "--csv", "save the estimates at each row of the log as CSV")


def _control_flags(parser: ArgumentParser) -> None:
    flags.add_task(parser)
    flags.add_agents(parser, many=False)
    flags.add_file(
        parser,
        "--state",
        "save the controller's state here after each move, and resume from it at the start",
    )
    flags.add_file(
        parser, "--opcua", "use the OPC UA server in this TOML tag file, instead of standard input"
    )


def _serve_flags(parser: ArgumentParser) -> None:
    flags.add_task(parser)
    parser.add_argument(
        "--tags",
        default="tags.toml",
        metavar="FILE",
        help="where to write the tag file for `dpsgym control --opcua`; default: tags.toml",
    )
    parser.add_argument(
        "--host",
        default="127.0.0.1",
        help="the address to listen on; default: 127.0.0.1, which accepts only local connections",
    )
    flags.add_integer(parser, "--port", 4840, "the port to listen on")
    parser.add_argument(
        "--speed",
        type=float,
        default=1.0,
        help="the simulation's speed, as a multiple of real time; default: 1",
    )


def _commission_flags(parser: ArgumentParser) -> None:
    flags.add_task(parser)
    flags.add_agents(parser, many=False)
    parser.add_argument(
        "--out",
        default="report.html",
        metavar="FILE",
        help="where to save the HTML report; default: report.html",
    )


def _export_flags(parser: ArgumentParser) -> None:
    flags.add_task(parser)
    flags.add_agents(parser, many=False)
    parser.add_argument(
        "--format",
        choices=["c", "fmu", "onnx"],
        default="c",
        help="C source code (default), an FMI 2.0 unit, or an ONNX model of a learned policy",
    )
    parser.add_argument(
        "--name",
        default="controller",
        help="the files' base name, and the prefix of the C identifiers; default: controller",
    )
    parser.add_argument(
        "--unchecked",
        action="store_true",
        help="export the controller even if it fails the loop check",
    )
    flags.add_out_folder(parser, "exported")


def _value_iteration_flags(parser: ArgumentParser) -> None:
    flags.add_plant(parser)
    parser.add_argument(
        "--scenario",
        default=DEFAULT_SCENARIO,
        help="the scenario whose tuned settings of moc-adp are used; default: %(default)s",
    )
    flags.add_settings(parser, "set moc-adp's points, approximation or lookahead; may be repeated")
    flags.add_file(
        parser, "--out", "where to save the cost-to-go; default: a file in the folder runs"
    )
    parser.add_argument(
        "--ship",
        action="store_true",
        help="save the cost-to-go into the installed package, where moc-adp finds it",
    )


def _dataset_flags(parser: ArgumentParser) -> None:
    flags.add_task(parser)
    flags.add_agents(parser, many=False)
    flags.add_integer(parser, "--episodes", 100, "the number of episodes to record")
    parser.add_argument(
        "--action-noise",
        type=float,
        default=0.0,
        help="the standard deviation of the noise added to each action, whose range is -1 to 1; "
        "default: 0",
    )
    flags.add_integer(parser, "--seed", 0, "the random seed of the episodes and the action noise")
    parser.add_argument(
        "--name", help="the data set's Minari id; default: dpsgym/<plant>/<scenario>-<agent>-v0"
    )
    parser.add_argument(
        "--out",
        metavar="FOLDER",
        help="the folder of data sets to save into; default: Minari's own folder",
    )


def _leaderboard_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "envs", nargs="*", metavar="ENV", help="the plants to score; default: all built-in plants"
    )
    flags.add_list(
        parser, "--scenario", "the scenarios to score; default: operate, shift, economise and paper"
    )
    flags.add_list(parser, "--agent", "the agents to score; default: all installed agents")
    parser.add_argument(
        "--pages-only",
        action="store_true",
        help="write the pages from existing results, without running any agent",
    )
    flags.add_integer(
        parser,
        "--episodes",
        budgets.EPISODES,
        "the number of episodes for each agent, plant and scenario",
    )
    flags.add_out_folder(parser, "leaderboards")
    flags.add_workers(parser)


def _verify_flags(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the result file to verify")
    parser.add_argument(
        "--agent",
        help="the agent to rerun, such as my_file.py:MyAgent; required unless it is built in",
    )
    parser.add_argument(
        "--env", help="the plant, such as my_file.py:my_plant; required unless it is built in"
    )
    parser.add_argument(
        "--episodes",
        type=int,
        help="rerun only this many of the file's first episodes; default: all",
    )
    parser.add_argument(
        "--tolerance",
        type=float,
        default=1e-4,
        help="the relative difference allowed in each episode's loss and ISM; default: %(default)g",
    )
    parser.add_argument(
        "--fresh",
        action="store_true",
        help="also check that the agent's loss relative to --baseline holds on new random episodes",
    )
    parser.add_argument(
        "--baseline", default="nmpc", help="the reference agent for --fresh; default: nmpc"
    )
    flags.add_workers(parser, cluster=False)


def _reproduce_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "claims",
        nargs="*",
        metavar="CLAIM",
        help="the names of the papers' experiments to run; default: all",
    )
    flags.add_out_folder(parser, "reproduced")


class _Subcommand(NamedTuple):
    """A subcommand of `dpsgym`.

    Attributes:
        function: the module in this package and its function that runs the subcommand. It is a
            name, so that the module is imported only if it is needed.
        add_flags: adds the subcommand's own arguments to its parser.
        has_json: whether the subcommand takes --json.
    """

    name: str
    function: str
    about: str
    add_flags: Callable[[ArgumentParser], None] | None = None
    has_json: bool = False


_SUBCOMMANDS = (
    _Subcommand(
        "list", "listing.list_plants", "list the plants, scenarios and agents", has_json=True
    ),
    _Subcommand(
        "check",
        "plants.check",
        "report a plant's solver accuracy, stability and applicable agents",
        _check_flags,
        has_json=True,
    ),
    _Subcommand("run", "scores.run", "run one episode, and save a plot", _run_flags),
    _Subcommand(
        "evaluate",
        "scores.evaluate",
        "score agents on the same episodes",
        _evaluate_flags,
        has_json=True,
    ),
    _Subcommand(
        "sweep",
        "scores.sweep",
        "score agents over a range of values, such as a growing dead time",
        _sweep_flags,
        has_json=True,
    ),
    _Subcommand("train", "offline.train", "train a policy", _train_flags),
    _Subcommand("tune", "offline.tune", "search for an agent's best settings", _tune_flags),
    _Subcommand(
        "replay",
        "logs.replay",
        "compare a plant's model with a measured log",
        _replay_flags,
        has_json=True,
    ),
    _Subcommand(
        "fit", "logs.fit", "fit a plant's parameters to measured logs", _fit_flags, has_json=True
    ),
    _Subcommand(
        "estimate",
        "logs.estimate",
        "estimate profiles and parameters from a log, with a Kalman filter",
        _estimate_flags,
    ),
    _Subcommand(
        "commission",
        "deploying.commission",
        "report a controller's margins and responses",
        _commission_flags,
    ),
    _Subcommand(
        "control",
        "deploying.control",
        "control a plant through JSON on standard input and output, or over OPC UA",
        _control_flags,
    ),
    _Subcommand("serve", "deploying.serve", "simulate a plant as an OPC UA server", _serve_flags),
    _Subcommand(
        "export", "deploying.export", "export a controller as C, an FMU or ONNX", _export_flags
    ),
    _Subcommand(
        "value-iteration",
        "offline.value_iteration",
        "compute the cost-to-go function of the agent moc-adp",
        _value_iteration_flags,
    ),
    _Subcommand(
        "dataset",
        "offline.dataset",
        "record an agent's episodes as a Minari data set",
        _dataset_flags,
    ),
    _Subcommand(
        "leaderboard",
        "scores.leaderboard",
        "compute a leaderboard's missing results, and write its pages",
        _leaderboard_flags,
    ),
    _Subcommand(
        "verify",
        "scores.verify",
        "rerun a result file's episodes, and check its scores",
        _verify_flags,
    ),
    _Subcommand(
        "reproduce",
        "offline.reproduce",
        "rerun the source papers' experiments, and test their claims",
        _reproduce_flags,
    ),
)


def make_parser() -> ArgumentParser:
    """Return the parser of the `dpsgym` command. It gives a subcommand's function as `command`."""
    parser = ArgumentParser("dpsgym", description="Control benchmarks on PDE plants.")
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for subcommand in _SUBCOMMANDS:
        subparser = subparsers.add_parser(
            subcommand.name, help=subcommand.about, description=subcommand.about, allow_abbrev=False
        )
        subparser.set_defaults(command=subcommand.function)
        subparser.add_argument(
            "--traceback", action="store_true", help="show the Python traceback of an error"
        )
        if subcommand.has_json:
            subparser.add_argument("--json", action="store_true", help="print the results as JSON")
        if subcommand.add_flags:
            subcommand.add_flags(subparser)
    return parser
