"""The subcommands and their flags."""

import argparse
import json

from dpsgym import __version__
from dpsgym._support.scenarios import DEFAULT_SCENARIO
from dpsgym.experiments.workers import TIMEOUT
from dpsgym.results import budgets

ENV = "a plant, such as CounterFlowPFR, or my_file.py:my_plant"
AGENT = "a name, my_file.py:MyAgent, a policy file, or a pattern of them with {plant} and *"
AGENTS = f"{AGENT}; repeat it for more"


def _count(parser: argparse.ArgumentParser, flag: str, default: int, about: str) -> None:
    parser.add_argument(flag, type=int, default=default, help=f"{about}; default: {default}")


def _out_folder(parser: argparse.ArgumentParser, default: str) -> None:
    about = f"where to save; default: {default}"
    parser.add_argument("--out", default=default, metavar="FOLDER", help=about)


def _assignment(text: str) -> tuple[str, object]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, such as noise=0.01, not {text!r}")
    try:
        return name, json.loads(
            {"True": "true", "False": "false", "None": "null"}.get(value, value)
        )
    except (ValueError, RecursionError):
        if value.startswith(("{", "[")):
            raise argparse.ArgumentTypeError(
                f"the value of {name} is not JSON; quote it, as in 'mismatch={{\"Uw\": 0.22}}'"
            ) from None
        return name, value


def _assignments(parser: argparse.ArgumentParser, flag: str, dest: str, about: str) -> None:
    parser.add_argument(
        flag,
        dest=dest,
        action="append",
        type=_assignment,
        default=[],
        metavar="NAME=VALUE",
        help=about,
    )


def _environment(parser: argparse.ArgumentParser, *, many: bool = False) -> None:
    if many:
        parser.add_argument("envs", nargs="+", metavar="ENV", help=f"{ENV}; or all")
        parser.add_argument(
            "--scenario", nargs="+", action="extend", help=f"default: {DEFAULT_SCENARIO}"
        )
    else:
        parser.add_argument("env", metavar="ENV", help=ENV)
        parser.add_argument("--scenario", help=f"default: {DEFAULT_SCENARIO}")
    _assignments(parser, "--set", "keywords", "a keyword of gym.make, with a JSON value")


def _agents(parser: argparse.ArgumentParser, *, many: bool = True) -> None:
    if many:
        parser.add_argument("--agent", nargs="+", action="extend", required=True, help=AGENTS)
    else:
        parser.add_argument("--agent", required=True, help=AGENT)
    parser.add_argument("--preset", help="tuned, paper, default, or a file from `dpsgym tune`")
    _assignments(parser, "--setting", "settings", "a setting of the agents, with a JSON value")


def _workers(parser: argparse.ArgumentParser, *, cluster: bool = True) -> None:
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="worker processes")
    about = "seconds without progress after which a job has hung"
    parser.add_argument("--timeout", type=float, default=TIMEOUT, help=about)
    if cluster:
        parser.add_argument("--cluster", metavar="ADDRESS", help="a Dask scheduler to run on")


