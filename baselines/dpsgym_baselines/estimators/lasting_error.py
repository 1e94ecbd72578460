"""The model's lasting error, which is what frees the MPCs from offsets.

Let the model be x⁺ = f(x, u) and y = h(x). Whatever it gets wrong beyond the Kalman filter's
unknowns makes the filter correct the profiles in the same way at every sample. Once the plant and
the filter are at rest, the average correction d and the average error e of the outputs satisfy

    x̂ = f(x̂, u) + d
    measured y = h(f(x̂, u)) + e.

The MPC predicts with these very equations: `mpc/prediction.py` adds d, as `Estimate.disturbance`,
to the state after every step, and `Cost.goal` takes e, as `Estimate.output_offsets`, from the
references. So at rest its prediction is the measurement. It charges for the inputs' moves and not
for their levels, and so it keeps moving them for as long as any error is left.
"""

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.tasks import Problem
from dpsgym_baselines.nominal.scales import settling_samples

QUICK_RATE = 1.5  # per settling time
SIGNIFICANT = 3.0  # standard deviations
# The rows of the outputs' errors are for a sample's middle, and for its end.
MIDDLE = 0
END = 1


class LastingError:
    """Exponential averages of the filter's corrections, and of the outputs' prediction errors.

    Args:
        offset_rate: how fast the averages forget, per settling time.
        periods: for each measured output, the samples between its new readings.

    Attributes:
        of_state: the average correction of the flat profiles, with the shape (state_size,).
        of_outputs: the average error of the outputs, with the shape (2, outputs).
    """

    def __init__(
        self, problem: Problem, state_size: int, offset_rate: float, periods: Integers
    ) -> None:
        self._usual_rate = min(1.0, offset_rate / settling_samples(problem))
        self._quick_rate = min(0.5, QUICK_RATE / settling_samples(problem))
        self._measured = np.array(problem.sensors.measured_outputs, int)
        self._periods = periods
        self.of_state = np.zeros(state_size)
        self.of_outputs = np.zeros((2, problem.sensors.outputs))
        # The mean and the variance of how far the latest errors are from their average.
        self._gap_mean = np.zeros(len(self._measured))
        self._gap_variance = np.zeros(len(self._measured))

    def add(self, correction: Array, output_errors: Array) -> None:
        """Take in one sample's correction and errors, in the shapes of the two attributes."""
        rate = self._usual_rate
        if self._is_behind(output_errors):
            rate = max(rate, self._quick_rate)
        self.of_state += rate * (correction - self.of_state)
        self.of_outputs += rate * (output_errors - self.of_outputs)

    def _is_behind(self, output_errors: Array) -> bool:
        """Return whether the average lags the errors by more than their noise could explain.

        This is adaptive forgetting: it follows a new load quickly, and is calm otherwise.
        """
        rate = self._quick_rate
        gap = (output_errors[END] - self.of_outputs[END])[self._measured]
        self._gap_mean += rate * (gap - self._gap_mean)
        self._gap_variance += rate * ((gap - self._gap_mean) ** 2 - self._gap_variance)
        # An exponential average of independent noise has about rate / 2 of the noise's variance.
        variance_by_chance = self._gap_variance * self._periods * rate / 2
        return bool((self._gap_mean**2 > SIGNIFICANT**2 * variance_by_chance).any())
