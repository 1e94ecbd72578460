"""The keywords of `gym.make`, and how they override a scenario."""

import dataclasses
import difflib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

from dpsgym._support import checks
from dpsgym._support.arrays import Interval
from dpsgym.analysis.named_values import named_vector
from dpsgym.model import Plant
from dpsgym.tasks.equipment_keywords import checked_pairs, merge_hidden, merge_settings, size_range
from dpsgym.tasks.scenario import SHIFT, Scenario, Schedule
from dpsgym.tasks.starts import AtRest

VIEW_KEYWORDS = "render_mode", "state_in_info"  # of `gym.make`, which leave the task as it is

# The keyword to use instead of each word that users mistake for one.
_ADVICE = {
    **dict.fromkeys(
        ["delay", "period", "bias", "resolution", "stuck"],
        'instruments, as in {"T_out": {"delay": 0.3}}',
    ),
    **dict.fromkeys(
        ["lag", "rate", "gain", "offset", "stiction", "curve"],
        'actuators, as in {"u": {"lag": 0.2, "rate": 5}}',
    ),
    "limits": 'constraints, as in {"T": [null, 390]}',
}
# What users call the option `state` of `reset`.
_STATE_WORDS = "state", "initial_state", "profiles"


@dataclass(frozen=True)
class Keywords:
    """The keywords of `gym.make` and `gym.make_vec`. None leaves the scenario's own value.

    The values are as the user gave them, and each is checked where it is used.
    """

    scenario: object = None
    parameters: object = None
    mismatch: object = None
    noise: object = None
    move_penalty: object = None
    sensors: object = None
    setpoints: object = None
    disturbances: object = None
    sample_time: object = None
    duration: object = None
    refine: object = 1
    preview: object = None
    drift: object = None
    dips: object = None
    actuators: object = None
    instruments: object = None
    constraints: object = None
    constraint_penalty: object = None
    weights: object = None
    zones: object = None
    prices: object = None
    forecast: object = None
    hidden: object = None
    margins: object = None
    design: object = False


def parse_keywords(arguments: Mapping[str, object]) -> Keywords:
    """Return the user's keyword arguments as `Keywords`, and refuse any unknown name."""
    for word in arguments:
        if word in _ADVICE:
            raise TypeError(f"Unknown keyword {word!r}. Use {_ADVICE[word]}.")
        if word in VIEW_KEYWORDS:
            raise TypeError(f"{word} is for gym.make, and has no meaning here. Leave it out.")
    known = [entry.name for entry in dataclasses.fields(Keywords)]
    # The environment has taken its own two, which are listed so that a misspelling finds them.
    checks.keywords("keyword", arguments, [*known, *VIEW_KEYWORDS])
    return Keywords(**arguments)


def or_default(value: object, default: object) -> object:
    """Return a keyword's value, or the default if the value is None."""
    return default if value is None else value


def with_true_parameters(
    base: Scenario, plant: Plant, keywords: Keywords
) -> tuple[Scenario, tuple[str, ...]]:
    """Apply the keywords `mismatch` and `disturbances` to a scenario.

    The user's word on a parameter replaces the scenario's, and leaves the others as they are.

    Returns:
        The scenario, with the range of every drawn parameter in its `mismatch`, and the names of
        the parameters that `shift` moves outside their spreads.
    """
    user_mismatch = _parse_mismatch(base, plant, keywords.mismatch)
    by_name = checks.by_name(
        "parameter", keywords.disturbances, plant.parameter_names, '{"k": [[1.0, 0.2]]}'
    )
    user_disturbances = {
        name: _parse_schedule(f"the disturbance {name}", pairs) for name, pairs in by_name.items()
    }

    uncertain = {}
    shifted = {}
    for parameter in plant.parameters:
        if not parameter.spread:
            continue
        if base.uncertain:
            uncertain[parameter.name] = parameter.span
        if base.shifted and parameter.name not in user_mismatch:
            reach = SHIFT * parameter.spread
            shifted[parameter.name] = parameter.value - reach, parameter.value + reach

    overridden = {*user_mismatch, *user_disturbances}
    scenario = replace(
        base,
        mismatch={**uncertain, **base.mismatch, **shifted, **user_mismatch},
        disturbances={**base.disturbances, **user_disturbances},
        stepped=[name for name in base.stepped if name in uncertain and name not in overridden],
    )
    return scenario, tuple(shifted)


def _parse_mismatch(base: Scenario, plant: Plant, mismatch: object) -> dict[str, Interval]:
    """Return the keyword `mismatch` as a range by parameter."""
    if isinstance(mismatch, str):
        checks.choice("mismatch", mismatch, ["spread"])
        if base.uncertain:  # The scenario already draws every parameter from its spread.
            return {}
        mismatch = {entry.name: entry.span for entry in plant.parameters if entry.spread}
    by_name = checks.by_name("parameter", mismatch, plant.parameter_names, '{"k": 0.2} or "spread"')
    return {name: checks.span(f"The mismatch of {name}", span) for name, span in by_name.items()}


