"""Reading what earlier releases wrote. No other module knows a format but the newest."""

import dataclasses
import functools
import re

from dpsgym._support.digests import digest
from dpsgym._support.files import Json
from dpsgym.plants.catalogue import PLANTS, full_id
from dpsgym.tasks import Benchmark, identity
from dpsgym.tasks.setup import Setup

# The fields that these classes had in format 1, whose fingerprint is of their `repr`.
_FORMAT_1_FIELDS = {
    "Resolution": ["intervals", "step"],
    "Scenario": [
        "duration",
        "start",
        "setpoints",
        "random_setpoints",
        "disturbances",
        "uncertain",
        "stepped",
        "mismatch",
        "measured",
        "noise",
        "about",
    ],
    "Steady": ["inputs", "setpoints"],
    "Profiles": ["base", "variations", "inputs"],
    "OpenLoop": ["time", "factors", "inputs"],
    "LimitCycle": ["peak_of", "settle", "random_phase", "inputs"],
}
# The keys in a task's description, and in its plant's, for what format 1 could declare.
_FORMAT_1_TASK_KEYS = {
    "format",
    "plant",
    "scenario",
    "sample_time",
    "settling_time",
    "setpoint_ranges",
    "loops",
    "sensors",
    "observation",
    "reward_scale",
    "refine",
}
_FORMAT_1_PLANT_KEYS = {
    "fields",
    "inputs",
    "parameters",
    "equations",
    "boundary",
    "outputs",
    "limits",
    "length",
    "worst_error",
    "resolution",
}
# A search of format 1 was saved under a name such as PFR-track-pid.
_SEARCH_FILE_NAME = re.compile(r"(?P<env>\w+(-v\d+)?)-(?P<scenario>operate|track|robust|paper)-.+")


def _start_class(task: Json) -> str:
    """Return the name of the class of the start in a task's description, such as "Steady"."""
    (name,) = task["scenario"]["start"]
    return name


def _fits_format_1(task: Json) -> bool:
    """Return whether a task's description uses nothing that came after format 1."""
    plant = task["plant"]
    scenario = task["scenario"]
    start = _start_class(task)
    if start in _FORMAT_1_FIELDS and not set(scenario["start"][start]) <= {
        *_FORMAT_1_FIELDS[start]
    }:
        return False
    return (
        set(task) <= _FORMAT_1_TASK_KEYS
        and set(plant) <= _FORMAT_1_PLANT_KEYS
        and set(plant.get("resolution", {})) <= {*_FORMAT_1_FIELDS["Resolution"]}
        and set(scenario) <= {*_FORMAT_1_FIELDS["Scenario"], "move_penalty"}
    )


def _format_1_repr(class_name: str, record: object) -> str:
    """Return the `repr` that a record had when its class had only the fields of format 1."""
    fields = [f"{name}={getattr(record, name)!r}" for name in _FORMAT_1_FIELDS[class_name]]
    return f"{class_name}({', '.join(fields)})"


def _format_1_fingerprint(setup: Setup, start_class: str) -> str:
    """Return a task's fingerprint as format 1 took it.

    It leaves out the move penalty, and the scaling of observations and rewards.
    """
    problem = setup.problem
    plant = problem.plant
    scenario = setup.scenario
    scenario_text = _format_1_repr("Scenario", dataclasses.replace(scenario, about=""))
    if start_class in _FORMAT_1_FIELDS:
        start_text = _format_1_repr(start_class, scenario.start)
        scenario_text = scenario_text.replace(repr(scenario.start), start_text)
    resolution_text = _format_1_repr("Resolution", plant.resolution)
    quantities = plant.fields + plant.inputs + plant.parameters
    facts = [
        [(quantity.name, quantity.range, quantity.value) for quantity in quantities],
        [plant.rates, plant.boundary, plant.outputs, plant.limits, plant.length],
        f"[{resolution_text}, {plant.worst_error!r}, {setup.refine}, {setup.steps}]",
        [problem.sensors.names, problem.sample_time, problem.settling_time, problem.loops],
        scenario_text,
    ]
    return digest(f"[{', '.join(map(str, facts))}]")


@functools.lru_cache(maxsize=64)
def fingerprints(setup: Setup, *wrappers: str) -> frozenset[str]:
    """Return the fingerprints that a file of this task may have.

    They are the current one, and that of format 1 if the task could be declared then.
    """
    accepted = {identity.fingerprint(setup, *wrappers)}
    task = identity.describe(setup)
    if not wrappers and _fits_format_1(task):
        accepted.add(_format_1_fingerprint(setup, _start_class(task)))
    return frozenset(accepted)


