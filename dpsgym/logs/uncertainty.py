"""How sure a least-squares fit is, when its errors are correlated in time.

Each quantity's errors are taken as white noise plus an Ornstein-Uhlenbeck process. Their time
constant and their shares are not known, so the fit's variance is averaged over a grid of both, by
their restricted likelihood. That allows for the slow errors that the fit itself has absorbed.
"""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse.csgraph

from dpsgym._support.arrays import Array, Integers
from dpsgym.logs.simulation import LogModel, LogSimulation

# The grid of noise models: how many time constants, and the white noise's shares of the variance.
TIME_CONSTANTS = 14
WHITE_SHARES = (1e-3, 0.01, 0.05, 0.2, 0.5, 0.8, 0.95)

# These bound the singular values of the Jacobian, after its columns are scaled to unit length.
COLLINEAR = 0.02  # under which parameters are reported as impossible to tell apart
NEGLIGIBLE = 1e-4  # under which a direction is lost in the rounding of the derivatives

NO_EFFECT = 1e-7  # the relative length under which a column of the Jacobian counts as 0
LEAST_LINK = (
    0.02  # the entry of the projector on the collinear directions that links two parameters
)
LEAST_UNSEEN = 1e-4  # the share of a parameter in negligible directions that leaves it undetermined
NUDGE = 0.01  # the change of a first reading in a finite difference, as a share of its noise
TINY = 1e-300  # keeps a perfect fit from giving a logarithm of 0 or a division by 0


class _ResidualSeries(NamedTuple):
    """One quantity's residuals in all the logs, in order of time.

    Attributes:
        gaps: the time from each reading to the next, which is inf between two logs.
        jacobian: the residuals' derivatives, with the shape (readings, parameters).
        sensitivities: how each reading's error moves the gradient of the fit, in the same shape.
            It differs from the Jacobian only at a first reading, which also sets the start.
    """

    gaps: Array
    residuals: Array
    jacobian: Array
    sensitivities: Array


class _NoiseCorrelation:
    """The correlation C = (1 - w) K + w I of the errors, where w is the white noise's share.

    K is the correlation of the Ornstein-Uhlenbeck process, K_ij = exp(-|t_i - t_j| / τ). Its
    inverse Q is tridiagonal, and C = K (w Q + (1 - w) I), so every operation takes linear time.
    """

    def __init__(self, gaps: Array, time_constant: float, white_share: float) -> None:
        decays = np.exp(-gaps / time_constant)
        innovations = -np.expm1(-2 * gaps / time_constant)  # the variances 1 - decays²
        diagonal = np.append(1.0, 1 / innovations) + np.append(decays**2 / innovations, 0.0)
        subdiagonal = np.append(-decays / innovations, 0.0)
        self._precision_bands = np.array([diagonal, subdiagonal])
        self._white_share = white_share
        # The Cholesky factor of w Q + (1 - w) I.
        self._factor = scipy.linalg.cholesky_banded(
            white_share * self._precision_bands + [[1 - white_share], [0]], lower=True
        )
        self.log_determinant = 2 * np.log(self._factor[0]).sum() + np.log(innovations).sum()

    def solve(self, columns: Array) -> Array:
        """Return C⁻¹ X = Q (w Q + (1 - w) I)⁻¹ X, for X with the shape (readings, columns)."""
        solved = scipy.linalg.cho_solve_banded((self._factor, True), columns)
        diagonal = self._precision_bands[0, :, None]
        subdiagonal = self._precision_bands[1, :-1, None]
        product = diagonal * solved
        product[1:] += subdiagonal * solved[:-1]
        product[:-1] += subdiagonal * solved[1:]
        return product

    def multiply(self, columns: Array) -> Array:
        """Return C X, for X with the shape (readings, columns)."""
        correlated = scipy.linalg.solveh_banded(self._precision_bands, columns, lower=True)
        return (1 - self._white_share) * correlated + self._white_share * columns


