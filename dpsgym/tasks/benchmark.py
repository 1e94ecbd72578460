"""A benchmark: a plant with the sensors, timing and scenarios that make it an environment."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dpsgym._support import checks
from dpsgym._support.arrays import Interval
from dpsgym.model import Plant, norm
from dpsgym.tasks import equipment
from dpsgym.tasks.operation import operate
from dpsgym.tasks.scenario import Scenario
from dpsgym.tasks.starts import AtRest, Start, Steady

HOLDS_AN_EPISODE = 4  # which leaves room for about three setpoints
INPUT_FRACTION = 0.6  # of the inputs' ranges, that default setpoints and starts may need


@dataclass(frozen=True, eq=False)
class Benchmark:
    """Its `track`, `robust`, `operate` and `shift` follow from these values, and so does
    `economise` if the plant has costs. `experiments` adds other scenarios.

    A plant that is given without one gets its settling time from a step response. That is four
    times the time to grow by a factor of e if it is unstable, the time to cross its range at full
    input if it integrates, and two periods for an undamped wave. It is longer than any dead time.
    If the plant is over three times quicker to both sides of the middle input, as where a flow
    reverses, it is taken there.

    Attributes:
        name: the environment's id is `dps/<name>-v<version>`.
        sample_time: how long each action is held.
        settling_time: the least time between two random setpoints; an episode lasts four.
        sensors: positions by field, or True for a lumped state or a measurement.
        setpoints: the range that `track` draws each output's setpoint from, or a fixed value.
        output_ranges: the range that scales an output whose setpoint is fixed.
        unmeasured: outputs that no sensor reads.
        start: by default the steady state of a random setpoint. If the setpoints are all fixed and
            nothing else would move the plant, it is a steady state away from them.
        robust_setpoints: narrower ranges, if some draws of `robust` could not reach `setpoints`.
        noise: of `robust`, as a fraction of each sensor's range.
        stepped: the parameters that step during `robust`; by default all that have a spread.
        loops: the field and position that each input's PI loop watches, if not its output.
        about, published, ours, departures: text for the plant's page.
        analysers: the fields and outputs that `operate` reads late and seldom, as compositions are.
            An output that is such a field at a point is read so too.
        operate: fields of `Scenario` that replace those derived for `operate`, and so for `shift`.
            A `start` of None is the default one.
        variants: further scenarios by name, each `operate` with these nominal parameters.
        weights: by output, what its squared error is multiplied by; 1 if it is left out. With
            several outputs and no weights, each error is measured in its own half-range.
        zones, prices, forecast: as the keywords of `gym.make`, for every scenario.
        economise: fields of `Scenario` that replace those derived for `economise`.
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

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.isidentifier():
            raise ValueError(f"A benchmark's name must be a Python identifier, not {self.name!r}.")
        checks.whole("version", self.version, 0, 10**6)
        checks.positive("sample_time", self.sample_time)
        checks.positive("settling_time", self.settling_time)
        plant = self.plant
        example = '{"T_out": (2, 5)}'
        for named in (self.robust_setpoints, self.output_ranges, dict.fromkeys(self.unmeasured)):
            checks.by_name("output", named, plant.output_names, example)
        checks.by_name("input", self.loops, plant.input_names, '{"u": ("T", 1.0)}')
        checks.by_name("parameter", dict.fromkeys(self.stepped or ()), plant.parameter_names, "")
        if not checks.is_list(self.analysers):
            raise ValueError(f"analysers must be a list of names, not {self.analysers!r}.")
        for name in self.analysers:
            checks.choice("analyser", name, plant.field_names + plant.output_names)
        parts = [entry.name for entry in dataclasses.fields(Scenario)]
        checks.by_name("part of operate", self.operate, parts, '{"preview": 2.0}')
        checks.by_name("part of economise", self.economise, parts, '{"prices": {"steam": 2}}')
        if self.economise and not plant.costs:
            raise ValueError("economise needs a plant that declares costs.")
        given = checks.by_name("output", self.setpoints, plant.output_names, example)
        for name in plant.output_names:
            if name not in given:
                raise ValueError(f"setpoints has no entry for the output {name}. Give it a range.")
            if not checks.is_list(given[name]) and name not in self.output_ranges:
                raise ValueError(
                    f"The setpoint of {name} is fixed, so give it an output_ranges entry."
                )
            checks.interval(f"The range of {name}", self.output_ranges.get(name, given[name]))
        self.error_weights()
        self.sizes("zones")
        self.sizes("prices")
        equipment.merged("forecast", {}, self.forecast, plant.parameter_names)

    def sizes(self, keyword: str, *layers: object) -> dict[str, float]:
        """Its `weights`, `zones` or `prices`, with each layer over the last. {} removes all."""
        plant = self.plant
        stated = dict[str, object]()
        kind, names = (
            ("cost", plant.cost_names) if keyword == "prices" else ("output", plant.output_names)
        )
        for layer in (getattr(self, keyword), *layers):
            if layer and not names:
                raise ValueError('prices needs a plant with costs, as in costs={"steam": 2 * u}.')
            stated |= checks.by_name(kind, layer, names, f'{{"{(*names, "steam")[0]}": 4}}')
            stated = {} if layer == {} and keyword != "weights" else stated
        what = keyword.removesuffix("s")
        return {n: checks.number(f"The {what} of {n}", stated[n], 0) for n in names if n in stated}

    def error_weights(self, *layers: object) -> tuple[float, ...]:
        """For each output."""
        names = self.plant.output_names
        stated = self.sizes("weights", *layers)
        if any(stated.values()) or len(names) == 1:
            return tuple(stated.get(name, 1.0) for name in names)
        usual = [(2 / (high - low)) ** 2 for low, high in self.scaling_ranges]
        return tuple(stated.get(name, weight) for name, weight in zip(names, usual, strict=True))

    def _given_start(self) -> Start | None:
        """A plant that rested at a fixed setpoint could leave a controller nothing to do."""
        plant = self.plant
        if self.start or any(low < high for low, high in self.setpoint_ranges.values()):
            return self.start
        if any(isinstance(output, norm) for output in plant.outputs):
            reaches = {u: INPUT_FRACTION * u.spread for u in plant.inputs}
            return Steady({u.name: (u.value - r, u.value + r) for u, r in reaches.items()})
        is_disturbed = any(entry.spread for entry in plant.parameters)
        return None if is_disturbed else Steady(setpoints=self.output_ranges)

    @property
    def env_id(self) -> str:
        return f"dps/{self.name}-v{self.version}"

    @property
    def setpoint_ranges(self) -> dict[str, Interval]:
        return {
            name: checks.span(f"The setpoints of {name}", self.setpoints[name])
            for name in self.plant.output_names
        }

    @property
    def scaling_ranges(self) -> list[Interval]:
        """What maps to [-1, 1] for each output's setpoint."""
        return list((self.setpoint_ranges | dict(self.output_ranges)).values())

    @property
    def scenarios(self) -> dict[str, Scenario]:
        def tracking(ranges: Mapping[str, Interval], about: str) -> Scenario:
            duration = HOLDS_AN_EPISODE * self.settling_time
            start = self._given_start() or Steady(setpoints=ranges)
            return Scenario(duration, start, random_setpoints=ranges, about=about)

        uncertain = [entry.name for entry in self.plant.parameters if entry.spread]
        robust = dataclasses.replace(
            tracking(
                self.setpoint_ranges | dict(self.robust_setpoints),
                "`track` with noise, drawn parameters and unmeasured steps.",
            ),
            uncertain=True,
            stepped=uncertain if self.stepped is None else self.stepped,
            noise=self.noise,
        )
        track = tracking(self.setpoint_ranges, "Random start and setpoints; the model is exact.")
        derived = operate(self.plant, robust, self.settling_time, self.analysers)
        ranges = {**derived.random_setpoints, **self.operate.get("random_setpoints", {})}
        start = self.operate.get("start", self._given_start()) or AtRest(ranges)
        running = dataclasses.replace(derived, **{**self.operate, "start": start})
        shift = dataclasses.replace(
            running, shifted=True, about="`operate` on a plant that is not what agents are told."
        )
        scenarios = {"track": track, "robust": robust, "operate": running, "shift": shift}
        if self.plant.costs:
            scenarios["economise"] = self._economise(running)
        for name, parameters in self.variants.items():
            about = "`operate` with " + ", ".join(f"`{p}` = {v:g}" for p, v in parameters.items())
            keywords = {**running.keywords, "parameters": parameters}
            scenarios[name] = dataclasses.replace(running, keywords=keywords, about=f"{about}.")
        return scenarios | dict(self.experiments)

    def _economise(self, running: Scenario) -> Scenario:
        """Constraints take the place of the setpoints, but for outputs with a weight or a zone."""
        plant = self.plant
        given = self.economise
        asked = {*self.weights, *self.zones, *given.get("weights", ()), *given.get("zones", ())}
        is_bounded = plant.constraints or given.get("constraints", running.constraints)
        weights = {name: 0.0 for name in plant.output_names if is_bounded and name not in asked}
        weights |= given.get("weights", {})
        prices = dict.fromkeys(plant.cost_names, 1.0) | {**self.prices, **given.get("prices", {})}
        scenario = dataclasses.replace(running, about="`operate`'s equipment, and running costs.")
        if not any(self.error_weights(weights)):
            scenario = dataclasses.replace(scenario, random_setpoints={}, ramps=False, preview=0.0)
        return dataclasses.replace(scenario, **{**given, "weights": weights, "prices": prices})
