"""A policy's history as tables of indices, which C and ONNX can both follow."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.agents.history import Memory, coming_entries, present_size
from dpsgym.agents.policy import Policy


@dataclass(frozen=True, eq=False)
class PolicyMemory:
    """The memory has the present and each older observation, and then each running average.

    Indices are into z: the memory, then the observation, and then one 0.

    Attributes:
        first: the memory starts as z[first].
        kept, mixed, rates: at each later sample it becomes z[kept] + rates (z[mixed] - z[kept]).
        plus, minus: with that new memory, the features are z[plus] - z[minus].
    """

    first: Integers
    kept: Integers
    mixed: Integers
    rates: Array
    plus: Integers
    minus: Integers
    inputs: Integers  # where the last inputs are in an observation

    @classmethod
    def of(cls, policy: Policy) -> "PolicyMemory":
        about = policy.about
        names = policy.about["trained_for"]["observation"]
        lags = about["lags"]
        rates = about.get("rates", ())
        size = present_size(names)
        depth = max(lags, default=0) + 1
        rows = np.arange((depth + len(rates)) * size).reshape(-1, size)
        present = rows.size + np.arange(size)
        zero = rows.size + len(names)
        kept = np.vstack([present, rows[: depth - 1], rows[depth:]])
        later = rows[[*lags, *range(depth, len(rows))]].ravel()
        coming, now = rows.size + np.array(coming_entries(cast(Memory, about), names))
        return cls(
            first=np.tile(present, len(rows)),
            kept=kept.ravel(),
            mixed=np.tile(rows[0], len(rows)),
            rates=np.repeat([*np.zeros(depth), *rates], size),
            plus=np.concatenate([rows[0], later, coming]),
            minus=np.concatenate([np.full(size, zero), later % size, now]),
            inputs=np.flatnonzero([name.startswith("input:") for name in names]),
        )
