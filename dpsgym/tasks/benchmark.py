"""A benchmark: a plant with the sensors, timing and scenarios that make it an environment."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dpsgym._support import checks
from dpsgym._support.arrays import Interval
from dpsgym.model import Plant, norm
from dpsgym.tasks.equipment_keywords import merge_settings
from dpsgym.tasks.margins import MAX_MARGINS
from dpsgym.tasks.operation import operate_scenario
from dpsgym.tasks.scenario import Scenario
from dpsgym.tasks.starts import AtRest, Start, Steady

# An episode lasts this many settling times, which leaves room for about three setpoints.
SETTLING_TIMES_PER_EPISODE = 4
# Default setpoints and starts may need up to this fraction of each input's range.
INPUT_FRACTION = 0.6

_RANGE_EXAMPLE = '{"T_out": (2, 5)}'


@dataclass(frozen=True, eq=False)
class Benchmark:
    """A plant together with the sensors, timing and setpoints that make it an environment.

    The scenarios `track`, `robust`, `operate`, `shift` and `worn` are derived from these values,
    and so is `economise` if the plant has costs. `experiments` adds other scenarios.

    A plant that is given without a benchmark gets its settling time from a step response. If the
    plant is unstable, the settling time is four times the time to grow by a factor of e. If it
    integrates, it is the time to cross its range at full input, and for an undamped wave it is two
    periods. It is always longer than any dead time. If the plant is over three times quicker to
    both sides of the middle input, as where a flow reverses, the settling time is taken there.

    Attributes:
        name: the environment's id is `dps/<name>-v<version>`.
        sample_time: how long each action is held.
        settling_time: the least time between two random setpoints. An episode lasts four times
            as long.
        sensors: positions by field, or True for a lumped state or a measurement.
        setpoints: the range that `track` draws each output's setpoint from, or a fixed value.
        output_ranges: the range that scales an output whose setpoint is fixed.
        unmeasured: outputs that no sensor reads.
        start: by default the steady state of a random setpoint. If the setpoints are all fixed and
            nothing else would move the plant, it is a steady state away from them.
        robust_setpoints: narrower ranges, if some draws of `robust` could not reach `setpoints`.
        noise: the sensors' standard deviation in `robust`, as a fraction of each one's range.
        stepped: the parameters that step during `robust`; by default all that have a spread.
        loops: the field and position that each input's PI loop watches, if not its output.
        about, published, ours, departures: text for the plant's page.
        analysers: the fields and outputs that `operate` reads late and seldom, as compositions are.
            An output that is such a field at a point is read in the same way.
        operate: fields of `Scenario` that replace those derived for `operate`, and so for `shift`
            and `worn`. A `start` of None is the default start.
        variants: further scenarios by name. Each is `operate` with these nominal parameters.
        weights: by output, what its squared error is multiplied by. A lone output has 1 by default.
            Of several, one that is left out has its error measured in its own half-range.
        zones, prices, forecast: as the keywords of `gym.make`, for every scenario.
        economise: fields of `Scenario` that replace those derived for `economise`.
        margins: the scale of the errors that agents are designed for, and of those in `worn`. With
            0, agents are designed for the declared task alone.
    """

    name: str
    plant: Plant
    sample_time: float
    settling_time: float
    sensors: Mapping[str, Sequence[float] | bool]
    setpoints: Mapping[str, Interval | float]
    output_ranges: Mapping[str, Interval] = field(default_factory=dict)
    unmeasured: Sequence[str] = ()
    start: Start | None = None
    robust_setpoints: Mapping[str, Interval] = field(default_factory=dict)
    noise: float = 0.005
    stepped: Sequence[str] | None = None
    loops: Mapping[str, tuple[str, float]] = field(default_factory=dict)
    experiments: Mapping[str, Scenario] = field(default_factory=dict)
    version: int = 0
    about: str = ""
    published: str = ""
    ours: str = ""
    departures: str = ""
    analysers: Sequence[str] = ()
    operate: Mapping[str, Any] = field(default_factory=dict)
    weights: Mapping[str, float] = field(default_factory=dict)
    variants: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    zones: Mapping[str, float] = field(default_factory=dict)
    prices: Mapping[str, float] = field(default_factory=dict)
    forecast: Mapping[str, object] = field(default_factory=dict)
    economise: Mapping[str, Any] = field(default_factory=dict)
    margins: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.isidentifier():
            raise ValueError(f"A benchmark's name must be a Python identifier, not {self.name!r}.")
        checks.whole("version", self.version, 0, 10**6)
        checks.positive("sample_time", self.sample_time)
        checks.positive("settling_time", self.settling_time)
        checks.number("margins", self.margins, 0, MAX_MARGINS)
        self._check_names()
        self._check_overrides()
        self._check_setpoints()
        # These are called only for the errors that they raise.
        self.error_weights()
        self.sizes("zones")
        self.sizes("prices")
        merge_settings("forecast", {}, self.forecast, self.plant.parameter_names)

    def _check_names(self) -> None:
        """Refuse a name of an output, input, parameter or field that the plant does not have."""
        plant = self.plant
        for named in (self.robust_setpoints, self.output_ranges, dict.fromkeys(self.unmeasured)):
            checks.by_name("output", named, plant.output_names, _RANGE_EXAMPLE)
        checks.by_name("input", self.loops, plant.input_names, '{"u": ("T", 1.0)}')
        checks.by_name("parameter", dict.fromkeys(self.stepped or ()), plant.parameter_names, "")
        if not checks.is_list(self.analysers):
            raise ValueError(f"analysers must be a list of names, not {self.analysers!r}.")
        for name in self.analysers:
            checks.choice("analyser", name, plant.field_names + plant.output_names)

    def _check_overrides(self) -> None:
        """Refuse an entry of `operate` or `economise` that is not a field of `Scenario`."""
        parts = [entry.name for entry in dataclasses.fields(Scenario)]
        checks.by_name("part of operate", self.operate, parts, '{"preview": 2.0}')
        checks.by_name("part of economise", self.economise, parts, '{"prices": {"steam": 2}}')
        if self.economise and not self.plant.costs:
            raise ValueError("economise needs a plant that declares costs.")

    def _check_setpoints(self) -> None:
        """Refuse an output that has no setpoint, or no range to be scaled by."""
        names = self.plant.output_names
        setpoints = checks.by_name("output", self.setpoints, names, _RANGE_EXAMPLE)
        for name in names:
            if name not in setpoints:
                raise ValueError(f"setpoints has no entry for the output {name}. Give it a range.")
            if not checks.is_list(setpoints[name]) and name not in self.output_ranges:
                raise ValueError(
                    f"The setpoint of {name} is fixed, so give it an output_ranges entry."
                )
            checks.interval(f"The range of {name}", self.output_ranges.get(name, setpoints[name]))

    def sizes(self, keyword: str, *layers: object) -> dict[str, float]:
        """Return the benchmark's `weights`, `zones` or `prices` by name, after some overrides.

        Args:
            keyword: which of the three to return.
            layers: dicts by name, each of which overrides those before it. None changes nothing,
                and an empty dict removes all zones or all prices.
        """
        if keyword == "prices":
            noun = "cost"
            names = self.plant.cost_names
        else:
            noun = "output"
            names = self.plant.output_names
        example_name = names[0] if names else "steam"

        merged: dict[str, object] = {}
        for layer in (getattr(self, keyword), *layers):
            if layer and not names:
                raise ValueError('prices needs a plant with costs, as in costs={"steam": 2 * u}.')
            merged |= checks.by_name(noun, layer, names, f'{{"{example_name}": 4}}')
            if layer == {} and keyword != "weights":
                merged = {}
        singular = keyword.removesuffix("s")
        return {
            name: checks.number(f"The {singular} of {name}", merged[name], 0)
            for name in names
            if name in merged
        }

    def error_weights(self, *layers: object) -> tuple[float, ...]:
        """Return the weight of each output's squared error, after overrides as in `sizes`."""
        names = self.plant.output_names
        stated = self.sizes("weights", *layers)
        if len(names) == 1:
            defaults = [1.0]
        else:  # Outputs may have unlike units, so each error is measured in its own half-range.
            defaults = [(2 / (high - low)) ** 2 for low, high in self.scaling_ranges]
        return tuple(stated.get(name, weight) for name, weight in zip(names, defaults, strict=True))

    @property
    def env_id(self) -> str:
        """The id that `gym.make` takes."""
        return f"dps/{self.name}-v{self.version}"

    @property
    def setpoint_ranges(self) -> dict[str, Interval]:
        """The range of each output's setpoints. The two ends are equal for a fixed setpoint."""
        return {
            name: checks.span(f"The setpoints of {name}", self.setpoints[name])
            for name in self.plant.output_names
        }

    @property
    def scaling_ranges(self) -> list[Interval]:
        """The range of each output's setpoint that an observation maps to [-1, 1]."""
        return list((self.setpoint_ranges | dict(self.output_ranges)).values())

    @property
    def scenarios(self) -> dict[str, Scenario]:
        """All the scenarios by name: the derived ones, the `variants` and the `experiments`."""
        robust = self._robust()
        operate = self._operate(robust)
        scenarios = {
            "track": self._tracking(
                self.setpoint_ranges, "Random start and setpoints; the model is exact."
            ),
            "robust": robust,
            "operate": operate,
            "shift": dataclasses.replace(
                operate,
                shifted=True,
                about="`operate` on a plant that is not what agents are told.",
            ),
            "worn": dataclasses.replace(
                operate,
                worn=True,
                about="`operate` with worn equipment that agents are not told of.",
            ),
        }
        if self.plant.costs:
            scenarios["economise"] = self._economise(operate)
        for name, parameters in self.variants.items():
            scenarios[name] = _variant(operate, parameters)
        return scenarios | dict(self.experiments)

    def _special_start(self) -> Start | None:
        """Return the start that replaces the steady state of a random setpoint, if there is one.

        A plant that rested at a fixed setpoint could leave a controller nothing to do. Unless a
        disturbance can move such a plant, it starts away from its setpoint.
        """
        plant = self.plant
        if self.start or any(low < high for low, high in self.setpoint_ranges.values()):
            return self.start
        if any(isinstance(output, norm) for output in plant.outputs):
            inputs = {}
            for entry in plant.inputs:
                reach = INPUT_FRACTION * entry.spread
                inputs[entry.name] = entry.value - reach, entry.value + reach
            return Steady(inputs)
        is_disturbed = any(parameter.spread for parameter in plant.parameters)
        return None if is_disturbed else Steady(setpoints=self.output_ranges)

    def _tracking(self, ranges: Mapping[str, Interval], about: str) -> Scenario:
        """Return a scenario whose setpoints step at random within `ranges`."""
        duration = SETTLING_TIMES_PER_EPISODE * self.settling_time
        start = self._special_start() or Steady(setpoints=ranges)
        return Scenario(duration, start, random_setpoints=ranges, about=about)

    def _robust(self) -> Scenario:
        tracking = self._tracking(
            self.setpoint_ranges | dict(self.robust_setpoints),
            "`track` with noise, drawn parameters and unmeasured steps.",
        )
        stepped = self.stepped
        if stepped is None:
            stepped = [parameter.name for parameter in self.plant.parameters if parameter.spread]
        return dataclasses.replace(tracking, uncertain=True, stepped=stepped, noise=self.noise)

    def _operate(self, robust: Scenario) -> Scenario:
        derived = operate_scenario(
            self.plant, robust, self.sample_time, self.settling_time, self.analysers
        )
        ranges = {**derived.random_setpoints, **self.operate.get("random_setpoints", {})}
        start = self.operate.get("start", self._special_start()) or AtRest(ranges)
        return dataclasses.replace(derived, **{**self.operate, "start": start})

    def _economise(self, operate: Scenario) -> Scenario:
        """Return `operate` with a price on every running cost.

        If there are constraints, they take the place of the setpoints. An output then keeps its
        setpoint only if it was given a weight or a zone.
        """
        overrides = self.economise
        weights = {}
        if self.plant.constraints or overrides.get("constraints", operate.constraints):
            tracked = {*self.weights, *self.zones}
            tracked.update(overrides.get("weights", ()), overrides.get("zones", ()))
            weights = {name: 0.0 for name in self.plant.output_names if name not in tracked}
        weights |= overrides.get("weights", {})

        prices = dict.fromkeys(self.plant.cost_names, 1.0)
        prices |= {**self.prices, **overrides.get("prices", {})}

        scenario = dataclasses.replace(operate, about="`operate`'s equipment, and running costs.")
        if not any(self.error_weights(weights)):
            scenario = dataclasses.replace(scenario, random_setpoints={}, ramps=False, preview=0.0)
        return dataclasses.replace(scenario, **{**overrides, "weights": weights, "prices": prices})


def _variant(operate: Scenario, parameters: Mapping[str, float]) -> Scenario:
    """Return `operate` with other nominal values of some parameters."""
    changes = ", ".join(f"`{name}` = {value:g}" for name, value in parameters.items())
    keywords = {**operate.keywords, "parameters": parameters}
    return dataclasses.replace(operate, keywords=keywords, about=f"`operate` with {changes}.")
