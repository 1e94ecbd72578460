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
    parser.add_argument("--why", action="store_true", help="say why each other agent does not fit")
    parser.add_argument(
        "--tuning",
        action="store_true",
        help="also try each agent's automatic tuning, which may take minutes",
    )


def _run_flags(parser: ArgumentParser) -> None:
    flags.add_task(parser)
    flags.add_agents(parser)
    flags.add_integer(parser, "--seed", 0, "which episode")
    flags.add_file(parser, "--plot", "default: <plant>-<scenario>.png")
    flags.add_file(parser, "--space-time", "a map of the fields, for the last agent")
    flags.add_file(parser, "--csv", "the outputs and inputs at each sample")
    flags.add_file(parser, "--gif", "an animation, for the last agent")


def _evaluate_flags(parser: ArgumentParser) -> None:
    flags.add_task(parser)
    parser.add_argument(
        "more", nargs="*", default=[], metavar="ENV", help="more plants; or give all"
    )
    flags.add_agents(parser)
    flags.add_integer(parser, "--episodes", budgets.EPISODES, "on each plant")
    parser.add_argument("--seeds", default="test", help="test (default), validation or tuning")
    parser.add_argument(
        "--published",
        action=BooleanOptionalAction,
        help="show the published rows too; default: if an agent is your own",
    )
    parser.add_argument("--save", metavar="FOLDER", help="write result files into a leaderboard")
    parser.add_argument("--against", metavar="AGENT", help="show paired differences from it")
    flags.add_file(parser, "--table", "save those as .csv, .tex or .md")
    flags.add_workers(parser)


def _sweep_flags(parser: ArgumentParser) -> None:
    flags.add_task(parser)
    flags.add_agents(parser)
    flags.add_varied(parser)
    flags.add_integer(parser, "--episodes", budgets.SWEEP_EPISODES, "at each value")
    parser.add_argument(
        "--seeds", default="validation", help="as for evaluate; default: validation"
    )
    flags.add_file(parser, "--plot", "default: <plant>-sweep.png")
    flags.add_file(parser, "--csv", "the loss and the runaways at each value")
    flags.add_workers(parser)


def _train_flags(parser: ArgumentParser) -> None:
    flags.add_tasks(parser)
    flags.add_list(parser, "--algo", "dpc (default), ppo, sac or imitation")
    parser.add_argument("--seed", nargs="+", action="extend", type=int, help="default: 0")
    parser.add_argument(
        "--steps",
        type=int,
        help="environment steps; default: up to 2,000,000 for dpc, 400,000 for sac, 1,600,000 for "
        "ppo, and 6,000 for imitation",
    )
    flags.add_settings(parser, "a field of TrainingSettings, with a JSON value")
    flags.add_out_folder(parser, "runs")
    parser.add_argument("--ship", action="store_true", help="copy the policies into the package")
    flags.add_workers(parser)


def _tune_flags(parser: ArgumentParser) -> None:
    flags.add_tasks(parser)
    flags.add_list(parser, "--agent", f"{flags.AGENTS_HELP}; or all", required=True)
    flags.add_integer(parser, "--trials", budgets.TRIALS, "how many settings to try")
    flags.add_integer(parser, "--episodes", budgets.TUNING_EPISODES, "in each trial")
    flags.add_out_folder(parser, "runs")
    parser.add_argument("--ship", action="store_true", help="make the results the tuned presets")
    flags.add_workers(parser)


def _replay_flags(parser: ArgumentParser) -> None:
    flags.add_logs(parser)
    flags.add_file(parser, "--csv", "the model's outputs at each row")


def _fit_flags(parser: ArgumentParser) -> None:
    flags.add_logs(parser, many=True)
    flags.add_list(parser, "--parameter", "to fit", required=True)
    flags.add_file(parser, "--out", "where to save the fitted plant, as .py")


def _estimate_flags(parser: ArgumentParser) -> None:
    flags.add_logs(parser)
    parser.add_argument("--unknown", nargs="+", default=[], help="parameters to estimate")
    flags.add_file(parser, "--csv", "the estimates at each row")


def _control_flags(parser: ArgumentParser) -> None:
    flags.add_task(parser)
    flags.add_agents(parser, many=False)
    flags.add_file(parser, "--state", "saved after each move, and read at the start")
    flags.add_file(parser, "--opcua", "the tags of an OPC UA server, in place of standard input")


def _serve_flags(parser: ArgumentParser) -> None:
    flags.add_task(parser)
    parser.add_argument("--tags", default="tags.toml", metavar="FILE", help="default: tags.toml")
    parser.add_argument("--host", default="127.0.0.1", help="default: this machine alone")
    flags.add_integer(parser, "--port", 4840, "the port to listen on")
    parser.add_argument("--speed", type=float, default=1.0, help="how many times faster than life")