def _logs(parser: argparse.ArgumentParser, *, many: bool = False) -> None:
    parser.add_argument("env", metavar="ENV", help=ENV)
    parser.add_argument(
        "logs", nargs="+" if many else 1, metavar="LOG", help="CSV, or a spreadsheet"
    )
    about = "for each input and reading, the title of its column"
    parser.add_argument(
        "--column", nargs="+", action="extend", required=True, metavar="NAME=TITLE", help=about
    )
    parser.add_argument(
        "--time", nargs="+", metavar="TITLE", help="of the times, or a date and a clock"
    )
    parser.add_argument(
        "--held", nargs="+", default=[], metavar="NAME", help="kept until the next row"
    )
    parser.add_argument(
        "--missing", nargs="+", type=float, default=[], help="numbers that mean no reading"
    )
    parser.add_argument("--decimal", choices=[".", ","], help="if the numbers do not show it")
    parser.add_argument(
        "--date-order", choices=["DMY", "MDY", "YMD"], help="if the dates do not show it"
    )
    parser.add_argument("--timezone", help="of local times, such as Europe/Brussels")
    parser.add_argument("--sheet", help="of a spreadsheet, if several have these columns")
    parser.add_argument("--plot", metavar="FILE", help="where to save a picture")


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("dpsgym", description="Control benchmarks on PDE plants.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        name: str, function: str, about: str, *, as_json: bool = False
    ) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        subparser.set_defaults(command=function)
        subparser.add_argument("--traceback", action="store_true", help="show where an error arose")
        if as_json:
            subparser.add_argument("--json", action="store_true", help="print JSON")
        return subparser

    command("list", "plants.list_plants", "show the plants, scenarios and agents", as_json=True)
    check = command("check", "plants.check", "report on a plant and its solver", as_json=True)
    _environment(check)
    check.add_argument("--why", action="store_true", help="say why each other agent does not fit")

    run = command("run", "scores.run", "run one episode, and save a plot")
    _environment(run)
    _agents(run)
    _count(run, "--seed", 0, "which episode")
    run.add_argument("--plot", metavar="FILE", help="default: <plant>-<scenario>.png")
    run.add_argument("--space-time", metavar="FILE", help="a map of the fields, for the last agent")
    run.add_argument("--csv", metavar="FILE", help="the outputs and inputs at each sample")
    run.add_argument("--gif", metavar="FILE", help="an animation, for the last agent")

    evaluate = command(
        "evaluate", "scores.evaluate", "score agents on the same episodes", as_json=True
    )
    _environment(evaluate)
    evaluate.add_argument(
        "more", nargs="*", default=[], metavar="ENV", help="more plants; or give all"
    )
    _agents(evaluate)
    _count(evaluate, "--episodes", budgets.EPISODES, "on each plant")
    evaluate.add_argument("--seeds", default="test", help="test (default), validation or tuning")
    about = "show the published rows too; default: if an agent is your own"
    evaluate.add_argument("--published", action=argparse.BooleanOptionalAction, help=about)
    evaluate.add_argument("--save", metavar="FOLDER", help="write result files into a leaderboard")
    evaluate.add_argument("--against", metavar="AGENT", help="show paired differences from it")
    evaluate.add_argument("--table", metavar="FILE", help="save those as .csv, .tex or .md")
    _workers(evaluate)

    train = command("train", "offline.train", "train a policy")
    _environment(train, many=True)
    train.add_argument(
        "--algo", nargs="+", action="extend", help="ppo (default), sac, imitation or dpc"
    )
    train.add_argument("--seed", nargs="+", action="extend", type=int, help="default: 0")
    about = "environment steps; default: up to 400,000 for sac, 1,600,000 for ppo"
    train.add_argument("--steps", type=int, help=f"{about}, and 6,000 for imitation")
    _assignments(train, "--setting", "settings", "a field of TrainingSettings, with a JSON value")
    _out_folder(train, "runs")
    train.add_argument("--ship", action="store_true", help="copy the policies into the package")
    _workers(train)

    tune = command("tune", "offline.tune", "search an agent's settings")
    _environment(tune, many=True)
    tune.add_argument(
        "--agent", nargs="+", action="extend", required=True, help=f"{AGENTS}; or all"
    )
    _count(tune, "--trials", budgets.TRIALS, "how many settings to try")
    _count(tune, "--episodes", budgets.TUNING_EPISODES, "in each trial")
    _out_folder(tune, "runs")
    tune.add_argument("--ship", action="store_true", help="make the results the tuned presets")
    _workers(tune)

    replay = command("replay", "logs.replay", "compare a plant with a measured log", as_json=True)
    _logs(replay)
    replay.add_argument("--csv", metavar="FILE", help="the model's outputs at each row")

    fitting = command("fit", "logs.fit", "fit a plant's parameters to logs", as_json=True)
    _logs(fitting, many=True)
    fitting.add_argument("--parameter", nargs="+", action="extend", required=True, help="to fit")
    fitting.add_argument("--out", metavar="FILE", help="where to save the fitted plant, as .py")

    estimate = command("estimate", "logs.estimate", "estimate profiles and parameters along a log")
    _logs(estimate)
    estimate.add_argument("--unknown", nargs="+", default=[], help="parameters to estimate")
    estimate.add_argument("--csv", metavar="FILE", help="the estimates at each row")

    control = command("control", "deploying.control", "answer each line of JSON with a move")
    _environment(control)
    _agents(control, many=False)
    control.add_argument(
        "--state", metavar="FILE", help="saved after each move, and read at the start"
    )

    export = command("export", "deploying.export", "write a controller as C, or a policy as ONNX")
    _environment(export)
    _agents(export, many=False)
    export.add_argument("--format", choices=["c", "onnx"], default="c", help="default: c")
    _out_folder(export, "exported")

    fit = command("value-iteration", "offline.value_iteration", "fit moc-adp's cost-to-go")
    fit.add_argument("env", metavar="ENV", help=ENV)
    fit.add_argument("--scenario", default=DEFAULT_SCENARIO, help="whose tuned settings to use")
    _assignments(fit, "--setting", "settings", "points, approximation or lookahead")
    fit.add_argument("--out", metavar="FILE", help="default: into the package")

    dataset = command("dataset", "offline.dataset", "record an agent as a Minari data set")
    _environment(dataset)
    _agents(dataset, many=False)
    _count(dataset, "--episodes", 100, "how many to record")
    dataset.add_argument("--action-noise", type=float, default=0.0, help="a standard deviation")
    _count(dataset, "--seed", 0, "of the episodes and the noise")
    dataset.add_argument("--name", help="default: dpsgym/<plant>/<scenario>-<agent>-v0")
    dataset.add_argument("--out", metavar="FOLDER", help="default: Minari's own folder")

    board = command("leaderboard", "scores.leaderboard", "run what is missing, and write the pages")
    board.add_argument("envs", nargs="*", metavar="ENV", help="default: all built-in plants")
    board.add_argument(
        "--scenario",
        nargs="+",
        action="extend",
        help="default: operate, shift, economise and paper",
    )
    board.add_argument("--agent", nargs="+", action="extend", help="default: all installed")
    board.add_argument("--pages-only", action="store_true", help="run nothing")
    _count(board, "--episodes", budgets.EPISODES, "in each row")
    _out_folder(board, "leaderboards")
    _workers(board)

    verify = command("verify", "scores.verify", "rerun a result file, and compare")
    verify.add_argument("file", metavar="FILE")
    verify.add_argument("--agent", help="the code to run, if it is not built in")
    verify.add_argument("--env", help="the plant, if it is not built in")
    verify.add_argument("--episodes", type=int, help="default: all")
    verify.add_argument("--tolerance", type=float, default=1e-4, help="relative, on each ISM")
    verify.add_argument("--fresh", action="store_true", help="also run seeds drawn on the spot")
    verify.add_argument("--baseline", default="nmpc", help="what --fresh compares the agent with")
    _workers(verify, cluster=False)

    reproduce = command(
        "reproduce", "offline.reproduce", "set the papers' claims beside our figures"
    )
    reproduce.add_argument("claims", nargs="*", metavar="CLAIM", help="default: all")
    _out_folder(reproduce, "reproduced")
    return parser