def _time_constants(gaps: Array) -> Array:
    """Return time constants from a quarter of the median gap to the longest log's duration."""
    gaps_by_log = np.split(gaps, np.flatnonzero(np.isinf(gaps)))
    longest = max(part[np.isfinite(part)].sum() for part in gaps_by_log)
    return np.geomspace(np.median(gaps[np.isfinite(gaps)]) / 4, longest, TIME_CONSTANTS)


def _variances(series: _ResidualSeries, influence: Array) -> Array:
    """Return the variance that one quantity's errors give to each parameter.

    `influence` is the derivative of the parameters by the errors, with the shape (readings,
    parameters). For a column a, each noise model gives the variance σ² aᵀ C a.
    """
    basis = scipy.linalg.orth(series.jacobian, NEGLIGIBLE)
    reading_count, rank = basis.shape
    freedom = reading_count - rank
    if freedom <= 2 or not np.isfinite(series.gaps).any():
        return np.full(influence.shape[1], np.inf)

    columns = np.column_stack([basis, series.residuals])
    log_likelihoods = []
    variances = []
    for time_constant, white_share in itertools.product(_time_constants(series.gaps), WHITE_SHARES):
        correlation = _NoiseCorrelation(series.gaps, time_constant, white_share)
        # This is generalised least squares of the residuals r on the basis B.
        products = columns.T @ correlation.solve(columns)
        normal = products[:-1, :-1]  # Bᵀ C⁻¹ B
        cross = products[:-1, -1]  # Bᵀ C⁻¹ r
        sum_of_squares = max(products[-1, -1] - cross @ np.linalg.solve(normal, cross), TINY)
        log_volume = correlation.log_determinant + np.linalg.slogdet(normal)[1]
        log_likelihoods.append(-(log_volume + freedom * np.log(sum_of_squares)) / 2)
        noise_variance = sum_of_squares / (freedom - 2)  # the posterior mean of σ²
        variances.append(noise_variance * (influence * correlation.multiply(influence)).sum(0))
    weights = np.exp(log_likelihoods - np.max(log_likelihoods))
    return np.average(variances, axis=0, weights=weights)


def _normalised_svd(jacobian: Array) -> tuple[Array, Array, Array]:
    """Scale the Jacobian's columns to unit length, and decompose it.

    Return the columns' lengths, the singular values, and the right singular vectors as rows. A
    parameter without an effect gets an infinite length, which makes its column 0.
    """
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths[lengths <= NO_EFFECT * max(lengths.max(), np.sqrt(len(jacobian)))] = np.inf
    _, singular_values, directions = np.linalg.svd(jacobian / lengths, full_matrices=False)
    return lengths, singular_values, directions


def confounded(jacobian: Array) -> list[list[int]]:
    """Return the groups of parameters that can make up for each other, as indices.

    A group of one is a parameter that has no effect.
    """
    _, singular_values, directions = _normalised_svd(jacobian)
    collinear = directions[singular_values < COLLINEAR]
    is_linked = np.abs(collinear.T @ collinear) > LEAST_LINK
    is_involved = is_linked.any(axis=0)
    _, labels = scipy.sparse.csgraph.connected_components(is_linked)
    groups = [np.flatnonzero((labels == label) & is_involved) for label in np.unique(labels)]
    return [group.tolist() for group in groups if len(group)]


def _combined_errors(all_series: Sequence[_ResidualSeries], correlations: Array) -> Array:
    """Return each parameter's standard error, from the errors of all the quantities.

    The quantities' contributions add up as far as their residuals are correlated with each other.
    `correlations` has the shape (quantities, quantities).
    """
    jacobian = np.vstack([series.jacobian for series in all_series])
    lengths, singular_values, directions = _normalised_svd(jacobian)
    is_seen = singular_values > NEGLIGIBLE
    # With this as R, R Rᵀ is the pseudo-inverse of JᵀJ.
    root = directions[is_seen].T / singular_values[is_seen] / lengths[:, None]
    deviations = np.sqrt(
        [_variances(series, series.sensitivities @ root @ root.T) for series in all_series]
    )
    with np.errstate(invalid="ignore"):
        errors = np.sqrt((deviations * (np.abs(correlations) @ deviations)).sum(axis=0))
    is_undetermined = (directions[~is_seen] ** 2).sum(axis=0) > LEAST_UNSEEN
    return np.where(is_undetermined | np.isnan(errors), np.inf, errors)


