"""The linear-quadratic-Gaussian controller, on the linearisation at the middle setpoint."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import DoesNotFit, SearchSpace, SettingValues
from dpsgym.discretise.readings import Readings
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.autotuning.candidates import Candidates
from dpsgym_baselines.baseline import FromAppliedInputs
from dpsgym_baselines.feedback.law import FeedbackLaw, FeedbackSettings
from dpsgym_baselines.feedback.lead import LeadSettings, lead_search_space, plant_lead
from dpsgym_baselines.feedback.sampled_model import SampledModel, sampled_model
from dpsgym_baselines.nominal.scales import settling_samples
from dpsgym_baselines.nominal.targets import middle_state
from dpsgym_baselines.settings import derived, setting

PATIENCE = 100  # settling times over which both designs discount, so that any plant has one
NOISE_FLOOR = 1e-3  # of a sensor's half-range, for the model's own error
MOST_SENSORS = 96  # that the filter takes, evenly chosen, since each adds an offset to it


@dataclass(frozen=True, kw_only=True)
class LQGSettings(FeedbackSettings):
    """Of `lqg`. Weights are against the errors, and all is in half-ranges.

    Attributes:
        move_weight: on the inputs' squared changes. The problem's move penalty is added to it.
        input_weight: on their squared distance from the steady inputs.
        state_noise, offset_noise: how far the filter expects the profiles, and the offsets of the
            inputs and the readings, to wander in one settling time.
    """

    preview: LeadSettings
    move_weight: float = setting(0.01, 0.0)
    input_weight: float = setting(0.0, 0.0)
    state_noise: float = setting(0.01, 0.0)
    offset_noise: float = derived(0.0)

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        # With no output measured, no offset can be told from the plant's own.
        noise = 0.01 if problem.sensors.measured_outputs else 1e-4
        return {"lead": plant_lead(problem) / 2, "offset_noise": noise}


def riccati_gain(a: Array, b: Array, q: Array, r: Array) -> tuple[Array, Array]:
    """Of u = -K x for the cost x' q x + u' r u, and the cost-to-go."""
    cost = scipy.linalg.solve_discrete_are(a, b, (q + q.T) / 2, r)
    return np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a), cost


class _Filter:
    """A steady Kalman filter. Its vector has the states, the parameters' levels and drifts, an
    offset for each input and each instrument, and what each late instrument read of late."""

    def __init__(self, problem: Problem, model: SampledModel, settings: LQGSettings) -> None:
        points = len(problem.sensors.points)
        some = np.linspace(0, points - 1, min(points, MOST_SENSORS)).round().astype(int)
        self.used = np.append(some, np.arange(points, len(problem.instruments)))
        gauges = [problem.instruments[k] for k in self.used]
        channels = model.channels[self.used]
        n = model.states
        m = len(problem.plant.inputs)
        levels = len(model.parameters)
        block = scipy.linalg.block_diag
        drifting = (
            np.reshape(
                [
                    np.equal(model.parameters, problem.plant.value_index(d.name)) * d.size
                    for d in problem.drift
                ],
                (len(problem.drift), levels),
            ).T
            / model.units[m:, None]
        )
        decays = [drift.decay(problem.sample_time) for drift in problem.drift]
        # From the vector's first parts to the model's columns.
        self.to_model = block(np.eye(n + m), np.hstack([np.eye(levels), drifting]))
        self.size = size = self.to_model.shape[1] + len(gauges)
        self.to_model = np.pad(self.to_model, [(0, 0), (0, len(gauges))])
        self.offsets = slice(size - len(gauges), size)
        rate = 1 / settling_samples(problem)
        a = np.diag([*np.ones(n + m + levels), *decays, *np.ones(len(gauges))])
        a[:n] = model.transition @ self.to_model
        b = np.pad(model.transition[:, n : n + m], [(0, size - n), (0, 0)])
        c = channels @ self.to_model
        d = channels[:, n : n + m]
        c[:, self.offsets] = np.eye(len(gauges))
        shocks = [(d.shock(problem.sample_time) / d.size) ** 2 for d in problem.drift]
        wander = rate * settings.offset_noise**2
        noise = block(
            rate * settings.state_noise**2 * model.shapes.T @ model.shapes,
            np.diag(
                [
                    *np.full(m, wander),
                    *np.full(levels, 25 * wander),
                    *shocks,
                    *np.full(len(gauges), wander),
                ]
            ),
        )
        # A reading that is held counts at its mean age, and for no more than its share.
        for k, gauge in enumerate(gauges):
            for _ in range(gauge.delay + max(gauge.period - 1, 0) // 2):
                a = np.pad(np.vstack([a, c[k]]), [(0, 0), (0, 1)])
                b = np.vstack([b, d[k]])
                c = np.pad(c, [(0, 0), (0, 1)])
                noise = np.pad(noise, (0, 1))
                c[k], d = np.eye(len(a))[-1], d * (np.arange(len(d)) != k)[:, None]
        scatter = np.diag([(4 * g.noise**2 + NOISE_FLOOR**2) * (g.period or 1) for g in gauges])
        covariance = riccati_gain(np.exp(-rate / PATIENCE) * a.T, c.T, noise, scatter)[1]
        self.gain = np.linalg.solve(scatter + c @ covariance @ c.T, c @ covariance).T
        self.a = a
        self.b = b
        self.c = c
        self.d = d

    def updated(self, estimate: Array, inputs: Array, readings: Array) -> Array:
        expected = self.a @ estimate + self.b @ inputs
        return expected + self.gain @ (readings - self.c @ expected - self.d @ inputs)


class LQG(FromAppliedInputs, FeedbackLaw[LQGSettings]):
    """Δu = -K (x - x*, u - u*), on the estimate of a linear Kalman filter.

    x* and u* are the steady state of the setpoints under the estimated parameters and offsets, as
    in Muske and Badgwell, "Disturbance modeling for offset-free linear model predictive control".

    The regulator charges for the errors and the moves. The filter also estimates the parameters'
    drifts, and an offset for each input and sensor.
    """

    name = "lqg"
    revision = 1
    settings_type = LQGSettings
    autotuned = "move_weight", "input_weight", "state_noise", "offset_noise"

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return None if problem.instruments else "it needs a sensor"

    @classmethod
    def candidates(cls, problem: Problem) -> Candidates:
        offsets = cls.settings_from(problem, {}).offset_noise
        ladder = [
            {"move_weight": weight, "state_noise": state, "offset_noise": factor * offsets}
            for weight in (0.01, 1.0, 30.0, 1000.0)
            for state, factor in ((0.01, 1.0), (0.1, 1.0), (0.003, 0.1))
        ]
        others = {"state_noise": [0.1, 1.0], "input_weight": [0.01, 0.1], "move_weight": [0.3]}
        return Candidates(ladder, others, 0.9)

    @classmethod
    def law_search_space(cls, problem: Problem) -> SearchSpace:
        return lead_search_space(problem) | {
            "move_weight": (1e-3, 30.0, "log"),
            "input_weight": (1e-4, 3.0, "log"),
            "state_noise": (1e-3, 3.0, "log"),
            "offset_noise": (1e-5, 0.3, "log"),
        }

    def prepare(self) -> None:
        problem = self.problem
        settings = self.settings
        model = self._model = sampled_model(problem)
        n = model.states
        m = len(self.plant.inputs)
        # The last inputs are states too, and their changes are what is chosen.
        a = np.vstack([model.transition[:, : n + m], np.eye(m, n + m, n)])
        errors = model.errors[:, : n + m]
        charge = errors.T @ errors + np.diag([*np.zeros(n), *np.full(m, settings.input_weight)])
        moves = np.diag(settings.move_weight + problem.objective.move_weights / problem.unit_loss)
        discount = np.exp(-1 / (PATIENCE * settling_samples(problem)))
        try:
            self._gain = riccati_gain(
                discount * a, discount * a[:, n:], charge, moves + 1e-9 * np.eye(m)
            )[0]
            self._filter = _Filter(problem, model, settings)
        except (np.linalg.LinAlgError, ValueError) as error:
            reason = "its linearisation has an unstable mode that no input moves or no sensor shows"
            raise DoesNotFit(self.name, problem, reason) from error
        self._aim_at(model)
        self._approaches = np.array([v.approach(self.sample_time) for v in problem.actuators])

    def _aim_at(self, model: SampledModel) -> None:
        """The matrices from the estimate, and from the setpoints, to the steady state aimed at."""
        problem = self.problem
        n = model.states
        free = model.states + len(self.plant.inputs)
        parts = Readings.of(self.plant, 1)
        steady = middle_state(problem)
        signed = [k for k in range(parts.output_count) if k not in parts.norms]
        # What is estimated besides the states moves them, and is seen in the errors.
        loads = self._filter.to_model.copy()
        loads[:n] = 0.0
        roots = np.sqrt(problem.objective.error_weights / problem.unit_loss)
        wanted = np.zeros((len(model.errors), parts.output_count))
        wanted[range(len(signed)), signed] = roots[signed]
        measured = [*problem.sensors.measured_outputs]
        sensors = problem.sensors
        outputs = slice(sensors.parts.parameters.stop, None)
        halves = sensors.ranges[outputs] / 2
        offsets = np.eye(self._filter.size)[self._filter.size - len(halves) :] * halves[:, None]
        seen = model.errors @ loads + wanted[:, measured] @ offsets
        still = model.transition[:, :free] - np.eye(n, free)
        pushed = -np.linalg.pinv(still) @ model.transition @ loads
        resting = scipy.linalg.null_space(still)
        nearest = resting @ np.linalg.pinv(model.errors[:, :free] @ resting, rcond=1e-8)
        self._from_estimate = pushed - nearest @ (seen + model.errors[:, :free] @ pushed)
        self._from_setpoints = nearest @ wanted
        self._steady = steady

    def restart(self) -> None:
        self._estimate: Array | None = None

    def move(self, reading: Reading) -> Array:
        model = self._model
        sensors = self.problem.sensors
        spreads = self.plant.input_spreads
        outputs = reading.setpoints[[*sensors.measured_outputs]] - reading.errors
        shown = np.concatenate([reading.points, reading.values[[*sensors.parameters]], outputs])
        shown = ((shown - model.at_rest) / (sensors.ranges / 2))[self._filter.used]
        inputs = (reading.inputs - self._steady.inputs) / spreads
        if self._estimate is None:
            self._estimate = self._first_estimate(inputs, shown)
        self._estimate = self._filter.updated(self._estimate, inputs, shown)
        setpoints = self.settings.preview.ahead(self.problem, reading).setpoints
        aim = self._from_estimate @ self._estimate[: self._filter.size]
        aim += self._from_setpoints @ (setpoints - self._steady.outputs)
        change = self._gain @ (aim - np.append(self._estimate[: model.states], inputs))
        self.operations += 2.0 * (
            self._filter.a.size + 2 * self._filter.c.size + self._from_estimate.size
        )
        return reading.inputs + change * spreads / self._approaches

    def _first_estimate(self, inputs: Array, shown: Array) -> Array:
        """The least estimate that gives the first readings: a steady one if episodes start so, and
        else a smooth change of the profiles."""
        kalman = self._filter
        model = self._model
        readings = shown - kalman.d @ inputs
        if self.problem.starts_at_rest:
            rows = np.vstack([1e3 * (np.eye(len(kalman.a)) - kalman.a), kalman.c])
            sizes = np.ones(len(kalman.a))
            sizes[model.states : kalman.size] = 0.03
            wanted = np.append(1e3 * kalman.b @ inputs, readings)
            return sizes * np.linalg.lstsq(rows * sizes, wanted, rcond=1e-10)[0]
        shapes = np.pad(model.shapes, [(0, 0), (0, len(kalman.a) - model.states)])
        seen = shapes @ kalman.c.T
        return (
            shapes.T
            @ seen
            @ np.linalg.solve(seen.T @ seen + 1e-4 * np.eye(len(readings)), readings)
        )
