"""Approximate dynamic programming on characteristics (after Munusamy, Narasimhan and Kaisare)."""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym._support.scenarios import DEFAULT_SCENARIO
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.agents.settings import resolve_settings
from dpsgym.discretise.characteristics import CHARACTERISTICS
from dpsgym.experiments.environments import setup_of
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.observer import Observer, ObserverSettings
from dpsgym_baselines.feedback.law import FeedbackLaw, FeedbackSettings
from dpsgym_baselines.feedback.lead import LeadSettings, lead_search_space
from dpsgym_baselines.nominal.scales import output_spreads, settling_samples
from dpsgym_baselines.reduced.cost_to_go import CostToGo
from dpsgym_baselines.reduced.crossing_model import FRACTIONS, CrossingModel, model_name
from dpsgym_baselines.reduced.value_iteration import value_iteration
from dpsgym_baselines.settings import setting

SHIPPED = Path(__file__).parent / "costs_to_go"


@functools.lru_cache(maxsize=64)
def _cost_to_go(problem: Problem, points: int, approximation: str, lookahead: int) -> CostToGo:
    settings = points, approximation, lookahead
    path = SHIPPED / f"{model_name(problem, *settings)}.npz"
    return (
        CostToGo.load(path) if path.exists() else value_iteration(CrossingModel(problem, *settings))
    )


@dataclass(frozen=True, kw_only=True)
class ADPSettings(FeedbackSettings):
    """Of `moc-adp`. Its `observer_gain` is 0.03 by default.

    Attributes:
        points: the model's intervals.
        approximation: "frozen" or "interpolated"; see `CrossingModel`.
        lookahead: the model's steps in one stage.
        integral_rate: how fast a small lasting error moves the setpoint, per settling time.
        cost_to_go: a file from `dpsgym value-iteration`. By default a shipped one, or a new fit.
    """

    observer: ObserverSettings
    preview: LeadSettings
    points: int = setting(6, 2, 40)
    approximation: str = setting("interpolated", ["frozen", "interpolated"])
    lookahead: int = setting(2, 1, 100)
    integral_rate: float = setting(2.0, 0.0)
    cost_to_go: str | None = None

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        return {"observer_gain": 0.03}

    @property
    def offline(self) -> tuple[int, str, int]:
        """Those that the fit depends on."""
        return self.points, self.approximation, self.lookahead


class CharacteristicADP(FeedbackLaw[ADPSettings]):
    """Tries a few inputs for one stage on the few-node model, and adds the fitted cost-to-go.

    Offline, states are visited under noisy P control and then under the first fit, and V(z) ← min
    over u of [stage + V(next z)] is repeated by least squares on a polynomial. Online, up to eleven
    inputs are tried, and a parabola refines the best. A slow integral on the setpoint removes the
    offset.
    """

    name = "moc-adp"
    revision = 2
    settings_type = ADPSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        plant = problem.plant
        directions = {term.direction for term in plant.terms}
        u = plant.inputs[0].symbol
        if (
            not CHARACTERISTICS.takes(plant)
            or directions != {-1, 1}
            or not any(t.speed.has(u) for t in plant.terms)
        ):
            return "it needs counter-current transport, with the input in a speed"
        sizes = len(plant.inputs), len(plant.outputs), len(problem.sensors.measured_outputs)
        if sizes != (1, 1, 1) or not np.ptp(problem.setpoint_ranges):
            return "it needs one input, and one measured output with a range of setpoints"
        return None

    @classmethod
    def law_search_space(cls, problem: Problem) -> SearchSpace:
        return lead_search_space(problem) | {
            "points": [5, 8],
            "approximation": ["frozen", "interpolated"],
            "lookahead": [2, 4],
            "integral_rate": (0.05, 10.0, "log"),
            "observer_gain": (0.005, 0.5, "log"),
        }

    def prepare(self) -> None:
        offline = self.settings.offline
        self.model = CrossingModel(self.problem, *offline)
        given = self.settings.cost_to_go
        self.value = CostToGo.load(given) if given else _cost_to_go(self.problem, *offline)
        if self.value.fitted_for != self.model.name:
            raise ValueError(
                f"{given} was fitted for {self.value.fitted_for}, not {self.model.name}. "
                "Give the agent the file's plant and settings, or fit another."
            )
        self.observer = Observer(self.problem, self.settings.observer, self.model.grid)
        self.offline_seconds = self.value.seconds
        self._small = 0.1 * output_spreads(self.problem)[0]
        self._rate = self.settings.integral_rate / settling_samples(self.problem)
        self._cost = (
            self.model.predictor.prediction_cost
            + 2 * self.value.directions.size
            + 2.2 * self.value.weights.size
        )

    def restart(self) -> None:
        self.observer.reset()
        self._shift = 0.0

    def move(self, reading: Reading) -> Array:
        reading = self.settings.preview.ahead(self.problem, reading)
        shifted = reading.setpoints[0] + self._shift
        change = self._rate * min(max(reading.errors[0], -self._small), self._small)
        if shifted < self.value.outputs[-1] if change > 0 else shifted > self.value.outputs[0]:
            self._shift += change
        steady, reference, true_reference, level = self.value.steady(shifted)
        # Distances carry over from the plant, so the few nodes' own error leaves no offset.
        state = self.observer.update(reading).profiles.ravel() - true_reference + reference
        inputs = np.full(len(FRACTIONS), np.nan)
        costs = np.full(len(FRACTIONS), np.inf)

        def attempt(tried: Integers) -> None:
            inputs[tried], stages, finals, _ = self.model.look_ahead(
                state, reading.values, steady, tried
            )
            costs[tried] = stages + self.value(finals - reference, level)
            self.operations += len(tried) * self._cost

        # Every other input first. If their costs are convex, the best is beside the lowest.
        attempt(np.arange(0, len(FRACTIONS), 2))
        slopes = np.diff(costs[::2])
        rest = np.arange(1, len(FRACTIONS), 2)
        is_convex = (np.diff(slopes / np.diff(inputs[::2])) > 0).all()
        attempt(rest[np.abs(rest - costs.argmin()) == 1] if is_convex else rest)
        self.operations += self.observer.cost
        best = int(costs.argmin())
        if not np.isfinite(costs[best]):
            raise ArithmeticError("The few-node model has blown up.")
        if not 0 < best < len(costs) - 1 or not inputs[best - 1] < inputs[best] < inputs[best + 1]:
            return inputs[best : best + 1]
        # The bottom of the parabola through the best and its neighbours.
        (a, b, c) = inputs[best - 1 : best + 2]
        (fa, fb, fc) = costs[best - 1 : best + 2]
        left = (fb - fa) / (b - a)
        right = (fc - fb) / (c - b)
        return np.array([(a + b) / 2 - left * (c - a) / 2 / (right - left)])


def fit_cost_to_go(env: str, out: str | Path | None = None, **settings: object) -> Path:
    """Rerun the value iteration, by default with the tuned settings and into the package."""
    problem = setup_of(env, {"scenario": settings.pop("scenario", DEFAULT_SCENARIO)}).problem
    chosen = resolve_settings(
        CharacteristicADP.name, problem, None, settings, autotune=False
    ).beyond_rule
    model = CrossingModel(problem, *ADPSettings.of(problem, chosen).offline)
    path = Path(out or SHIPPED / f"{model.name}.npz")
    value_iteration(model).save(path)
    return path
