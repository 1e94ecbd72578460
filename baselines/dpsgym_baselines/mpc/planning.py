"""What `nmpc`, `open-loop` and the oracle share: minimising the loss on the compiled plant."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dpsgym.backends.numba.simulator import DiscreteModel
from dpsgym.discretise.grids import CellGrid, ChebyshevGrid
from dpsgym.model.linearity import is_linear
from dpsgym.tasks import Problem
from dpsgym_baselines.mpc.agent import MPCSettings
from dpsgym_baselines.mpc.horizon import Horizon, growing_moves
from dpsgym_baselines.mpc.multi_fidelity import ThriftyPrediction
from dpsgym_baselines.mpc.optimisers import Converged
from dpsgym_baselines.mpc.prediction import SchemePrediction
from dpsgym_baselines.mpc.stabilising import stabilising_horizon
from dpsgym_baselines.shared.nominal import (
    grows,
    is_operated,
    is_stable,
    nominal_model,
    output_spreads,
    past_dead_time,
    settling_samples,
    unit_weight,
)
from dpsgym_baselines.shared.settings import setting

SLOW = 1e7  # operations
STEERING_INTERVALS = 31


@dataclass(frozen=True, kw_only=True)
class PlanningSettings(MPCSettings):
    """
    Attributes:
        horizon: as a fraction of the settling time. By default 1.2, or on an unstable plant the
            shortest that steadies it, and always past a dead time.
        moves: free moves, short at first and longer toward the horizon's end; by default 10, or 5
            on a short horizon. A linear plant, whose sensitivities are worked out once, gets
            three times as many.
        intervals: about the most that the model of a transport plant has. A spectral
            solver keeps its grid, and takes steps twice as long. A large number gives
            the plant's own solver.
    """

    horizon: float | None = setting(None, 0.001, 20.0)
    moves: int | None = setting(None, 1, 200)
    intervals: int | None = setting(31, 4, 100_000)
    compensation: float | None = setting(0.0, 0.0, 2.0)

    def scheme(self, problem: Problem) -> DiscreteModel:
        return nominal_model(problem, self.intervals)

    def model(self, problem: Problem) -> SchemePrediction | ThriftyPrediction:
        is_short = grows(problem) and stabilising_horizon(problem) < 1
        usual = stabilising_horizon(problem) if grows(problem) else 1.2
        moves = (self.moves or (5 if is_short else 10)) * (3 if is_linear(problem.plant) else 1)
        steps = settling_samples(problem, self.horizon or past_dead_time(problem, usual))
        lengths, scheme = growing_moves(steps, moves), self.scheme(problem)
        # Held moves would follow a ramp in jumps, which a move penalty or a rate limit forbids.
        horizon = Horizon(lengths, True, is_operated(problem) and lengths[0] == 1)
        full = SchemePrediction(problem, scheme, horizon)
        if not _is_slow(problem, full):
            return full
        coarse = SchemePrediction(problem, nominal_model(problem, STEERING_INTERVALS), horizon)
        return ThriftyPrediction(full, coarse, np.ptp(problem.plant.bounds, axis=0))


def _is_slow(problem: Problem, model: SchemePrediction) -> bool:
    """Whether exact sensitivities at every sample would take too long."""
    if is_linear(problem.plant) or model.parts.norms or isinstance(model.grid, ChebyshevGrid):
        return False
    if isinstance(model.grid, CellGrid):
        return model.perturbation_cost > SLOW
    return is_operated(problem) and model.perturbation_cost > 5 * SLOW


@dataclass(frozen=True, kw_only=True)
class ConvergedSettings(PlanningSettings):
    """Of the oracle and `open-loop`, which charge for constraints just as the problem does.

    Attributes:
        horizon: by default 1.5 settling times, or on an unstable plant 1.5 times `nmpc`'s
            and at least 0.5.
        tolerance: the fraction of the cost that an iteration must gain for another to follow.
    """

    moves: int = setting(24, 1, 200)
    intervals: int | None = setting(None, 4, 100_000)
    iterations: int = setting(40, 1, 1000)
    tolerance: float = setting(2e-3, 0.0, 1.0)
    margin: float = setting(0.0, -1.0, 1.0)

    def resolved(self, problem: Problem) -> Self:
        own = self.or_else(
            horizon=past_dead_time(
                problem, max(0.5, 1.5 * stabilising_horizon(problem)) if grows(problem) else 1.5
            ),
            move_weight=1e-7 * unit_weight(problem),
            constraint_penalty=problem.constraint_penalty,
        )
        return super(ConvergedSettings, own).resolved(problem)

    def optimiser(self, problem: Problem) -> Converged:
        negligible = 3e-5 * float((output_spreads(problem) ** 2).sum())
        tries = 1 if is_stable(problem) else 4
        return Converged(self.iterations, self.tolerance, negligible, tries, bool(problem.drift))
