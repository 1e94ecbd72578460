"""The flags that several subcommands share."""

import contextlib
import json
from argparse import ArgumentParser, ArgumentTypeError

from dpsgym._support.scenarios import DEFAULT_SCENARIO
from dpsgym.experiments.workers import TIMEOUT

ENV_HELP = "the plant: a name such as CounterFlowPFR, or my_file.py:my_plant"
AGENT_HELP = (
    "the agent: a name such as pid, my_file.py:MyAgent, a policy file, or a pattern of policy "
    "files in which {plant} stands for the plant and * for the training seed"
)
AGENTS_HELP = f"{AGENT_HELP}; you may give several agents"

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
    _add_assignments(
        parser,
        "--set",
        "keywords",
        "set a keyword of gym.make to a JSON value, as in noise=0.01; may be repeated",
    )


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
        help="what to vary, as a dotted path into the keywords of gym.make, and its values, as in "
        "hidden.actuators.Tj.delay=0,0.1,0.2",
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
    about = f"the folder to save into; default: {default}"
    parser.add_argument("--out", default=default, metavar="FOLDER", help=about)


def add_plant(parser: ArgumentParser) -> None:
    """Add one plant, as `env`."""
    parser.add_argument("env", metavar="ENV", help=ENV_HELP)


def add_task(parser: ArgumentParser) -> None:
    """Add one plant, one scenario, and the environment's keywords."""
    add_plant(parser)
    parser.add_argument("--scenario", help=f"the scenario to use; default: {DEFAULT_SCENARIO}")
    _add_keywords(parser)


def add_tasks(parser: ArgumentParser) -> None:
    """Add several plants as `envs`, several scenarios, and the environments' keywords."""
    parser.add_argument(
        "envs", nargs="+", metavar="ENV", help=f"{ENV_HELP}; you may give several plants, or 'all'"
    )
    add_list(parser, "--scenario", f"the scenarios to use; default: {DEFAULT_SCENARIO}")
    _add_keywords(parser)


def add_agents(parser: ArgumentParser, *, many: bool = True) -> None:
    """Add the agents, or just one agent, with a preset and settings."""
    if many:
        add_list(parser, "--agent", AGENTS_HELP, required=True)
    else:
        parser.add_argument("--agent", required=True, help=AGENT_HELP)
    parser.add_argument(
        "--preset",
        help="the agent's set of settings: tuned, paper, default, or a file from `dpsgym tune`; "
        "if omitted, tuned is used where it applies",
    )
    add_settings(parser, "override an agent's setting with a JSON value; may be repeated")


def add_workers(parser: ArgumentParser, *, cluster: bool = True) -> None:
    """Add the flags that say where the jobs run."""
    parser.add_argument(
        "--jobs",
        type=int,
        default=1,
        metavar="N",
        help="the number of worker processes; default: 1",
    )
    parser.add_argument(
        "--timeout",
        type=float,
        default=TIMEOUT,
        help="the seconds without progress after which a job counts as hung; default: %(default)g",
    )
    if cluster:
        parser.add_argument(
            "--cluster",
            metavar="ADDRESS",
            help="run the jobs on the Dask scheduler at this address",
        )


def add_logs(parser: ArgumentParser, *, many: bool = False) -> None:
    """Add a plant, its log or logs as a list, the arguments of `read_log`, and --plot."""
    add_plant(parser)
    parser.add_argument(
        "logs",
        nargs="+" if many else 1,
        metavar="LOG",
        help="a measured log, as a CSV file or a spreadsheet",
    )
    parser.add_argument(
        "--column",
        nargs="+",
        action="extend",
        required=True,
        metavar="NAME=TITLE",
        help="where each input and reading is in the log: a column's title, a column's index from "
        "0, or a tag",
    )
    parser.add_argument(
        "--time",
        nargs="+",
        metavar="TITLE",
        help="the time column, or the date and time-of-day columns; default: the column with "
        "'time' or 'date' in its title",
    )
    parser.add_argument(
        "--held",
        nargs="+",
        default=[],
        metavar="NAME",
        help="inputs and parameters that hold their value until the next row, instead of being "
        "interpolated",
    )
    parser.add_argument(
        "--missing",
        nargs="+",
        default=[],
        help="numbers and words that stand for a missing reading, such as -9999",
    )
    parser.add_argument(
        "--decimal", choices=[".", ","], help="the decimal mark, if the numbers are ambiguous"
    )
    parser.add_argument(
        "--date-order",
        choices=["DMY", "MDY", "YMD"],
        help="the order of day, month and year, if the dates are ambiguous",
    )
    parser.add_argument(
        "--time-format", help="the format of the times in strptime codes, such as %%M:%%S"
    )
    parser.add_argument(
        "--time-unit",
        help="the unit of numeric times, such as ms, or 'plant' for the plant's own unit",
    )
    parser.add_argument("--timezone", help="the time zone of local times, such as Europe/Brussels")
    parser.add_argument(
        "--sheet", help="the sheet to read, if several sheets have the named columns"
    )
    parser.add_argument(
        "--value",
        help="the column that holds the readings, in a file with one row per tag and reading",
    )
    parser.add_argument(
        "--ignore",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=FROM:TO",
        help="ignore a column's readings between two times, as in T_out=100:250",
    )
    _add_assignments(
        parser,
        "--start",
        "start",
        "a field's initial profile, as a constant (T=15) or as evenly spaced values (T=[15,40])",
    )
    _add_assignments(
        parser,
        "--set",
        "keywords",
        "set the keyword actuators or instruments to a JSON value, as for gym.make",
    )
    add_file(parser, "--plot", "save a plot of the results")
