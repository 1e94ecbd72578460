"""How sure a least-squares fit is, when its errors are correlated in time.

Each quantity's errors are taken as white noise plus an Ornstein-Uhlenbeck process. Their time
constant and their shares are not known, so the fit's variance is averaged over a grid of both, by
their restricted likelihood. That allows for the slow errors that the fit itself has absorbed.
"""

import copy
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse.csgraph

from dpsgym._support.arrays import Array, Integers
from dpsgym.logs.simulation import Simulation

TIME_CONSTANTS = 14
WHITE_SHARES = (1e-3, 0.01, 0.05, 0.2, 0.5, 0.8, 0.95)
# Of a change of the parameters that each have the same effect: the effect that is left of it when
# they cannot be told apart, and when it is lost in the rounding of the derivatives.
COLLINEAR = 0.02
NEGLIGIBLE = 1e-4


class Series(NamedTuple):
    """One quantity's readings in all logs. The `gaps` between them are inf between logs."""

    gaps: Array
    residuals: Array
    slopes: Array  # by reading and parameter
    pulls: Array  # the slopes, but for a first reading, which also sets the start


class _Covariance:
    """(1 - w) K + w I, where K is the process's correlation. Its inverse Q has three diagonals."""

    def __init__(self, gaps: Array, time_constant: float, white: float) -> None:
        kept = np.exp(-gaps / time_constant)
        fresh = -np.expm1(-2 * gaps / time_constant)
        diagonal = np.append(1.0, 1 / fresh) + np.append(kept**2 / fresh, 0.0)
        self._bands = np.array([diagonal, np.append(-kept / fresh, 0.0)])
        self._white = white
        self._root = scipy.linalg.cholesky_banded(
            white * self._bands + [[1 - white], [0]], lower=True
        )
        self.log_determinant = 2 * np.log(self._root[0]).sum() + np.log(fresh).sum()

    def solve(self, columns: Array) -> Array:
        inner = scipy.linalg.cho_solve_banded((self._root, True), columns)
        result = self._bands[0, :, None] * inner
        beside = self._bands[1, :-1, None]
        result[1:] += beside * inner[:-1]
        result[:-1] += beside * inner[1:]
        return result

    def times(self, columns: Array) -> Array:
        correlated = scipy.linalg.solveh_banded(self._bands, columns, lower=True)
        return (1 - self._white) * correlated + self._white * columns


def _variances(series: Series, influence: Array) -> Array:
    """Of the sums of its errors, weighted by each column of `influence`."""
    basis = scipy.linalg.orth(series.slopes, NEGLIGIBLE)
    gaps = series.gaps
    freedom = len(basis) - basis.shape[1]
    within = gaps[np.isfinite(gaps)]
    if freedom <= 2 or not len(within):
        return np.full(influence.shape[1], np.inf)
    longest = max(
        part[np.isfinite(part)].sum() for part in np.split(gaps, np.flatnonzero(np.isinf(gaps)))
    )
    constants = np.geomspace(np.median(within) / 4, longest, TIME_CONSTANTS)
    columns = np.column_stack([basis, series.residuals])
    likelihoods = []
    variances = []
    for time_constant, white in itertools.product(constants, WHITE_SHARES):
        covariance = _Covariance(gaps, time_constant, white)
        products = columns.T @ covariance.solve(columns)
        normal = products[:-1, :-1]
        cross = products[:-1, -1]
        squares = max(products[-1, -1] - cross @ np.linalg.solve(normal, cross), 1e-300)
        volume = covariance.log_determinant + np.linalg.slogdet(normal)[1]
        likelihoods.append(-(volume + freedom * np.log(squares)) / 2)
        variances.append(squares / (freedom - 2) * (influence * covariance.times(influence)).sum(0))
    return np.average(variances, axis=0, weights=np.exp(likelihoods - np.max(likelihoods)))


