"""The least-squares problem of a fit, and its solution from one first guess or from many."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.optimize

from dpsgym._support import status
from dpsgym._support.arrays import Array
from dpsgym.analysis.steady import NoSteadyState
from dpsgym.logs.simulation import LogModel, LogSimulation
from dpsgym.logs.unknowns import Unknown, model_with
from dpsgym.model import Plant

# These are in units of an unknown's usual size.
RELATIVE_STEP = 1e-5  # of the finite differences
SMALLEST_SIZE = 0.01  # an unknown nearer to 0 takes the finite difference's step of this size

GUESSES_PER_UNKNOWN = 24
MOST_GUESSES = 96
REFINED_GUESSES = 3


class LeastSquares:
    """The problem of fitting some unknowns.

    Its variables are x = 1 + (value - declared) / size. SciPy takes its first step as long as x is,
    and so could never leave a start of 0.

    Attributes:
        bounds: the lower and the upper bounds of the variables, with the shape (2, unknowns).
        first: the variables at the declared values.
    """

    def __init__(self, plant: Plant, model: LogModel, unknowns: Sequence[Unknown]) -> None:
        self.plant = plant
        self.unknowns = unknowns
        self._model = model
        self.sizes = np.array([unknown.size for unknown in unknowns])
        self._declared = np.array([unknown.declared for unknown in unknowns])
        self._value_bounds = np.transpose([unknown.bounds for unknown in unknowns])
        self.bounds = self.variables(self._value_bounds)
        self.first = np.ones(len(unknowns))

    def variables(self, values: Array) -> Array:
        """Return the variables that stand for the unknowns' values."""
        return 1 + (values - self._declared) / self.sizes

    def values(self, variables: Array) -> dict[str, float]:
        """Return the unknowns' values by name."""
        values = np.clip(self._declared + (variables - 1) * self.sizes, *self._value_bounds)
        return dict(zip([unknown.name for unknown in self.unknowns], values.tolist(), strict=True))

    def model(self, variables: Array) -> LogModel:
        """Return the model with the values that the variables stand for."""
        return model_with(self.plant, self._model, self.values(variables))

    def residuals(
        self,
        variables: Array,
        simulations: Sequence[LogSimulation],
        noises: Mapping[str, float],
        doubt: int | None = None,
    ) -> Array:
        """Return (model - log) / noise for every reading, by log, then by channel, then by row."""
        model = self.model(variables)
        by_log = []
        for simulation in simulations:
            scales = [noises[name] for name in simulation.channels.names]
            try:
                errors = (simulation.predicted(model, doubt) - simulation.measured) / scales
            except NoSteadyState:  # The search steps back from such values.
                errors = np.full(simulation.measured.shape, np.nan)
            by_log.append(errors.T[np.isfinite(simulation.measured.T)])
        joined = np.hstack(by_log)
        status.log.info("fitting, with a misfit of %.4g", np.mean(joined**2) ** 0.5)
        return joined

    def solve(
        self, simulations: Sequence[LogSimulation], noises: Mapping[str, float], guess: Array
    ) -> scipy.optimize.OptimizeResult:
        """Minimise the sum of the squared `residuals`, from a first guess of the variables."""

        def residuals(variables: Array) -> Array:
            return self.residuals(variables, simulations, noises)

        def jacobian(variables: Array) -> Array:
            # SciPy's own steps would not be relative to the values.
            scaled_values = variables - 1 + self._declared / self.sizes
            steps = RELATIVE_STEP * np.maximum(np.abs(scaled_values), SMALLEST_SIZE)
            passes_upper_bound = variables + steps > self.bounds[1]
            steps = np.where(passes_upper_bound, -steps, steps)
            derivatives = scipy.optimize.approx_fprime(variables, residuals, steps)
            return np.nan_to_num(np.reshape(derivatives, (-1, len(steps))))

        with status.waiting_for("fitting", once=False), np.errstate(all="ignore"):
            return scipy.optimize.least_squares(
                residuals, guess, jacobian, self.bounds, ftol=1e-7, xtol=1e-8, max_nfev=100
            )

    def best_of_many(
        self, simulations: Sequence[LogSimulation], noises: Mapping[str, float]
    ) -> scipy.optimize.OptimizeResult | None:
        """Try guesses all over the unknowns' ranges, refine the best few, and return the best."""
        from scipy.stats import qmc  # which is slow to import

        count = min(GUESSES_PER_UNKNOWN * len(self.unknowns), MOST_GUESSES)
        fractions = qmc.LatinHypercube(len(self.unknowns), scramble=False, seed=0).random(count)
        values = [one.guess(own) for one, own in zip(self.unknowns, fractions.T, strict=True)]
        guesses = np.clip(self.variables(np.transpose(values)), *self.bounds)
        with (
            status.waiting_for("trying other first guesses", once=False),
            np.errstate(all="ignore"),
        ):
            costs = np.array([np.sum(self.residuals(x, simulations, noises) ** 2) for x in guesses])
        best = [k for k in np.argsort(costs)[:REFINED_GUESSES] if np.isfinite(costs[k])]
        solutions = [self.solve(simulations, noises, guesses[k]) for k in best]
        return min(solutions, key=lambda solution: solution.cost, default=None)
