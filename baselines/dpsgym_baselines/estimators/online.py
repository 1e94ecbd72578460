"""The MPCs' Kalman filter as a soft sensor, for a user's own agent or program."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from dpsgym._support import checks
from dpsgym._support.arrays import Array
from dpsgym.agents.building import problem_of
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.envs.env import AnyEnv
from dpsgym.nominal.actuators import InputMap
from dpsgym.nominal.model import nominal_model
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.kalman import INTERVALS, KalmanFilter
from dpsgym_baselines.estimators.kalman_design import KalmanSettings


@dataclass(frozen=True)
class PresentEstimate:
    """What the filter believes of the plant now, in physical units.

    Attributes:
        x: the positions along the plant, with the shape (nodes,).
        profiles: the fields at those positions, with the shape (fields, nodes).
        fields: the same profiles by the field's name.
        outputs: every output by name, with any lasting error of the model added.
        parameters: every parameter by name, whether it is estimated, measured or nominal.
        loads: by input, what the plant gets beyond what the actuator's position gives.
    """

    x: Array
    profiles: Array
    fields: dict[str, Array]
    outputs: dict[str, float]
    parameters: dict[str, float]
    loads: dict[str, float]


class SoftSensor:
    """An estimator of a whole plant from its observations. `dpsgym.estimator` builds one.

    Attributes:
        settings: the filter's `KalmanSettings`.
    """

    def __init__(self, problem: Problem, settings: KalmanSettings) -> None:
        model = nominal_model(problem, INTERVALS)
        self.problem = problem
        self.settings = settings
        self._filter = KalmanFilter(problem, settings, model.grid, model)
        self._input_map = InputMap(problem, problem.actuators)
        self._pointwise = Pointwise(problem.plant, model.grid)

    def reset(self) -> None:
        """Forget the episode."""
        self._filter.reset()
        self._input_map.reset()

    def update(self, obs: ArrayLike | Reading) -> PresentEstimate:
        """Take in the next sample's observation, and return the estimate. Call it once a sample."""
        plant = self.problem.plant
        reading = obs if isinstance(obs, Reading) else self.problem.read(obs)
        for value in (*reading.points, *reading.values, *reading.errors):
            checks.number("Each entry of the observation", value)
        estimate = self._filter.update(self._input_map.felt(reading))
        profiles = estimate.profiles.copy()
        outputs = self._pointwise.outputs(profiles, estimate.values) + self._filter.output_offsets
        parameters = estimate.values[len(plant.inputs) :]
        return PresentEstimate(
            x=self._pointwise.grid.nodes,
            profiles=profiles,
            fields=dict(zip(plant.field_names, profiles, strict=True)),
            outputs=dict(zip(plant.output_names, outputs.tolist(), strict=True)),
            parameters=dict(zip(plant.parameter_names, parameters.tolist(), strict=True)),
            loads=dict(zip(plant.input_names, self._filter.loads.tolist(), strict=True)),
        )


def estimator(problem: Problem | AnyEnv, **settings: object) -> SoftSensor:
    """Return the Kalman filter of the MPCs, for a problem or an environment.

    It estimates the profiles, the uncertain parameters, a load on each input and an offset of each
    reading. So at rest its outputs are the measured ones, whatever is wrong with the model.

    Args:
        settings: those of `KalmanSettings`.
    """
    problem = problem_of(problem)
    checks.keywords("setting of the estimator", settings, KalmanSettings.names())
    return SoftSensor(problem, KalmanSettings.of(problem, settings))