def _directions(slopes: Array) -> tuple[Array, Array, Array]:
    """Each parameter's effect, and the singular values and vectors with those made alike."""
    effects = np.linalg.norm(slopes, axis=0)
    effects[effects <= 1e-7 * max(effects.max(), np.sqrt(len(slopes)))] = np.inf
    return effects, *np.linalg.svd(slopes / effects, full_matrices=False)[1:]


def confounded(slopes: Array) -> list[list[int]]:
    """Groups of parameters that can make up for each other. One alone has no effect."""
    _, sizes, directions = _directions(slopes)
    weak = directions[sizes < COLLINEAR]
    is_linked = np.abs(weak.T @ weak) > 0.02
    labels = scipy.sparse.csgraph.connected_components(is_linked)[1]
    groups = (np.flatnonzero((labels == k) & is_linked.any(axis=0)) for k in np.unique(labels))
    return [group.tolist() for group in groups if len(group)]


def _combined(series: Sequence[Series], correlations: Array) -> Array:
    """The quantities' errors add up as far as they are correlated with each other."""
    effects, sizes, directions = _directions(np.vstack([one.slopes for one in series]))
    is_seen = sizes > NEGLIGIBLE
    root = directions[is_seen].T / sizes[is_seen] / effects[:, None]
    parts = np.sqrt([_variances(one, one.pulls @ root @ root.T) for one in series])
    with np.errstate(invalid="ignore"):
        errors = np.sqrt((parts * (np.abs(correlations) @ parts)).sum(axis=0))
    is_open = (directions[~is_seen] ** 2).sum(axis=0) > 1e-4
    return np.where(is_open | np.isnan(errors), np.inf, errors)


def _pulls(run: Simulation, values: Array, noises: Mapping[str, float], slopes: Array) -> Array:
    """An error in a first reading moves the start, and with it every later residual."""
    is_read = np.isfinite(run.measured.T)
    scales = np.array([noises[n] for n in run.channels.names])
    firsts = np.append(0, is_read.sum(axis=1).cumsum())
    pulls = slopes.copy()
    usual = run.predicted(values)
    for k in np.flatnonzero(is_read[:, 0]):
        nudged = copy.copy(run)
        nudged.measured = run.measured.copy()
        nudged.measured[0, k] += 0.01 * scales[k]
        effects = (nudged.predicted(values) - usual) / (0.01 * scales)
        pulls[firsts[k]] -= effects.T[is_read] @ slopes
    return pulls


def standard_errors(
    runs: Sequence[Simulation],
    values: Array,
    noises: Mapping[str, float],
    found: scipy.optimize.OptimizeResult,
) -> Array:
    """Of each of a fit's unknowns, and inf for one that the logs leave open."""
    names = [*noises]
    pulls = np.empty(found.jac.shape)
    gaps = {n: list[Array]() for n in names}
    entries = {n: list[Integers]() for n in names}
    edges = np.cumsum([0, *(len(run.measured) for run in runs)])
    done = 0
    table = np.zeros((len(names), edges[-1]))  # the residuals, side by side
    for run, edge in zip(runs, edges, strict=False):
        own = slice(done, done + np.isfinite(run.measured).sum())
        pulls[own] = _pulls(run, values, noises, found.jac[own])
        for name, measured in zip(run.channels.names, run.measured.T, strict=True):
            rows = np.flatnonzero(np.isfinite(measured))
            gaps[name].append(np.diff(run.drive.times[rows], prepend=-np.inf))
            entries[name].append(done + np.arange(len(rows)))
            table[names.index(name), edge + rows] = found.fun[entries[name][-1]]
            done += len(rows)
    series = [
        Series(np.hstack(gaps[n])[1:], found.fun[at], found.jac[at], pulls[at])
        for n, at in zip(names, map(np.hstack, entries.values()), strict=True)
    ]
    table /= np.maximum(np.linalg.norm(table, axis=1, keepdims=True), 1e-300)
    return _combined(series, table @ table.T)