def upgraded_result(content: Json) -> Json:
    """Bring the content of a result file up to the newest format, in place, and return it.

    Format 2 had no zones or running costs. In format 1 the loss was the ISM, and only a learning
    curve told of the training.
    """
    for run in content["runs"]:
        zeros = [0.0] * len(run["ism"])
        unknown = [None] * len(run["ism"])
        defaults = {
            "loss": run["ism"],
            "move_loss": zeros,
            "cost_loss": zeros,
            "error_loss": run["ism"],
            "running_loss": zeros,
            "iae": unknown,
            "peak_error": unknown,
            "cost": unknown,
        }
        for name, values in defaults.items():
            run.setdefault(name, values)
    if not content.get("training"):
        curves = [curve for curve in content["curves"] if curve]
        if curves:
            last_point = curves[0][-1]
            content["training"] = f"{last_point[0]:,.0f} steps"
    return content


def format_1_task(benchmark: Benchmark, keywords: Json) -> tuple[Benchmark, Json]:
    """Return the benchmark and the keywords as a result of format 1 ran them.

    There was no move penalty then, and no search for a resolution.
    """
    plant = benchmark.plant
    if not plant.resolution.intervals:
        benchmark = dataclasses.replace(benchmark, plant=plant.with_found(plant.resolution))
    return benchmark, {key: value for key, value in keywords.items() if key != "move_penalty"}


def upgraded_policy(about: Json) -> Json:
    """Bring a policy's description up to the newest format, in place, and return it.

    Format 1 has no environment id, and every built-in plant was a -v0 then.
    """
    trained_for = about["trained_for"]
    if trained_for["plant"] in PLANTS:
        trained_for.setdefault("id", full_id(trained_for["plant"]))
    return about


def upgraded_search(
    record: Json, wanted: Json, setup: Setup, agent: str, has_revision: bool
) -> Json:
    """Return the record of a search of format 1 in the newest format.

    Format 1 lists the values of its identity without their names. Each value that means the same as
    the one in `wanted` is replaced by it, so that the search can go on.

    Args:
        wanted: the identity of the search that is about to run.
        agent: the agent's fingerprint without the modules that it imports, as format 1 took it.
        has_revision: whether the agent states a revision, in place of which format 1 has a digest
            of the code.
    """
    saved = dict(zip(wanted, record.get("identity", ()), strict=False))
    # The trials were scored by the ISM, so they count only where that is the loss.
    if saved.get("task") in fingerprints(setup) and not setup.problem.move_penalty:
        saved["task"] = wanted["task"]
    if saved.get("agent") == agent:
        saved["agent"] = wanted["agent"]
    if has_revision:
        saved["code"] = wanted["code"]
    trials = [trial | {"loss": trial["ism"]} for trial in record.get("trials", ())]
    return record | {"identity": saved, "trials": trials}


def tuned_for(record: Json, file_name: str) -> Json:
    """Return what is known of the "env" and the "scenario" of a preset that does not state them.

    A search told them only by its file's name. Any other preset of format 1 is older than
    `operate`, and was tuned on `track`.
    """
    if "identity" in record:
        match = _SEARCH_FILE_NAME.fullmatch(file_name)
        if match:
            return match.groupdict()
    if record.get("format") == 1:
        return {"scenario": "track"}
    return {}


# By algorithm, the defaults of the memory method in version 0.2 that may since have changed.
_FORMER_RL_DEFAULTS = {
    "copies": [256],
    "horizon": [0.35],
    "cost_knee": [0.003, 0.1],
    "increment": [0.7, 1.5],
}
_FORMER_DEFAULTS: dict[str, Json] = {
    "ppo": _FORMER_RL_DEFAULTS | {"learning_rate": [0.004], "exploration": [0.2]},
    "sac": _FORMER_RL_DEFAULTS
    | {"learning_rate": [0.01], "exploration": [0.35], "steps": [400_000]},
    "dpc": {"copies": [16], "steps": [2_000_000], "learning_rate": [0.012], "exploration": [0.35]},
}


def former_defaults(settings: Json) -> Json:
    """Return those of a saved run's settings that had their defaults, if it is of version 0.2."""
    if "design" in settings or settings.get("method") != "memory":
        return {}
    former = _FORMER_DEFAULTS.get(settings.get("algo", ""), {})
    return {name: settings[name] for name, values in former.items() if settings.get(name) in values}


def training_run(settings: Json, setup: Setup) -> tuple[Json, Json]:
    """Return a saved training run's settings in the newest format, and the implied ones of them.

    An implied setting could not be chosen when the run began, and the run goes on with the value
    that it had in effect. A run of format 1 used the plain method, which had none of the later
    settings.
    """
    plain = {"method": "plain", "rates": [], "previews": 0, "increment": 0.0, "teacher": "nmpc"}
    settings = plain | settings
    if settings.get("plant") in fingerprints(setup):
        settings["plant"] = identity.fingerprint(setup)

    had_compiled_updates = (
        settings["method"] == "memory"
        and settings.get("algo") == "sac"
        and not settings.get("options")
    )
    in_effect = {
        "within_spreads": False,
        "design": False,
        "clones": False,
        "integral_rate": 0.0,
        "lookahead": 0.0,
        "lost_error": 0.0,
        "updates": "compiled" if had_compiled_updates else "library",
    }
    implied = {name: value for name, value in in_effect.items() if name not in settings}
    return settings | implied, implied
