"""Finding spikes: readings that jump away from both their neighbours and the model, and jump back.

A large residual alone makes no outlier. The rows at which a model misplaces a front have the
largest residuals of all, and they are also the rows that tell most about the flow.
"""

import numpy as np
import scipy.ndimage

from dpsgym._support.arrays import Array, Mask

WINDOW = 21  # readings, of which a burst of spikes may take up to half
LEAST_SIZE = 5.0  # standard deviations
ABRUPT_SHARE = 0.5  # of a spike's size, which it must gain or lose from one reading to the next
MOST_BEND = 0.4  # of that size. Where the model itself bends by more, it may be at fault.
NORMAL_SCALE = 1.4826  # a normal variable's standard deviation, over its median size
COARSEST_STEP = 0.01  # of the largest reading
LEAST_NOISE = 2e-3  # of a column's range, which stands for the rounding of a quiet log


def noise_of(column: Array) -> float:
    """Judge a column's noise from its second differences, which a smooth signal hardly has."""
    known = column[np.isfinite(column)]
    scatter = 0.0
    if len(known) > 2:
        # A second difference has six times the variance of the noise.
        scatter = NORMAL_SCALE * np.median(np.abs(np.diff(known, 2))) / np.sqrt(6)
    smooth = scipy.ndimage.median_filter(known, WINDOW, mode="mirror")  # without any spikes
    rounding = max(LEAST_NOISE * np.ptp(smooth), 1e-6 * np.abs(smooth).max(initial=0.0))
    return float(max(scatter, rounding)) or 1e-9


def spikes(readings: Array, modelled: Array | float = 0.0) -> Mask:
    """Return which of a column's readings are spikes. Without a model, only neighbours judge."""
    rows = np.flatnonzero(np.isfinite(readings))
    is_spike = np.zeros(len(readings), bool)
    if len(rows) < WINDOW:
        return is_spike
    values = readings[rows]
    residuals = (readings - modelled)[rows]
    deviations = residuals - scipy.ndimage.median_filter(residuals, WINDOW, mode="mirror")
    # A sensor that reads in steps may rest on one value, and then move by a step.
    step = np.diff(np.unique(values)).min(initial=COARSEST_STEP * np.abs(values).max())
    noise = max(NORMAL_SCALE * np.median(np.abs(deviations)), noise_of(values), step / 2)

    for sign in (1, -1):
        labels, _ = scipy.ndimage.label(sign * deviations > LEAST_SIZE * noise)
        for (run,) in scipy.ndimage.find_objects(labels):
            size = np.abs(deviations[run]).max()
            is_abrupt = _least_edge(sign * residuals, run) > ABRUPT_SHARE * size
            is_spike[rows[run]] = is_abrupt and _bend(values - residuals, run) < MOST_BEND * size
    return is_spike


def _least_edge(signal: Array, run: slice) -> float:
    """Return the smaller of a signal's rise into a run and its fall out of it, if it has them."""
    rise = signal[run.start] - signal[run.start - 1] if run.start else np.inf
    fall = signal[run.stop - 1] - signal[run.stop] if run.stop < len(signal) else np.inf
    return min(rise, fall)


def _bend(signal: Array, run: slice) -> float:
    """Return how far a signal leaves the straight line between the neighbours of a run."""
    around = signal[max(run.start - 1, 0) : run.stop + 1]
    return np.abs(around - np.linspace(around[0], around[-1], len(around))).max()
