"""Approximate dynamic programming on characteristics (after Munusamy, Narasimhan and Kaisare).

This is the on-line half. On the few-node model of `crossing_model.py`, each move is

    u = argmin over u of [stage cost(z, u) + V(next z)],

where V is the cost-to-go that `value_iteration.py` has fitted off line.
"""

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
from dpsgym.nominal.scales import output_spreads, settling_samples
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.observer import Observer, ObserverSettings
from dpsgym_baselines.feedback.law import FeedbackLaw, FeedbackSettings
from dpsgym_baselines.feedback.lead import LeadSettings, lead_search_space
from dpsgym_baselines.published_law import PublishedLaw
from dpsgym_baselines.reduced.cost_to_go import CostToGo, TabulatedTarget
from dpsgym_baselines.reduced.crossing_model import FRACTIONS, CrossingModel, model_name
from dpsgym_baselines.reduced.value_iteration import value_iteration
from dpsgym_baselines.settings import setting

SHIPPED = Path(__file__).parent / "costs_to_go"
SMALL_ERROR = 0.1  # of the setpoints' half-range, at which the integrated error is clipped

# Every other input of `FRACTIONS` is tried first, and then those in between.
FIRST_TRIES = np.arange(0, len(FRACTIONS), 2)
SECOND_TRIES = np.arange(1, len(FRACTIONS), 2)


@functools.lru_cache(maxsize=64)
def _shipped_or_fitted(
    problem: Problem, points: int, approximation: str, lookahead: int
) -> CostToGo:
    """Return the cost-to-go that is shipped for this model, or else fit one."""
    path = SHIPPED / f"{model_name(problem, points, approximation, lookahead)}.npz"
    if path.exists():
        return CostToGo.load(path)
    return value_iteration(CrossingModel(problem, points, approximation, lookahead))


