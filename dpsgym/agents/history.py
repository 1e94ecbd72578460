"""A policy's features: a short history of observations, since point sensors hide most of the state.

The **present** is the observation without its preview and its forecasts, which are its **coming**
entries.
"""

from collections.abc import Callable, Sequence
from typing import NotRequired, TypedDict

import numpy as np

from dpsgym._support.arrays import Integers, Signal
from dpsgym.agents.integrator import Integrator, IntegratorSettings


class Memory(TypedDict):
    """What a policy sees beside the present.

    Attributes:
        lags: how many samples ago each earlier observation is from.
        rates: for each running average, the fraction by which it moves toward an observation.
        previews: how many samples ahead each previewed setpoint is.
        forecasts: the forecasts that the policy sees, by their names in the observation.
        integrator: the integrator that trims the setpoints, if the policy has one.
    """

    lags: Sequence[int]
    rates: NotRequired[Sequence[float]]
    previews: NotRequired[Sequence[int]]
    forecasts: NotRequired[Sequence[str]]
    integrator: NotRequired[IntegratorSettings]


def present_size(names: Sequence[str]) -> int:
    """Return how many entries of an observation come before its preview and its forecasts."""
    return sum(not name.startswith(("preview:", "forecast:")) for name in names)


def coming_entries(memory: Memory, names: Sequence[str]) -> tuple[Integers, Integers]:
    """Return the indices of the coming entries that a policy sees, and of each one's present value.

    Args:
        names: the names of the observation's entries.
    """
    coming = []
    present = []
    for index, name in enumerate(names):
        if name.startswith("setpoint:"):
            output = name.removeprefix("setpoint:")
            for ahead in memory.get("previews", ()):
                coming.append(names.index(f"preview:{output}[{ahead}]"))
                present.append(index)
    for name in memory.get("forecasts", ()):
        # The present value of "forecast:NAME[3]" is the entry "NAME".
        present_name, _, _ = name.removeprefix("forecast:").rpartition("[")
        coming.append(names.index(name))
        present.append(names.index(present_name))
    return np.array(coming, int), np.array(present, int)


class FeatureHistory:
    """The recent observations of several copies of a plant, and the features that they give.

    The features are, in order:

    1. the present;
    2. the present of each lag ago, less the present;
    3. each running average of earlier presents, less the present;
    4. each previewed setpoint and each forecast, less its present value.

    Until an episode is as old as a lag, its first observation stands in. If there is an integrator,
    each observation is trimmed before anything else is done with it.

    Attributes:
        integrator: the law of the trims, or None.
        shape: that of the first three parts, which is (1 + lags + rates, present entries).
        width: the number of features.
    """

    def __init__(self, memory: Memory, names: Sequence[str], copies: int = 1) -> None:
        lags = memory["lags"]
        rates = memory.get("rates", ())
        self._present_size = present_size(names)
        self._rates = np.array(rates, np.float32)[:, None]

        # A copy's first `depth` rows are a circular buffer of presents, and the running averages
        # follow. One array holds both, so that one `take` gathers the features.
        self._depth = max(lags, default=0) + 1
        self._rows = np.zeros((copies, self._depth + len(rates), self._present_size), np.float32)
        self._newest = 0
        # These are the rows to gather, for each row that the newest observation can be in.
        ages = np.array([0, *lags])
        average_rows = self._depth + np.arange(len(rates))
        self._rows_to_read = [
            np.concatenate([(newest - ages) % self._depth, average_rows])
            for newest in range(self._depth)
        ]

        self._coming, self._present_of_coming = coming_entries(memory, names)
        self._coming_changes = np.zeros((copies, len(self._coming)), np.float32)
        self.integrator: Integrator | None = None
        if "integrator" in memory:
            self.integrator = Integrator.of(memory["integrator"], names)
            self._trims = np.zeros((copies, len(self.integrator.errors)), np.float32)

        row_count = len(ages) + len(rates)
        self.shape = row_count, self._present_size
        self.width = row_count * self._present_size + len(self._coming)

    def restart(self, obs: Signal, which: slice | Integers = slice(None)) -> None:
        """Start an episode in the copies `which`. `obs` has the shape (all copies, entries)."""
        self._rows[which] = obs[which, None, : self._present_size]
        self._coming_changes[which] = self._changes_ahead(obs[which])
        if self.integrator:
            self._trims[which] = 0.0

    def push(self, obs: Signal) -> None:
        """Add the next observation, with the shape (copies, entries) or (entries,)."""
        if len(self._rates):
            averages = self._rows[:, self._depth :]
            averages += self._rates * (self._rows[:, self._newest, None] - averages)
        self._newest = (self._newest + 1) % self._depth
        if self.integrator:
            self._trims = self.integrator.advanced(self._trims, obs)
        self.amend(obs)

    def amend(self, obs: Signal) -> None:
        """Replace the newest observation, without moving on in time."""
        if self.integrator:
            obs = obs + self._trims.dot(self.integrator.shifts)
        self._rows[:, self._newest] = obs[..., : self._present_size]
        if len(self._coming):
            self._coming_changes[:] = self._changes_ahead(obs)

    def _changes_ahead(self, obs: Signal) -> Signal:
        """Return each coming entry less its present value."""
        coming = obs.take(self._coming, axis=-1)
        return np.subtract(coming, obs.take(self._present_of_coming, axis=-1))

    def features(self) -> Signal:
        """Return the features, with the shape (copies, width)."""
        rows = self._rows.take(self._rows_to_read[self._newest], axis=1)
        rows[:, 1:] -= rows[:, :1]
        flat = rows.reshape(len(rows), -1)
        if len(self._coming):
            return np.concatenate([flat, self._coming_changes], axis=1)
        return flat


class RecurrentHistory(FeatureHistory):
    """A history whose features end with the state h of a gated cell, which starts episodes at 0.

    After each observation, h becomes h + sigmoid(z) (tanh(c) - h).

    Args:
        cell: takes the features, which end with h as it was, to the gates z and the candidates c
            side by side.
        state_size: the number of entries of h.
    """

    def __init__(
        self,
        memory: Memory,
        names: Sequence[str],
        copies: int,
        cell: Callable[[Signal], Signal],
        state_size: int,
    ) -> None:
        super().__init__(memory, names, copies)
        self._cell = cell
        self._state = np.zeros((copies, state_size), np.float32)
        self.width += state_size

    def _advance(self, which: slice | Integers) -> None:
        cell_output = self._cell(self.features()[which])
        state_size = self._state.shape[1]
        gates = cell_output[:, :state_size]
        candidates = cell_output[:, state_size:]
        fractions = 0.5 + 0.5 * np.tanh(0.5 * gates)  # the sigmoid, in a form that cannot overflow
        self._state[which] += fractions * (np.tanh(candidates) - self._state[which])

    def restart(self, obs: Signal, which: slice | Integers = slice(None)) -> None:
        super().restart(obs, which)
        self._state[which] = 0.0
        self._advance(which)

    def push(self, obs: Signal) -> None:
        super().push(obs)
        self._advance(slice(None))

    def features(self) -> Signal:
        return np.concatenate([super().features(), self._state], axis=1)