def with_setpoints(base: Scenario, plant: Plant, setpoints: object) -> Scenario:
    """Apply the keyword `setpoints`, whose schedules replace all the scenario's setpoints."""
    if setpoints is None:
        return base
    schedules = _parse_setpoints(plant, setpoints)
    start = base.start
    if isinstance(start, AtRest):
        # The plant rests at the first setpoint of each output whose schedule begins at time 0.
        ranges = dict(start.setpoints)
        for name, schedule in schedules.items():
            first_time, first_value = schedule[0]
            if first_time == 0:
                ranges[name] = first_value, first_value
        start = AtRest(ranges)
    return replace(base, start=start, setpoints=schedules, random_setpoints={}, ramps=False)


def _parse_setpoints(plant: Plant, setpoints: object) -> dict[str, Schedule]:
    """Return a schedule by output, from a dict of them or from [time, all setpoints] pairs."""
    names = plant.output_names
    if isinstance(setpoints, Mapping):
        return {
            name: _parse_schedule(f"the setpoints of {name}", pairs)
            for name, pairs in checks.by_name("output", setpoints, names, "").items()
        }
    rows = [
        (time, named_vector("setpoint", values, names))
        for time, values in _timed_pairs("setpoints", setpoints)
    ]
    return {name: [(time, values[k]) for time, values in rows] for k, name in enumerate(names)}


def _parse_schedule(what: str, pairs: object) -> Schedule:
    """Return a user's [time, value] pairs, with the times and the values checked."""
    return [
        (time, checks.number(f"A value in {what}", value))
        for time, value in _timed_pairs(what, pairs)
    ]


def _timed_pairs(what: str, pairs: object) -> list[tuple[float, object]]:
    """Return a user's [time, value] pairs, with the times checked and the values as they are."""
    checked = []
    last_time = None
    for stated_time, value in checked_pairs(what, pairs):
        time = checks.number(f"A time in {what}", stated_time, low=0)
        if last_time is not None and time <= last_time:
            raise ValueError(f"The times in {what} must rise, and {time:g} follows {last_time:g}.")
        checked.append((time, value))
        last_time = time
    return checked


def with_operation(base: Scenario, plant: Plant, keywords: Keywords) -> Scenario:
    """Apply the keywords for the noise, preview, penalties, equipment and constraints."""

    def size(name: str, value: object, default: float) -> float:
        return checks.number(name, or_default(value, default), 0)

    least_noise, most_noise = size_range("noise", or_default(keywords.noise, base.noise), 1)
    parameters = plant.parameter_names
    boundable = plant.output_names + plant.profile_names
    readable = boundable + parameters
    bounds = checks.by_name(
        "field or output", keywords.constraints, boundable, '{"T": [null, 390]}'
    )
    return replace(
        base,
        noise=(least_noise, most_noise) if least_noise < most_noise else most_noise,
        preview=size("preview", keywords.preview, base.preview),
        move_penalty=size("move_penalty", keywords.move_penalty, base.move_penalty),
        constraint_penalty=size(
            "constraint_penalty", keywords.constraint_penalty, base.constraint_penalty
        ),
        drift=merge_settings("drift", base.drift, keywords.drift, parameters),
        dips=merge_settings("dips", base.dips, keywords.dips, parameters),
        forecast=merge_settings("forecast", base.forecast, keywords.forecast, parameters),
        actuators=merge_settings(
            "actuators", base.actuators, keywords.actuators, plant.input_names
        ),
        instruments=merge_settings("instruments", base.instruments, keywords.instruments, readable),
        hidden=merge_hidden(base.hidden, keywords.hidden, plant.input_names, readable),
        constraints={**base.constraints, **bounds},
    )


def check_other_option(option: object, plant: Plant) -> None:
    """Refuse an option of `reset` that was meant to change the episode, which it would not.

    Any other option only gets a warning, since wrappers pass their own options down.
    """
    name = str(option)
    keywords = [entry.name for entry in dataclasses.fields(Keywords)]
    if name in ("parameters", "params", *plant.parameter_names):
        advice = 'Give gym.make the keyword mismatch, as in mismatch={"k": [0.1, 0.2]}.'
    elif name in plant.field_names or difflib.get_close_matches(name.lower(), _STATE_WORDS):
        advice = 'For the first profiles, give options={"state": {"T": [320, 330]}}.'
    elif name == "seed":
        advice = "Give reset(seed=...)."
    elif name in (*plant.input_names, *plant.output_names, *_ADVICE):
        advice = "Inputs, setpoints and equipment are set by the keywords of gym.make."
    elif nearest := difflib.get_close_matches(name.lower(), keywords, n=1, cutoff=0.8):
        advice = f"Give {nearest[0]} to gym.make."
    else:
        warnings.warn(f'reset ignores the option {name!r}. It takes only "state".', stacklevel=4)
        return
    raise ValueError(f"reset has no option {name!r}. {advice} The episode is as it was.")
