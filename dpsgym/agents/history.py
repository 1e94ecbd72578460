"""A short history of observations, since point sensors do not show the whole state."""

from collections.abc import Sequence

import numpy as np

from dpsgym.arrays import Integers, Signal


class History:
    """Features for each of `copies`: the observation, then its change over each lag.

    Before an episode is as old as a lag, its first observation stands in.
    """

    def __init__(self, lags: Sequence[int], size: int, copies: int = 1) -> None:
        self._past = np.zeros((copies, max(lags, default=0) + 1, size), np.float32)
        # The slots to read, for each slot that the newest observation can be in.
        self._slots = (np.arange(self._past.shape[1])[:, None] - [0, *lags]) % self._past.shape[1]
        self._newest = 0

    def restart(self, obs: Signal, which: slice | Integers = slice(None)) -> None:
        self._past[which] = obs[which, None]

    def push(self, obs: Signal) -> None:
        self._newest = (self._newest + 1) % len(self._slots)
        self.amend(obs)

    def amend(self, obs: Signal) -> None:
        self._past[:, self._newest] = obs

    def features(self) -> Signal:
        rows = self._past.take(self._slots[self._newest], axis=1)
        rows[:, 1:] -= rows[:, :1]
        return rows.reshape(len(rows), -1)
