"""What `nmpc`, `open-loop` and the oracle share: minimising the loss on the plant's own scheme."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dpsgym.agents.protocol import SettingValues
from dpsgym.discretise.schemes import scheme_of
from dpsgym.discretise.spectral import SPECTRAL
from dpsgym.model.linearity import is_linear
from dpsgym.nominal.model import nominal_model
from dpsgym.nominal.scales import past_dead_time, settling_samples, unit_weight
from dpsgym.nominal.stability import grows, is_stable
from dpsgym.tasks import Problem
from dpsgym_baselines.mpc.agent import MPCSettings
from dpsgym_baselines.mpc.horizon import Horizon, growing_moves
from dpsgym_baselines.mpc.multi_fidelity import MultiFidelity
from dpsgym_baselines.mpc.optimisers import ONE_STEP_IS_EXACT, Converged
from dpsgym_baselines.mpc.prediction import SchemePrediction
from dpsgym_baselines.mpc.stabilising import stabilising_horizon
from dpsgym_baselines.settings import Settings, because, derived, setting

SLOW_OPERATIONS = 1e7  # A piece of work that takes more than this at every sample is slow.
COARSE_INTERVALS = 31  # of the model that gives the sensitivities in place of a slow one
NEGLIGIBLE_COST = 3e-5  # of the unit of loss
UNSTABLE_TRIES = 4  # starts from which to search, on a plant that is not stable


@dataclass(frozen=True, kw_only=True)
class PlanningSettings(Settings):
    """The horizon and the model of `nmpc`, `open-loop` and the oracle.

    Attributes:
        horizon: as a fraction of the settling time. By default 1.2, or on an unstable plant the
            shortest that stabilises it, and always past a dead time.
        moves: free moves, short at first and longer toward the horizon's end; by default 10, or 5
            on a short horizon. A linear plant, whose sensitivities are worked out once, gets
            three times as many.
        intervals: about the most intervals that the model of a transport plant has. A spectral
            solver keeps its grid, and takes steps twice as long. A large number gives
            the plant's own solver.
    """

    horizon: float = derived(0.001, 20.0)
    moves: int = derived(1, 200)
    intervals: int | None = setting(None, 4, 100_000)

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        horizon = stabilising_horizon(problem) if grows(problem) else 1.2
        return {"horizon": past_dead_time(problem, horizon), "moves": 5 if horizon < 1 else 10}

    def model(self, problem: Problem) -> SchemePrediction | MultiFidelity:
        """Build the prediction model."""
        horizon = self._horizon(problem)
        full = SchemePrediction(problem, nominal_model(problem, self.intervals), horizon)
        if not _needs_coarse_sensitivities(problem, full):
            return full
        coarse = SchemePrediction(problem, nominal_model(problem, COARSE_INTERVALS), horizon)
        return MultiFidelity(full, coarse, np.ptp(problem.plant.bounds, axis=0))

    def _horizon(self, problem: Problem) -> Horizon:
        moves = 3 * self.moves if is_linear(problem.plant) else self.moves
        lengths = growing_moves(settling_samples(problem, self.horizon), moves)
        # Held moves would follow a ramp in jumps, which a slow actuator cannot make.
        wants_ramps = bool(problem.preview) or not problem.has_ideal_actuators
        return Horizon(lengths, simpson=True, ramps=wants_ramps and lengths[0] == 1)


def _needs_coarse_sensitivities(problem: Problem, model: SchemePrediction) -> bool:
    """Return whether exact sensitivities take too long, and a coarser model's would not."""
    scheme = scheme_of(problem.plant)
    if is_linear(problem.plant) or scheme == SPECTRAL:
        return False
    if model.parts.norms and model.grid.intervals <= 2 * COARSE_INTERVALS:
        return False
    if scheme.adapts:
        return model.perturbation_cost > SLOW_OPERATIONS
    if model.parts.norms or not problem.drift:  # With no drift, a plan stays good for long.
        return False
    return model.perturbation_cost > 5 * SLOW_OPERATIONS


@dataclass(frozen=True, kw_only=True)
class ConvergedSettings(MPCSettings):
    """The settings of the oracle and `open-loop`, which charge for constraints as the problem does.

    They have 24 moves on the plant's own solver. Their horizon is 1.5 settling times, or on an
    unstable plant 1.5 times `nmpc`'s and at least 0.5.

    Attributes:
        iterations: the most iterations of Gauss-Newton in one sample.
        tolerance: the fraction of the cost that an iteration must gain for another to follow.
        first_guess: for `open-loop`, values at evenly spaced points, by field. By default the
            steady state of the first input, or of the setpoint if the plant is unstable.
    """

    planning: PlanningSettings
    iterations: int = setting(40, 1, 1000)
    tolerance: float = setting(2e-3, 0.0, 1.0)
    first_guess: Mapping[str, Sequence[float]] | None = None

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        horizon = max(0.5, 1.5 * stabilising_horizon(problem)) if grows(problem) else 1.5
        return {
            "horizon": past_dead_time(problem, horizon),
            "moves": 24,
            "move_weight": 1e-7 * unit_weight(problem),  # all but 0, so that the cost is the loss
            "constraint_penalty": problem.constraint_penalty,
            "margin": 0.0,
        }

    def ignored(self, problem: Problem) -> dict[str, str]:
        linear = is_linear(problem.plant)
        reasons = super().ignored(problem)
        return reasons | because(ONE_STEP_IS_EXACT, "iterations", "tolerance", when=linear)

    def optimiser(self, problem: Problem) -> Converged:
        """Build the optimiser."""
        return Converged(
            iterations=self.iterations,
            tolerance=self.tolerance,
            negligible=NEGLIGIBLE_COST * problem.unit_loss,
            tries=1 if is_stable(problem) else UNSTABLE_TRIES,
            has_drift=bool(problem.drift),
        )
