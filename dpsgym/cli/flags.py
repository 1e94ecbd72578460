"""The flags that several subcommands share."""

import contextlib
import json
from argparse import ArgumentParser, ArgumentTypeError

from dpsgym._support.scenarios import DEFAULT_SCENARIO
from dpsgym.experiments.workers import TIMEOUT

ENV_HELP = "a plant, such as CounterFlowPFR, or my_file.py:my_plant"
AGENT_HELP = "a name, my_file.py:MyAgent, a policy file, or a pattern of them with {plant} and *"
AGENTS_HELP = f"{AGENT_HELP}; repeat it for more"

_JSON_SPELLINGS = {"True": "true", "False": "false", "None": "null"}


def _parse_assignment(text: str) -> tuple[str, object]:
    """Split NAME=VALUE. The value is read as JSON if it can be, and is otherwise plain text."""
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"write NAME=VALUE, such as noise=0.01, not {text!r}")
    try:
        return name, json.loads(_JSON_SPELLINGS.get(value, value))
    except (ValueError, RecursionError):
        if value.startswith(("{", "[")):
            raise ArgumentTypeError(
                f"the value of {name} is not JSON; quote it, as in 'mismatch={{\"Uw\": 0.22}}'"
            ) from None
        return name, value


def _add_assignments(parser: ArgumentParser, flag: str, dest: str, about: str) -> None:
    parser.add_argument(
        flag,
        dest=dest,
        action="append",
        type=_parse_assignment,
        default=[],
        metavar="NAME=VALUE",
        help=about,
    )


def add_settings(parser: ArgumentParser, about: str) -> None:
    """Add --setting NAME=VALUE, which may be repeated, and is parsed into pairs as `settings`."""
    _add_assignments(parser, "--setting", "settings", about)


def _add_keywords(parser: ArgumentParser) -> None:
    _add_assignments(parser, "--set", "keywords", "a keyword of gym.make, with a JSON value")


def _parse_values(text: str) -> tuple[str, object]:
    """Split PATH=VALUES. The values are a JSON list, or numbers and words with commas between."""
    path, values = _parse_assignment(text)
    if isinstance(values, str):
        return path, [_number_or_word(entry) for entry in values.split(",") if entry]
    return path, values if isinstance(values, list) else [values]


def _number_or_word(text: str) -> object:
    try:
        return json.loads(text)
    except ValueError:
        with contextlib.suppress(ValueError):
            return float(text)  # as ".5" is, which JSON does not take
    return text


def add_varied(parser: ArgumentParser) -> None:
    """Add --vary PATH=VALUES, which may be repeated, and is parsed into pairs."""
    parser.add_argument(
        "--vary",
        nargs="+",
        action="extend",
        required=True,
        type=_parse_values,
        metavar="PATH=VALUES",
        help="a path into the keywords of gym.make, as in hidden.actuators.Tj.delay=0,0.1,0.2",
    )


def add_integer(parser: ArgumentParser, flag: str, default: int, about: str) -> None:
    """Add a flag for a whole number, whose help shows its default."""
    parser.add_argument(flag, type=int, default=default, help=f"{about}; default: {default}")


def add_list(parser: ArgumentParser, flag: str, about: str, *, required: bool = False) -> None:
    """Add a flag that takes several names, and that may be repeated."""
    parser.add_argument(flag, nargs="+", action="extend", required=required, help=about)


def add_file(parser: ArgumentParser, flag: str, about: str) -> None:
    """Add an optional flag for the path of a file."""
    parser.add_argument(flag, metavar="FILE", help=about)


def add_out_folder(parser: ArgumentParser, default: str) -> None:
    """Add --out, the folder to save into."""
    about = f"where to save; default: {default}"
    parser.add_argument("--out", default=default, metavar="FOLDER", help=about)


def add_plant(parser: ArgumentParser) -> None:
    """Add one plant, as `env`."""
    parser.add_argument("env", metavar="ENV", help=ENV_HELP)


def add_task(parser: ArgumentParser) -> None:
    """Add one plant, one scenario, and the environment's keywords."""
    add_plant(parser)
    parser.add_argument("--scenario", help=f"default: {DEFAULT_SCENARIO}")
    _add_keywords(parser)


def add_tasks(parser: ArgumentParser) -> None:
    """Add several plants as `envs`, several scenarios, and the environments' keywords."""
    parser.add_argument("envs", nargs="+", metavar="ENV", help=f"{ENV_HELP}; or all")
    add_list(parser, "--scenario", f"default: {DEFAULT_SCENARIO}")
    _add_keywords(parser)


def add_agents(parser: ArgumentParser, *, many: bool = True) -> None:
    """Add the agents, or just one agent, with a preset and settings."""
    if many:
        add_list(parser, "--agent", AGENTS_HELP, required=True)
    else:
        parser.add_argument("--agent", required=True, help=AGENT_HELP)
    parser.add_argument("--preset", help="tuned, paper, default, or a file from `dpsgym tune`")
    add_settings(parser, "a setting of the agents, with a JSON value")


def add_workers(parser: ArgumentParser, *, cluster: bool = True) -> None:
    """Add the flags that say where the jobs run."""
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="worker processes")
    parser.add_argument(
        "--timeout",
        type=float,
        default=TIMEOUT,
        help="seconds without progress after which a job has hung",
    )
    if cluster:
        parser.add_argument("--cluster", metavar="ADDRESS", help="a Dask scheduler to run on")


def add_logs(parser: ArgumentParser, *, many: bool = False) -> None:
    """Add a plant, its log or logs as a list, the arguments of `read_log`, and --plot."""
    add_plant(parser)
    parser.add_argument(
        "logs", nargs="+" if many else 1, metavar="LOG", help="CSV, or a spreadsheet"
    )
    parser.add_argument(
        "--column",
        nargs="+",
        action="extend",
        required=True,
        metavar="NAME=TITLE",
        help="for each input and reading, the title of its column, its index from 0, or its tag",
    )
    parser.add_argument(
        "--time", nargs="+", metavar="TITLE", help="of the times, or a date and a clock"
    )
    parser.add_argument(
        "--held", nargs="+", default=[], metavar="NAME", help="kept until the next row"
    )
    parser.add_argument(
        "--missing", nargs="+", default=[], help="numbers and words that mean no reading"
    )
    parser.add_argument("--decimal", choices=[".", ","], help="if the numbers do not show it")
    parser.add_argument(
        "--date-order", choices=["DMY", "MDY", "YMD"], help="if the dates do not show it"
    )
    parser.add_argument("--time-format", help="in the codes of strptime, such as %%M:%%S")
    parser.add_argument("--time-unit", help="of times that are plain numbers, such as ms; or plant")
    parser.add_argument("--timezone", help="of local times, such as Europe/Brussels")
    parser.add_argument("--sheet", help="of a spreadsheet, if several have these columns")
    parser.add_argument("--value", help="the column of readings, in a file with a row for each tag")
    parser.add_argument(
        "--ignore",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=FROM:TO",
        help="times of the log between which a column's readings are not valid",
    )
    _add_assignments(parser, "--start", "start", "a field's first profile, as in T=15 or T=[15,40]")
    _add_assignments(parser, "--set", "keywords", "actuators or instruments, with a JSON value")
    add_file(parser, "--plot", "where to save a picture")
