"""A policy's history as tables of indices, which numba, C and ONNX can all follow."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.agents.history import Memory, coming_entries, present_size
from dpsgym.agents.policy import Policy


@dataclass(frozen=True, eq=False)
class PolicyMemory:
    """The tables that update a policy's history, and that make its features from that history.

    The history has the present observation and each older one, and then each running average. It
    leaves out previews and forecasts. The indices point into a vector z, which has the history,
    then the whole observation, and then one 0.

    Attributes:
        first: the history starts as z[first].
        kept, mixed, rates: at each later sample it becomes z[kept] + rates (z[mixed] - z[kept]).
        plus, minus: with that new history in z, the features are z[plus] - z[minus].
        inputs: where the last inputs are in an observation.
        cell_units: the size of the recurrent cell's state, or 0 if the policy has no cell.
        trims: the size of the integrator's state, or 0 if the policy has no integrator.
    """

    first: Integers
    kept: Integers
    mixed: Integers
    rates: Array
    plus: Integers
    minus: Integers
    inputs: Integers
    cell_units: int
    trims: int

    @classmethod
    def of(cls, policy: Policy) -> "PolicyMemory":
        """Return the tables that give the same features as the policy's own history."""
        about = policy.about
        names = about["trained_for"]["observation"]
        lags = about["lags"]
        rates = about.get("rates", ())
        size = present_size(names)
        depth = max(lags, default=0) + 1  # how many observations the history has

        # Where each part is in z. The history has a row for each observation and each average.
        rows = np.arange((depth + len(rates)) * size).reshape(-1, size)
        averages = rows[depth:]
        observed = rows.size + np.arange(size)
        zero = rows.size + len(names)
        coming, coming_now = rows.size + np.array(coming_entries(cast(Memory, about), names))

        # The features are the present, then each past row less the present, and then each coming
        # value less its present one.
        past = np.vstack([rows[list(lags)], averages]).ravel()
        cell_units = 0
        if policy.cell:
            _, cell_bias = policy.cell
            cell_units = len(cell_bias) // 2  # each unit has a gate and a candidate
        return cls(
            first=np.tile(observed, len(rows)),
            # Each observation moves back a row, and each average moves toward the last present.
            kept=np.vstack([observed, rows[: depth - 1], averages]).ravel(),
            mixed=np.tile(rows[0], len(rows)),
            rates=np.repeat([*np.zeros(depth), *rates], size),
            plus=np.concatenate([rows[0], past, coming]),
            minus=np.concatenate([np.full(size, zero), past % size, coming_now]),
            inputs=np.flatnonzero([name.startswith("input:") for name in names]),
            cell_units=cell_units,
            trims=len(about["integrator"]["outputs"]) if "integrator" in about else 0,
        )