def _commission_flags(parser: ArgumentParser) -> None:
    flags.add_task(parser)
    flags.add_agents(parser, many=False)
    parser.add_argument("--out", default="report.html", metavar="FILE", help="default: report.html")


def _export_flags(parser: ArgumentParser) -> None:
    flags.add_task(parser)
    flags.add_agents(parser, many=False)
    parser.add_argument("--format", choices=["c", "fmu", "onnx"], default="c", help="default: c")
    parser.add_argument("--name", default="controller", help="of the files, and of the C functions")
    parser.add_argument("--unchecked", action="store_true", help="even if it fails the loop check")
    flags.add_out_folder(parser, "exported")


def _value_iteration_flags(parser: ArgumentParser) -> None:
    flags.add_plant(parser)
    parser.add_argument("--scenario", default=DEFAULT_SCENARIO, help="whose tuned settings to use")
    flags.add_settings(parser, "points, approximation or lookahead")
    flags.add_file(parser, "--out", "default: in the folder runs")
    parser.add_argument("--ship", action="store_true", help="write the file into the package")


def _dataset_flags(parser: ArgumentParser) -> None:
    flags.add_task(parser)
    flags.add_agents(parser, many=False)
    flags.add_integer(parser, "--episodes", 100, "how many to record")
    parser.add_argument("--action-noise", type=float, default=0.0, help="a standard deviation")
    flags.add_integer(parser, "--seed", 0, "of the episodes and the noise")
    parser.add_argument("--name", help="default: dpsgym/<plant>/<scenario>-<agent>-v0")
    parser.add_argument("--out", metavar="FOLDER", help="default: Minari's own folder")


def _leaderboard_flags(parser: ArgumentParser) -> None:
    parser.add_argument("envs", nargs="*", metavar="ENV", help="default: all built-in plants")
    flags.add_list(parser, "--scenario", "default: operate, shift, economise and paper")
    flags.add_list(parser, "--agent", "default: all installed")
    parser.add_argument("--pages-only", action="store_true", help="run nothing")
    flags.add_integer(parser, "--episodes", budgets.EPISODES, "in each row")
    flags.add_out_folder(parser, "leaderboards")
    flags.add_workers(parser)


def _verify_flags(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE")
    parser.add_argument("--agent", help="the code to run, if it is not built in")
    parser.add_argument("--env", help="the plant, if it is not built in")
    parser.add_argument("--episodes", type=int, help="default: all")
    parser.add_argument("--tolerance", type=float, default=1e-4, help="relative, on each ISM")
    parser.add_argument("--fresh", action="store_true", help="also run seeds drawn on the spot")
    parser.add_argument("--baseline", default="nmpc", help="what --fresh compares the agent with")
    flags.add_workers(parser, cluster=False)


def _reproduce_flags(parser: ArgumentParser) -> None:
    parser.add_argument("claims", nargs="*", metavar="CLAIM", help="default: all")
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
        "list", "listing.list_plants", "show the plants, scenarios and agents", has_json=True
    ),
    _Subcommand(
        "check", "plants.check", "report on a plant and its solver", _check_flags, has_json=True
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
        "score agents against the size of an error",
        _sweep_flags,
        has_json=True,
    ),
    _Subcommand("train", "offline.train", "train a policy", _train_flags),
    _Subcommand("tune", "offline.tune", "search an agent's settings", _tune_flags),
    _Subcommand(
        "replay", "logs.replay", "compare a plant with a measured log", _replay_flags, has_json=True
    ),
    _Subcommand("fit", "logs.fit", "fit a plant's parameters to logs", _fit_flags, has_json=True),
    _Subcommand(
        "estimate", "logs.estimate", "estimate profiles and parameters along a log", _estimate_flags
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
        "control a plant, by lines of JSON or over OPC UA",
        _control_flags,
    ),
    _Subcommand("serve", "deploying.serve", "simulate a plant as an OPC UA server", _serve_flags),
    _Subcommand(
        "export", "deploying.export", "write a controller as C, an FMU or ONNX", _export_flags
    ),
    _Subcommand(
        "value-iteration",
        "offline.value_iteration",
        "fit moc-adp's cost-to-go",
        _value_iteration_flags,
    ),
    _Subcommand(
        "dataset", "offline.dataset", "record an agent as a Minari data set", _dataset_flags
    ),
    _Subcommand(
        "leaderboard",
        "scores.leaderboard",
        "run what is missing, and write the pages",
        _leaderboard_flags,
    ),
    _Subcommand("verify", "scores.verify", "rerun a result file, and compare", _verify_flags),
    _Subcommand(
        "reproduce",
        "offline.reproduce",
        "set the papers' claims beside our figures",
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
        subparser.add_argument("--traceback", action="store_true", help="show where an error arose")
        if subcommand.has_json:
            subparser.add_argument("--json", action="store_true", help="print JSON")
        if subcommand.add_flags:
            subcommand.add_flags(subparser)
    return parser