@dataclass(frozen=True, kw_only=True)
class ADPSettings(FeedbackSettings):
    """The settings of `moc-adp`. Its `observer_gain` is 0.03 by default.

    Attributes:
        points: the number of intervals in the few-node model.
        approximation: whether the other families' values along a characteristic are "frozen" at a
            step's start, or "interpolated" between its ends.
        lookahead: the number of the model's steps in one stage.
        integral_rate: how fast a small lasting error moves the setpoint, per settling time.
        cost_to_go: a file from `dpsgym value-iteration`. By default a shipped file is used, or
            else a new fit.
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
        """Give the observer a low gain."""
        return {"observer_gain": 0.03}

    @property
    def offline(self) -> tuple[int, str, int]:
        """The settings that the model, and so the fit, depend on."""
        return self.points, self.approximation, self.lookahead


class CharacteristicADP(FeedbackLaw[ADPSettings], PublishedLaw[ADPSettings]):
    """A law that tries a few inputs for one stage on a few-node model, and adds a cost-to-go V.

    Off line, states are visited under noisy P control and then under the first fit, and V(z) ← min
    over u of [stage + V(next z)] is repeated by least squares on a polynomial. On line, up to
    eleven inputs are tried, and a parabola refines the best. A slow integral on the setpoint
    removes the offset.
    """

    name = "moc-adp"
    revision = 2
    settings_type = ADPSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        """Refuse all but a single loop on a counter-current plant whose input is a flow."""
        plant = problem.plant
        u = plant.inputs[0].symbol
        is_counter_current = {term.direction for term in plant.terms} == {-1, 1}
        if not (
            CHARACTERISTICS.takes(plant)
            and is_counter_current
            and any(term.speed.has(u) for term in plant.terms)
        ):
            return "it needs counter-current transport, with the input in a speed"
        sizes = len(plant.inputs), len(plant.outputs), len(problem.sensors.measured_outputs)
        if sizes != (1, 1, 1) or not np.ptp(problem.setpoint_ranges):
            return "it needs one input, and one measured output with a range of setpoints"
        return None

    @classmethod
    def law_search_space(cls, problem: Problem) -> SearchSpace:
        """Return a few choices of model, and the ranges of the on-line settings."""
        return lead_search_space(problem) | {
            "points": [5, 8],
            "approximation": ["frozen", "interpolated"],
            "lookahead": [2, 4],
            "integral_rate": (0.05, 10.0, "log"),
            "observer_gain": (0.005, 0.5, "log"),
        }

    def prepare(self) -> None:
        """Build the few-node model, load or fit its cost-to-go, and build the observer."""
        problem = self.problem
        settings = self.settings
        self.model = CrossingModel(problem, *settings.offline)
        path = settings.cost_to_go
        if path:
            self.cost_to_go = CostToGo.load(path)
        else:
            self.cost_to_go = _shipped_or_fitted(problem, *settings.offline)
        if self.cost_to_go.fitted_for != self.model.name:
            raise ValueError(
                f"{path} was fitted for {self.cost_to_go.fitted_for}, not {self.model.name}. "
                "Give the agent the file's plant and settings, or fit another."
            )
        self.observer = Observer(problem, settings.observer, self.model.grid)
        self.offline_seconds = self.cost_to_go.seconds
        self._small_error = SMALL_ERROR * output_spreads(problem)[0]
        self._integral_gain = settings.integral_rate / settling_samples(problem)
        self._operations_for_input = (
            self.model.predictor.prediction_cost
            + 2 * self.cost_to_go.directions.size
            + 2.2 * self.cost_to_go.weights.size
        )

    def restart(self) -> None:
        """Reset the observer, and the integral that shifts the setpoint."""
        self.observer.reset()
        self._shift = 0.0

    def move(self, reading: Reading) -> Array:
        """Return the input with the least sum of the stage's cost and the cost-to-go."""
        reading = self.settings.preview.ahead(self.problem, reading)
        target = self.cost_to_go.target(self._shifted_setpoint(reading))
        # Distances carry over from the plant, so the few nodes' own error leaves no offset.
        distance = self.observer.update(reading).profiles.ravel() - target.true_state
        inputs, costs = self._try_inputs(distance + target.model_state, reading.values, target)
        self.operations += self.observer.cost

        best = int(costs.argmin())
        if not np.isfinite(costs[best]):
            raise ArithmeticError("The few-node model has blown up.")
        if 0 < best < len(costs) - 1 and inputs[best - 1] < inputs[best] < inputs[best + 1]:
            around = slice(best - 1, best + 2)
            return np.array([_parabola_minimum(inputs[around], costs[around])])
        return inputs[best : best + 1]

    def _shifted_setpoint(self, reading: Reading) -> float:
        """Return the setpoint with its shift, and add this sample's error to the shift."""
        setpoint = reading.setpoints[0] + self._shift
        error = min(max(reading.errors[0], -self._small_error), self._small_error)
        change = self._integral_gain * error
        # The shift must not wind up beyond the ends of the table.
        outputs = self.cost_to_go.outputs
        has_room = setpoint < outputs[-1] if change > 0 else setpoint > outputs[0]
        if has_room:
            self._shift += change
        return setpoint

    def _try_inputs(
        self, state: Array, values: Array, target: TabulatedTarget
    ) -> tuple[Array, Array]:
        """Return the inputs of `FRACTIONS` and their costs, which are infinite where not tried."""
        inputs = np.full(len(FRACTIONS), np.nan)
        costs = np.full(len(FRACTIONS), np.inf)

        def evaluate(tried: Integers) -> None:
            stage = self.model.look_ahead(state, values, target, tried)
            distances = stage.states - target.model_state
            inputs[tried] = stage.inputs
            costs[tried] = stage.costs + self.cost_to_go(distances, target.level)
            self.operations += len(tried) * self._operations_for_input

        evaluate(FIRST_TRIES)
        gradients = np.diff(costs[::2]) / np.diff(inputs[::2])
        if (np.diff(gradients) > 0).all():
            # The costs are convex, so the best input is the lowest so far or one beside it.
            evaluate(SECOND_TRIES[np.abs(SECOND_TRIES - costs.argmin()) == 1])
        else:
            evaluate(SECOND_TRIES)
        return inputs, costs


def _parabola_minimum(inputs: Array, costs: Array) -> float:
    """Return the input at the bottom of the parabola through three points."""
    a, b, c = inputs
    left_gradient = (costs[1] - costs[0]) / (b - a)
    right_gradient = (costs[2] - costs[1]) / (c - b)
    return (a + b) / 2 - left_gradient * (c - a) / 2 / (right_gradient - left_gradient)


def fit_cost_to_go(
    env: str, out: str | Path | None = None, *, ship: bool = False, **settings: object
) -> Path:
    """Run the value iteration of `moc-adp`, save the cost-to-go, and return the file's path.

    Args:
        env: the environment.
        out: the file to write, which is by default in the folder `runs`. Give its path to the
            agent as the setting `cost_to_go`.
        ship: whether to write the file into the package, where the agent finds it by itself.
        **settings: the agent's settings, which are by default the tuned ones, and the `scenario`.
    """
    if out and ship:
        raise ValueError("Give either a file to write, or ship, and not both.")
    scenario = settings.pop("scenario", DEFAULT_SCENARIO)
    problem = setup_of(env, {"scenario": scenario}).problem
    resolved = resolve_settings(CharacteristicADP.name, problem, None, settings, autotune=False)
    model = CrossingModel(problem, *ADPSettings.of(problem, resolved.beyond_rule).offline)
    path = Path(out or (SHIPPED if ship else Path("runs")) / f"{model.name}.npz")
    value_iteration(model).save(path)
    return path
