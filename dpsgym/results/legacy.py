"""Reading what earlier releases wrote. No other module knows a format but the newest."""

import dataclasses
import functools
import re

from dpsgym._support.digests import digest
from dpsgym._support.files import Json
from dpsgym.plants.catalogue import PLANTS, full_id
from dpsgym.tasks import Benchmark, identity
from dpsgym.tasks.setup import Setup

# Format 1 took the fingerprint of Python's own text for these records, field by field.
_FIELDS = {
    "Resolution": "intervals step",
    "Scenario": "duration start setpoints random_setpoints disturbances uncertain stepped "
    "mismatch measured noise about",
    "Steady": "inputs setpoints",
    "Profiles": "base variations inputs",
    "OpenLoop": "time factors inputs",
    "LimitCycle": "peak_of settle random_phase inputs",
}
_PLANT = "fields inputs parameters equations boundary outputs limits length worst_error resolution"
_TASK = (
    "format plant scenario sample_time settling_time setpoint_ranges loops sensors observation "
    "reward_scale refine"
)


def _could_express(task: Json) -> bool:
    ((start, settings),) = task["scenario"]["start"].items()
    parts = [(task["plant"], _PLANT), (task["scenario"], f"{_FIELDS['Scenario']} move_penalty")]
    parts += [(task["plant"].get("resolution", {}), _FIELDS["Resolution"])]
    parts += [(settings, _FIELDS[start])] if start in _FIELDS else []
    parts += [(task, _TASK)]
    return all(part.keys() <= {*known.split()} for part, known in parts)


def _text(kind: str, record: object) -> str:
    texts = {name: repr(getattr(record, name)) for name in _FIELDS[kind].split()}
    return f"{kind}({', '.join(f'{name}={text}' for name, text in texts.items())})"


def _first_fingerprint(setup: Setup, start: str) -> str:
    """It leaves out the move penalty, and the scaling of observations and rewards."""
    plant = setup.problem.plant
    problem = setup.problem
    scenario = setup.scenario
    text = _text("Scenario", dataclasses.replace(scenario, about=""))
    if start in _FIELDS:
        text = text.replace(repr(scenario.start), _text(start, scenario.start))
    resolution = _text("Resolution", plant.resolution)
    facts = [
        [(q.name, q.range, q.value) for q in plant.fields + plant.inputs + plant.parameters],
        [plant.rates, plant.boundary, plant.outputs, plant.limits, plant.length],
        f"[{resolution}, {plant.worst_error!r}, {setup.refine}, {setup.steps}]",
        [problem.sensors.names, problem.sample_time, problem.settling_time, problem.loops],
        text,
    ]
    return digest(f"[{', '.join(map(str, facts))}]")


@functools.lru_cache(maxsize=64)
def fingerprints(setup: Setup, *wrappers: str) -> frozenset[str]:
    """Today's, and the one that files of format 1 have, if they could be of this task."""
    found = [identity.fingerprint(setup, *wrappers)]
    task = identity.describe(setup)
    if not wrappers and _could_express(task):
        found.append(_first_fingerprint(setup, *task["scenario"]["start"]))
    return frozenset(found)


def result(content: Json) -> Json:
    """Format 2 had no zone or price. In format 1 the loss was the ISM, and only a learning curve
    told of the training."""
    for run in content["runs"]:
        zeros = [0.0] * len(run["ism"])
        unknown = [None] * len(run["ism"])
        added = {"loss": run["ism"], "move_loss": zeros, "cost_loss": zeros}
        added |= {"error_loss": run["ism"], "running_loss": zeros}
        run |= added | dict.fromkeys(["iae", "peak_error", "cost"], unknown) | run
    if not content.get("training") and (curve := next(filter(None, content["curves"]), None)):
        content["training"] = f"{curve[-1][0]:,.0f} steps"
    return content


def first_task(benchmark: Benchmark, keywords: Json) -> tuple[Benchmark, Json]:
    """As a result of format 1 ran it: with no move penalty, and no search for a resolution."""
    plant = benchmark.plant
    if not plant.resolution.intervals:
        benchmark = dataclasses.replace(benchmark, plant=plant.with_found(plant.resolution))
    return benchmark, {key: value for key, value in keywords.items() if key != "move_penalty"}


def policy(about: Json) -> Json:
    """Format 1 has no id, and every built-in plant was a -v0 then."""
    trained = about["trained_for"]
    if trained["plant"] in PLANTS:
        trained.setdefault("id", full_id(trained["plant"]))
    return about


def search(record: Json, wanted: Json, setup: Setup, agent: str, has_revision: bool) -> Json:
    """Format 1 lists the identity that is now `wanted`, with a digest of code for a revision.

    `agent` is the agent's fingerprint without the modules that it imports, as it was taken then.
    """
    then = dict(zip(wanted, record.get("identity", ()), strict=False))
    # Its trials were scored by the ISM, so they count only where that is the loss.
    if then.get("task") in fingerprints(setup) and not setup.problem.move_penalty:
        then["task"] = wanted["task"]
    if then.get("agent") == agent:
        then["agent"] = wanted["agent"]
    if has_revision:
        then["code"] = wanted["code"]
    trials = [trial | {"loss": trial["ism"]} for trial in record.get("trials", ())]
    return record | {"identity": then, "trials": trials}


def tuned_for(record: Json, file_name: str) -> Json:
    """Only a search's own file name told it, and format 1 is older than `operate`."""
    pattern = r"(?P<env>\w+(-v\d+)?)-(?P<scenario>operate|track|robust|paper)-.+"
    if "identity" in record and (named := re.fullmatch(pattern, file_name)):
        return named.groupdict()
    return {"scenario": "track"} if record.get("format") == 1 else {}


def training_run(settings: Json, setup: Setup) -> tuple[Json, Json]:
    """Its settings, and those of them that could not be chosen then, which it goes on with.

    A run of format 1 used the plain method, which had none of the later settings.
    """
    plain = {"method": "plain", "rates": [], "previews": 0, "increment": 0.0, "teacher": "nmpc"}
    settings = plain | settings
    if settings.get("plant") in fingerprints(setup):
        settings["plant"] = identity.fingerprint(setup)
    is_ours = (settings["method"], settings.get("algo")) == ("memory", "sac") and not settings.get(
        "options"
    )
    then = {"within_spreads": False, "updates": "compiled" if is_ours else "library"}
    implied = {name: value for name, value in then.items() if name not in settings}
    return settings | implied, implied
