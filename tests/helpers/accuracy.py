"""Checks of a solver's accuracy."""

import numpy as np


def assert_accurate(response, expected, kept=slice(None)):
    """Assert errors within 0.2 % RMS and 1 % at the peak, of the expected response's range."""
    errors = (np.asarray(response) - expected)[kept] / np.ptp(expected)
    assert np.sqrt(np.mean(errors**2)) <= 0.002, errors
    assert np.abs(errors).max() <= 0.01, errors
