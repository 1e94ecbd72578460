"""A short history of observations, since point sensors do not show the whole state."""

from collections.abc import Callable, Sequence
from typing import NotRequired, TypedDict

import numpy as np

from dpsgym._support.arrays import Integers, Signal


class Memory(TypedDict):
    """What a policy sees beside the present."""

    lags: Sequence[int]
    rates: NotRequired[Sequence[float]]  # of running averages
    previews: NotRequired[Sequence[int]]  # samples ahead
    forecasts: NotRequired[Sequence[str]]  # entries of the observation, by name


def present_size(names: Sequence[str]) -> int:
    """How many entries of an observation come before its preview and its forecasts."""
    return sum(not name.startswith(("preview:", "forecast:")) for name in names)


def coming_entries(memory: Memory, names: Sequence[str]) -> tuple[Integers, Integers]:
    """The entries that a policy sees of the preview and the forecasts, and each one's present."""
    pairs = [
        (f"preview:{name.partition(':')[2]}[{ahead}]", name)
        for name in names
        if name.startswith("setpoint:")
        for ahead in memory.get("previews", ())
    ]
    for name in memory.get("forecasts", ()):
        pairs.append((name, name.removeprefix("forecast:").rpartition("[")[0]))
    coming, present = np.array([[*map(names.index, pair)] for pair in pairs], int).reshape(-1, 2).T
    return coming, present


class FeatureHistory:
    """Features for each of `copies`. The present is the observation without what is to come.

    They are the present, then each lagged present and each running average less the present, and
    then each previewed setpoint and forecast value less the present one. Before an episode is as
    old as a lag, its first observation stands in.
    """

    def __init__(self, memory: Memory, names: Sequence[str], copies: int = 1) -> None:
        lags = memory["lags"]
        rates = memory.get("rates", ())
        size = self._size = present_size(names)
        self._depth = max(lags, default=0) + 1
        self._newest = 0
        self._rows = np.zeros((copies, self._depth + len(rates), size), np.float32)
        self._rates = np.array(rates, np.float32)[:, None]
        # The rows to read, for each row that the newest observation can be in.
        self._slots = [
            np.array([*(newest - np.array([0, *lags])) % self._depth, *range(-len(rates), 0)])
            for newest in range(self._depth)
        ]
        self._coming, self._present = coming_entries(memory, names)
        self._changes = np.zeros((copies, len(self._coming)), np.float32)
        self.shape = len(self._slots[0]), size  # of the features before the previews
        self.width = self.shape[0] * size + len(self._coming)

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
        return np.subtract(obs.take(self._coming, axis=-1), obs.take(self._present, axis=-1))

    def features(self) -> Signal:
        rows = self._rows.take(self._slots[self._newest], axis=1)
        rows[:, 1:] -= rows[:, :1]
        flat = rows.reshape(len(rows), -1)
        return np.concatenate([flat, self._changes], axis=1) if len(self._coming) else flat


class RecurrentHistory(FeatureHistory):
    """Its features end with the state of a gated cell, which starts each episode at 0.

    `cell` takes the features, with the state as it was, to gates z and candidates c side by side.
    The state then moves by the fraction sigmoid(z) toward tanh(c).
    """

    def __init__(
        self,
        memory: Memory,
        names: Sequence[str],
        copies: int,
        cell: Callable[[Signal], Signal],
        size: int,
    ) -> None:
        super().__init__(memory, names, copies)
        self._cell = cell
        self._state = np.zeros((copies, size), np.float32)
        self.width += size

    def _advance(self, which: slice | Integers) -> None:
        both = self._cell(self.features()[which])
        size = self._state.shape[1]
        fractions = 0.5 + 0.5 * np.tanh(0.5 * both[:, :size])
        self._state[which] += fractions * (np.tanh(both[:, size:]) - self._state[which])

    def restart(self, obs: Signal, which: slice | Integers = slice(None)) -> None:
        super().restart(obs, which)
        self._state[which] = 0.0
        self._advance(which)

    def push(self, obs: Signal) -> None:
        super().push(obs)
        self._advance(slice(None))

    def features(self) -> Signal:
        return np.concatenate([super().features(), self._state], axis=1)
