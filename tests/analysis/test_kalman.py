"""The reduced-rank filter's steps agree with the textbook equations on the full covariance."""

import numpy as np
import scipy.stats
from pytest import approx

from dpsgym.analysis import kalman

GENERATOR = np.random.default_rng(0)
MEAN = GENERATOR.normal(size=6)
ROOT = GENERATOR.normal(size=(4, 6))
COVARIANCE = ROOT.T @ ROOT
MODEL = GENERATOR.normal(size=(6, 6))
SENSORS = GENERATOR.normal(size=(3, 6))
NOISE_ROOT = GENERATOR.normal(size=(2, 6))


def test_a_prediction_carries_the_covariance_through_the_jacobian():
    mean, root = kalman.predict(lambda rows: np.sin(rows) @ MODEL.T, MEAN, ROOT, 1e-7)
    jacobian = MODEL * np.cos(MEAN)
    assert mean == approx(MODEL @ np.sin(MEAN))
    assert root.T @ root == approx(jacobian @ COVARIANCE @ jacobian.T, abs=1e-4)


def test_a_correction_is_kalmans_update_and_gives_the_readings_likelihood():
    innovations = np.array([1.0, -2.0, 0.5])
    correction = kalman.correct(ROOT, ROOT @ SENSORS.T, innovations)
    spread = SENSORS @ COVARIANCE @ SENSORS.T + np.eye(3)
    gain = COVARIANCE @ SENSORS.T @ np.linalg.inv(spread)
    log_density = scipy.stats.multivariate_normal(cov=spread).logpdf(innovations)
    assert correction.change == approx(gain @ innovations)
    assert correction.root.T @ correction.root == approx(COVARIANCE - gain @ SENSORS @ COVARIANCE)
    assert correction.residuals == approx(innovations - SENSORS @ correction.change)
    assert correction.deviance() == approx(-2 * log_density - 3 * np.log(2 * np.pi))


def test_a_truncation_keeps_the_largest_directions_as_the_metric_measures_them():
    metric = np.arange(1.0, 7.0)
    total = COVARIANCE + NOISE_ROOT.T @ NOISE_ROOT
    whole = kalman.truncate(ROOT, NOISE_ROOT, metric, 6)
    assert whole.T @ whole == approx(total)

    variances, directions = np.linalg.eigh(total * np.outer(metric, metric))
    best_of_rank_two = (directions[:, -2:] * variances[-2:]) @ directions[:, -2:].T
    kept = kalman.truncate(ROOT, NOISE_ROOT, metric, 2) * metric
    assert kept.T @ kept == approx(best_of_rank_two)