def _sensitivities(
    simulation: LogSimulation, model: LogModel, noises: Mapping[str, float], jacobian: Array
) -> Array:
    """Return one log's Jacobian, corrected for the effect of the first readings on the start.

    An error in a first reading moves the start, and with it every later residual of that piece.
    """
    is_read = np.isfinite(simulation.measured.T)  # with the shape (channels, rows)
    entries = is_read.cumsum().reshape(is_read.shape) - 1  # each reading's row in the Jacobian
    scales = np.array([noises[name] for name in simulation.channels.names])
    sensitivities = jacobian.copy()
    predicted = simulation.predicted(model)
    for channel, scale in enumerate(scales):
        first_rows = simulation.first_rows(channel)
        nudged = simulation.measured.copy()
        nudged[first_rows, channel] += NUDGE * scale
        effects = (simulation.with_readings(nudged).predicted(model) - predicted).T / NUDGE
        effects /= scales[:, None]
        for piece, row in zip(simulation.pieces, first_rows, strict=True):
            if is_read[channel, row]:
                in_piece = is_read[:, piece.rows]
                moved = jacobian[entries[:, piece.rows][in_piece]]
                sensitivities[entries[channel, row]] -= effects[:, piece.rows][in_piece] @ moved
    return sensitivities


def standard_errors(
    simulations: Sequence[LogSimulation],
    model: LogModel,
    noises: Mapping[str, float],
    solution: scipy.optimize.OptimizeResult,
) -> Array:
    """Return the standard error of each of a fit's unknowns, or inf if the logs leave it open.

    Args:
        model: the fitted model.
        noises: the deviation by which each quantity's residuals were divided.
        solution: the fit, whose residuals go by log, then by channel, then by row.
    """
    names = list(noises)
    sensitivities = np.empty(solution.jac.shape)
    # For each quantity and each log: the gap before each reading, and its index in the solution.
    gaps: dict[str, list[Array]] = defaultdict(list)
    entries: dict[str, list[Integers]] = defaultdict(list)
    # The residuals by quantity and by row of all the logs, with 0 where there is no reading.
    row_count = sum(len(simulation.measured) for simulation in simulations)
    aligned = np.zeros((len(names), row_count))

    first_entry = 0
    first_row = 0
    for simulation in simulations:
        of_log = slice(first_entry, first_entry + np.isfinite(simulation.measured).sum())
        sensitivities[of_log] = _sensitivities(simulation, model, noises, solution.jac[of_log])
        for name, measured in zip(simulation.channels.names, simulation.measured.T, strict=True):
            rows = np.flatnonzero(np.isfinite(measured))
            of_channel = first_entry + np.arange(len(rows))
            own_gaps = np.diff(simulation.drive.times[rows], prepend=-np.inf)
            own_gaps[own_gaps == 0] = simulation.drive.usual_gaps.min()  # the two rows of a jump
            gaps[name].append(own_gaps)
            entries[name].append(of_channel)
            aligned[names.index(name), first_row + rows] = solution.fun[of_channel]
            first_entry += len(rows)
        first_row += len(simulation.measured)

    all_series = []
    for name in names:
        indices = np.hstack(entries[name])
        series = _ResidualSeries(
            gaps=np.hstack(gaps[name])[1:],
            residuals=solution.fun[indices],
            jacobian=solution.jac[indices],
            sensitivities=sensitivities[indices],
        )
        all_series.append(series)
    aligned /= np.maximum(np.linalg.norm(aligned, axis=1, keepdims=True), TINY)
    return _combined_errors(all_series, aligned @ aligned.T)
