"""A short history of observations, since point sensors do not show the whole state."""

from collections.abc import Sequence
from typing import NotRequired, TypedDict

import numpy as np

from dpsgym._support.arrays import Integers, Signal


class Memory(TypedDict):
    """What a policy sees beside the present."""

    lags: Sequence[int]
    rates: NotRequired[Sequence[float]]  # of running averages
    previews: NotRequired[Sequence[int]]  # samples ahead


class FeatureHistory:
    """Features for each of `copies`. The present is the observation without its preview.

    They are the present, then each lagged present and each running average less the present, and
    then each previewed setpoint less the present one. Before an episode is as old as a lag, its
    first observation stands in.
    """

    def __init__(self, memory: Memory, names: Sequence[str], copies: int = 1) -> None:
        lags, rates = memory["lags"], memory.get("rates", ())
        size = self._size = sum(not name.startswith("preview:") for name in names)
        self._depth, self._newest = max(lags, default=0) + 1, 0
        self._rows = np.zeros((copies, self._depth + len(rates), size), np.float32)
        self._rates = np.array(rates, np.float32)[:, None]
        # The rows to read, for each row that the newest observation can be in.
        self._slots = [
            np.array([*(newest - np.array([0, *lags])) % self._depth, *range(-len(rates), 0)])
            for newest in range(self._depth)
        ]
        pairs = [
            (names.index(f"preview:{name.partition(':')[2]}[{ahead}]"), k)
            for k, name in enumerate(names)
            if name.startswith("setpoint:")
            for ahead in memory.get("previews", ())
        ]
        self._coming, self._setpoints = np.array(pairs, int).reshape(-1, 2).T
        self._changes = np.zeros((copies, len(pairs)), np.float32)
        self.shape = len(self._slots[0]), size  # of the features before the previews
        self.width = self.shape[0] * size + len(pairs)

    def restart(self, obs: Signal, which: slice | Integers = slice(None)) -> None:
        self._rows[which] = obs[which, None, : self._size]
        self._changes[which] = self._ahead(obs[which])

    def push(self, obs: Signal) -> None:
        if len(self._rates):
            averages = self._rows[:, self._depth :]
            averages += self._rates * (self._rows[:, self._newest, None] - averages)
        self._newest = (self._newest + 1) % self._depth
        self.amend(obs)

    def amend(self, obs: Signal) -> None:
        self._rows[:, self._newest] = obs[..., : self._size]
        if len(self._coming):
            self._changes[:] = self._ahead(obs)

    def _ahead(self, obs: Signal) -> Signal:
        return np.subtract(obs.take(self._coming, axis=-1), obs.take(self._setpoints, axis=-1))

    def features(self) -> Signal:
        rows = self._rows.take(self._slots[self._newest], axis=1)
        rows[:, 1:] -= rows[:, :1]
        flat = rows.reshape(len(rows), -1)
        return np.concatenate([flat, self._changes], axis=1) if len(self._coming) else flat
