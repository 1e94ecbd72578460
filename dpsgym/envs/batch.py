"""Any number of copies of an episode: what the environment and the vector environment share."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray

from dpsgym.arrays import Array
from dpsgym.envs import episodes
from dpsgym.envs.config import make_config
from dpsgym.envs.episodes import COUNTERS, KEY, PENDING, REPORT_HEAD, BatchState, EpisodeConfig
from dpsgym.scenarios.setup import Setup
from dpsgym.scenarios.starts import from_points
from dpsgym.solvers.native.lanes import pad, padded
from dpsgym.solvers.solver import Solver

MAX_BYTES = 4 * 2**30
NO_STATE = np.empty(0)


class TrueState(NamedTuple):
    """The true fields by name, at the solver's nodes `x`."""

    x: Array
    fields: dict[str, Array]


@functools.cache
def step_function() -> Callable[[EpisodeConfig, BatchState, int, int, int], bool]:
    """The compiled step without numba's dispatch, which would take as long as the solver."""
    kernel: Any = episodes.step_running
    return kernel.compile((EpisodeConfig._numba_type_, BatchState._numba_type_, *[numba.int64] * 3))


class Batch:
    def __init__(self, setup: Setup, count: int = 1, threads: int = 1) -> None:
        self.setup, self.count = setup, count
        plant = self.plant = setup.problem.plant
        self.solver = Solver(plant, setup.problem.sample_time, setup.refine, setup.parameter_sets)
        stepper, outputs = self.solver.stepper, len(plant.outputs)
        works = count if self._operators_differ() else threads
        needed = 8 * (count * stepper.state_size + works * stepper.work_size)
        if needed > MAX_BYTES:
            raise ValueError(
                f"{count:,} copies would take {needed / 2**30:.1f} GiB, over the limit of "
                f"{MAX_BYTES / 2**30:g} GiB. Lower num_envs or refine."
            )
        config = self.config = make_config(setup, self.solver)
        self.outputs = slice(REPORT_HEAD, REPORT_HEAD + outputs)
        self.setpoints = slice(self.outputs.stop, self.outputs.stop + outputs)
        self.inputs = slice(self.setpoints.stop, self.setpoints.stop + len(plant.inputs))
        self.copies = BatchState(
            states=np.zeros((count, stepper.state_size)),
            values=np.zeros((count, len(config.nominal))),
            counters=np.zeros((count, COUNTERS), np.int64),
            next_changes=np.zeros((count, len(config.groups))),
            changes=np.zeros((count, len(config.groups)), np.int64),
            actions=np.zeros((count, len(plant.inputs))),
            observations=np.zeros((count, len(config.gains)), np.float32),
            reports=np.zeros((count, self.inputs.stop)),
            works=np.zeros((works, padded(stepper.work_size))),
            traces=np.zeros((threads, padded(stepper.trace_size + 2))),
        )
        step_function()

    def _operators_differ(self) -> bool:
        """Whether copies can need different exponentials, which are too slow to swap each step."""
        plant, scenario = self.plant, self.setup.scenario
        held = [part for term in plant.terms for part in (term.speed, term.diffusivity)]
        held += [weight for condition in plant.conditions for weight in condition.weights]
        names = {symbol.name for part in held for symbol in part.free_symbols}
        varying = {*plant.input_names, *scenario.mismatch, *scenario.disturbances}
        return not plant.is_transport and bool(names & varying)

    def mark(self, copy: int, generator: np.random.Generator) -> None:
        """Have the next `begin` start a new episode. All its randomness comes from this draw."""
        counters = self.copies.counters
        counters[copy, KEY], counters[copy, PENDING] = generator.bit_generator.random_raw() >> 1, 1

    def begin(self, given: Array = NO_STATE) -> None:
        episodes.begin_pending(self.config, self.copies, 0, self.count, 0, given)

    def given_state(self, options: object) -> Array:
        """The user's own profiles on the solver's grid, with NaN for the fields left out."""
        if options is not None and not isinstance(options, Mapping):
            raise ValueError(f"options must be a dict, not {options!r}.")
        if not options or options.get("state") is None:
            return NO_STATE
        return pad(from_points(self.plant, self.solver.grid, options["state"])).ravel()

    def profiles(self) -> Array:
        """The true state, of shape (copies, fields, nodes)."""
        equations = self.solver.stepper.equations
        states = self.copies.states.reshape(self.count, equations.fields, equations.stride)
        return states[..., : equations.nodes].copy()

    def true_state(self, copy: int | slice) -> TrueState:
        fields = np.moveaxis(self.profiles()[copy], -2, 0)
        return TrueState(
            self.solver.grid.nodes, dict(zip(self.plant.field_names, fields, strict=True))
        )


def bad_action(action: object, shape: tuple[int, ...]) -> ValueError:
    return ValueError(
        f"An action must be finite numbers of shape {shape}, normally in [-1, 1], "
        f"not {action!r}. The episode is as it was."
    )


def as_action(action: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.number]:
    try:
        array = np.asarray(action)
    except (TypeError, ValueError, RuntimeError):
        raise bad_action(action, shape) from None
    if array.shape != shape or array.dtype.kind not in "fiu":
        raise bad_action(action, shape)
    return array
