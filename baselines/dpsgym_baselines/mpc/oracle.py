"""The oracle: an MPC that sees the true plant, and the reference that scores are divided by."""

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
        reasons = super().ignored(problem)
        return reasons | because("it sees the true state", "first_guess", when=self.first_guess)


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
    needs_steady_state = False

    def __init__(self, problem: Problem, *, truth: Callable[[], Truth], **settings: object) -> None:
        self.truth = truth
        super().__init__(problem, **settings)

    def actuators(self) -> Sequence[Actuator]:
        """Return the true actuators, and note that the loop is built for them."""
        self._prepared_actuators = self.truth().actuators
        return self._prepared_actuators

    def reset(self) -> None:
        """Start an episode, and build the loop again if the episode has drawn other actuators."""
        if self.truth().actuators != self._prepared_actuators:
            self.prepare()
        super().reset()

    def parts(self) -> Parts:
        model = self.settings.planning.model(self.problem)
        estimator = TrueStateEstimator(self.problem, self.truth, model.grid)
        return Parts(estimator, model, self.settings.optimiser(self.problem))
