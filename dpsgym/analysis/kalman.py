"""The three steps of a reduced-rank square-root Kalman filter.

The method is that of Verlaan and Heemink, "Tidal flow forecasting using reduced rank square root
filters". The unknown vector has the mean m, with the shape (size,), and the covariance

    P = Sᵀ S.

The root S has the shape (rank, size). Each of its rows is a direction in which the vector is
uncertain, scaled to one standard deviation. The rank is far smaller than the size, so P is never
formed, and a prediction costs one run of the model for each direction.

These functions know nothing of plants. The MPCs' filter and the soft sensor of `dpsgym.estimate`
each choose their own vector, model and noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dpsgym._support.arrays import Array


def predict(
    model: Callable[[Array], Array], mean: Array, root: Array, perturbation: float
) -> tuple[Array, Array]:
    """Carry a mean and its directions through a function f, which is linearised about the mean.

        m' = f(m)
        S'ᵢ = (f(m + ε Sᵢ) - f(m)) / ε        for each row i, so that S' = S Fᵀ and P' = F P Fᵀ

    F is the Jacobian of f. With the model of one sample as f, this is the filter's prediction.
    With the sensors as f, it gives the expected readings and their sensitivities.

    Args:
        model: f, which maps rows with the shape (count, size) to rows (count, results).
        perturbation: ε.

    Returns:
        m' with the shape (results,), and S' with the shape (rank, results).
    """
    points = np.empty((1 + len(root), len(mean)))
    points[:] = mean
    points[1:] += perturbation * root
    results = model(points)
    return results[0], (results[1:] - results[0]) / perturbation


class Correction(NamedTuple):
    """What some readings have changed.

    Attributes:
        change: what to add to the mean, with the shape (size,).
        root: the root after the readings, with the shape (rank, size).
        weights: w, how far the mean moves along each of the old directions, with the shape (rank,).
        residuals: what is left of the innovations, with the shape (readings,).
        innovations, factor: e and L of `correct`.
    """

    change: Array
    root: Array
    weights: Array
    residuals: Array
    innovations: Array
    factor: Array

    def deviance(self) -> float:
        """Return -2 log of the readings' likelihood, up to a constant.

        With C = I + Gᵀ G the innovations' covariance, that is eᵀ C⁻¹ e + log det C. The residuals
        are C⁻¹ e, and det C = det L².
        """
        return float(self.innovations @ self.residuals + 2 * np.log(self.factor.diagonal()).sum())


def correct(root: Array, sensitivities: Array, innovations: Array) -> Correction:
    """Take in readings whose noises are independent. This is Kalman's update, in the directions.

        L Lᵀ = I + G Gᵀ                       by Cholesky's factorisation
        w = (L Lᵀ)⁻¹ G e
        m' = m + Sᵀ w
        S' = L⁻¹ S

    Both arguments below are in standard deviations of each reading's noise. A reading that is
    zero in both has no effect.

    Args:
        sensitivities: G = S Hᵀ, the change of each reading along each direction, with the shape
            (rank, readings).
        innovations: e, the readings less their predictions, with the shape (readings,).
    """
    information = np.eye(len(sensitivities)) + sensitivities @ sensitivities.T
    factor = np.asarray(np.linalg.cholesky(information), float)
    inverse_factor = scipy.linalg.lapack.dtrtri(factor, lower=1)[0]
    weights = inverse_factor.T @ (inverse_factor @ (sensitivities @ innovations))
    return Correction(
        change=weights @ root,
        root=inverse_factor @ root,
        weights=weights,
        residuals=innovations - weights @ sensitivities,
        innovations=innovations,
        factor=factor,
    )


def truncate(root: Array, noise_root: Array, metric: Array, rank: int) -> Array:
    """Add the process noise Q = Nᵀ N to the covariance, and keep only its largest directions.

        A = [S; N]                            so that Aᵀ A = P + Q
        V = the leading eigenvectors of (A W) (A W)ᵀ
        S' = Vᵀ A

    Args:
        noise_root: N, with the shape (directions, size).
        metric: the diagonal of W, which makes the vector's entries comparable in size.
        rank: the most directions that are kept.
    """
    stacked = np.vstack([root, noise_root])
    scaled = stacked * metric
    _, eigenvectors = np.linalg.eigh(scaled @ scaled.T)  # in the order of rising eigenvalues
    return eigenvectors[:, -rank:].T @ stacked
