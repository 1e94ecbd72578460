"""The calls of a `Controller` that the exported selftest.c replays, with the moves to expect."""

import itertools

import numpy as np
from numpy.typing import ArrayLike

from dpsgym._support.arrays import Array, Signal
from dpsgym.deploy.controller import Controller, Move
from dpsgym.deploy.driving import Call, call_for
from dpsgym.deploy.supervisor import MODES
from dpsgym.envs.loop import closed_loop
from dpsgym.experiments.seeds import seeds

MOST_SAMPLES = 200  # the length of the record, unless an episode is shorter
MANUAL_SAMPLES = 3  # how long the record stays in manual at its start
FROZEN_SAMPLES = 12  # how long the first reading is frozen


class _FaultyCaller:
    """A caller that drives a plant through a controller, records each call, and tries the guards.

    It starts in manual, gives wild inputs at a sixth of the `samples`, and misses the call at a
    fifth. Its first reading is missing at a quarter of them, out of range at a third, and frozen
    from half-way.
    """

    def __init__(self, controller: Controller, samples: int) -> None:
        self.rows: list[list[float]] = []
        self._controller = controller
        self._samples = samples
        self._counter = itertools.count()
        self._frozen_reading = np.nan

    def act(self, obs: Signal) -> Signal:
        """Return the action for the controller's latest move."""
        controller = self._controller
        sample = next(self._counter)
        call = call_for(controller, obs)
        if controller.gauges.names:
            name = controller.gauges.names[0]
            call["readings"][name] = self._with_fault(sample, call["readings"][name])
        if sample == self._samples // 6 > 0:
            call["applied"] = dict.fromkeys(call["applied"], 1e30)
        if sample != max(self._samples // 5, 1):
            time = sample * controller.problem.sample_time
            manual = sample < MANUAL_SAMPLES
            self._move = controller.step(time, **call, manual=manual)
            self.rows.append(_row(time, manual, call, self._move))
        return controller.problem.action(list(self._move.inputs.values()))

    def _with_fault(self, sample: int, reading: float) -> float:
        freezes_at = self._samples // 2
        if sample == freezes_at:
            self._frozen_reading = reading
        if freezes_at <= sample < freezes_at + FROZEN_SAMPLES:
            return self._frozen_reading
        if sample == self._samples // 3:
            return self._controller.gauges.highs[0] + 1
        if sample == self._samples // 4:
            return np.nan
        return reading


def _row(time: float, manual: bool, call: Call, move: Move) -> list[float]:
    """Return a call's arguments and then its outcome, in the order that selftest.c reads them."""
    arguments: list[ArrayLike] = [
        *call["readings"].values(),
        *call["setpoints"].values(),
        *call["preview"].values(),
        *call["forecast"].values(),
        *call["applied"].values(),
        *call["ages"].values(),
    ]
    outcome = [*move.inputs.values(), MODES.index(move.mode), len(move.alarms)]
    return [time, manual, *np.hstack(arguments), *outcome]


def record_calls(controller: Controller) -> Array:
    """Reset the controller, run part of a simulated episode, and return a row for each call."""
    samples = min(controller.problem.steps, MOST_SAMPLES)
    obs, _ = controller.env.reset(seed=seeds("tuning", 1)[0])
    controller.reset()
    caller = _FaultyCaller(controller, samples)
    for _step in itertools.islice(closed_loop(controller.env, caller.act, obs), samples):
        pass
    return np.array(caller.rows, float)
