"""The reference that scores are divided by."""

from collections.abc import Callable, Sequence

from dpsgym.agents.protocol import TRUE_STATE
from dpsgym.envs.env import Truth
from dpsgym.tasks import Problem
from dpsgym.tasks.equipment import Actuator
from dpsgym_baselines.estimators.true_state import TrueStateEstimator
from dpsgym_baselines.mpc.agent import MPC, Parts
from dpsgym_baselines.mpc.planning import ConvergedSettings
from dpsgym_baselines.settings import because


class OracleSettings(ConvergedSettings):
    """The settings of the oracle, which needs no first guess."""

    def ignored(self, problem: Problem) -> dict[str, str]:
        guess = because("it sees the true state", "first_guess", when=self.first_guess)
        return super().ignored(problem) | guess


class Oracle(MPC[ConvergedSettings]):
    """The optimisation of `nmpc`, converged, on the true state and the true present parameters.

    It knows the true actuators and when the episode ends. Of the future it has only the preview,
    any forecast without its error, and the expected decay of a drift. It is a reference, not a
    proven bound. Being converged, it has nothing to tune.
    """

    name = "oracle"
    revision = 2
    settings_type = OracleSettings
    knows = TRUE_STATE

    def __init__(self, problem: Problem, *, truth: Callable[[], Truth], **settings: object) -> None:
        self.truth = truth
        super().__init__(problem, **settings)

    def actuators(self) -> Sequence[Actuator]:
        self._actuators = self.truth().actuators
        return self._actuators

    def reset(self) -> None:
        if self.truth().actuators != self._actuators:  # which were drawn anew
            self.prepare()
        super().reset()

    def parts(self) -> Parts:
        problem = self.problem
        settings = self.settings
        model = settings.planning.model(problem)
        return Parts(
            TrueStateEstimator(problem, self.truth, model.grid), model, settings.optimiser(problem)
        )
