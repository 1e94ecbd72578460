"""Any agent as a controller of a real plant: in its units, in real time, and behind guards.

`c/controller.c.jinja` has the same guards, so a change here needs the same change there.
"""

import dataclasses
import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dpsgym._support import checks, files, status
from dpsgym._support.arrays import Array, Interval, Signal
from dpsgym._support.files import Json
from dpsgym.agents.building import make_agent
from dpsgym.agents.finding import label_of
from dpsgym.agents.protocol import TRUE_STATE, Agent, AgentLike, Tracks
from dpsgym.analysis.named_values import Named, named_vector
from dpsgym.deploy.gauges import gauges_of
from dpsgym.deploy.screening import FAULTS, GOOD, PATIENCE, ReadingScreener
from dpsgym.deploy.steady_inputs import SteadyInputs
from dpsgym.envs.env import PlantEnv
from dpsgym.envs.loop import closed_loop
from dpsgym.experiments.environments import EnvLike, setup_of
from dpsgym.experiments.seeds import seeds
from dpsgym.nominal.limits import safe_bounds
from dpsgym.nominal.scales import settling_samples
from dpsgym.tasks.observations import (
    assembled,
    forecast_entries,
    instrument_readings,
    preview_entries,
)

FORMAT = 2  # the version of what `get_state` returns

MANUAL = "manual"
AUTOMATIC = "automatic"
FALLBACK = "fallback"
MODES = (MANUAL, AUTOMATIC, FALLBACK)  # in the order of their codes in C

EPISODES = 4  # the simulated episodes that the gauges' limits are taken from
TRANSFER = 0.2  # the settling times over which the commands fade into a new mode
LEAST_TRANSFER_SAMPLES = 4
AVERAGING = 2.0  # the time constant of the inputs' bias, in settling times
JOURNAL = 20.0  # the settling times of observations that a saved state holds
STRAY = 0.02  # the half-ranges by which an input may miss its command


class Move(NamedTuple):
    """What a `Controller` commands.

    Attributes:
        inputs: the commands by name, in the plant's units.
        alarms: what is wrong, by name. A reading can be "missing", "out of range", "spike" or
            "frozen", and an input "not following". The "time" can be "late", and the "agent" can
            have "failed".
        mode: "manual", "automatic", or "fallback" while a reading is lost.
    """

    inputs: dict[str, float]
    alarms: dict[str, str]
    mode: str


@dataclass
class _GuardState:
    """What a controller remembers of the inputs, the mode and the time.

    Each array has an entry for each input. The fields' names are keys of the saved state.

    Attributes:
        applied: the inputs as they really are, whether they were given or estimated.
        commands: the last commands.
        bias: how far the inputs usually are from the nominal steady inputs for the outputs.
        strays: the samples in a row at which the input has missed its command.
        wanted: the last commands of the agent or the fallback, before any fading.
        gap: how far the inputs have been set past `wanted`. An agent that tracks is told this.
        held_back: the commands that the dead times still hold back, newest first, with the shape
            (longest dead time, inputs).
        arriving: the commands that have passed the dead times and the stiction.
        faded: the samples since the mode changed, up to the length of a transfer.
        called: the time of the last call that took a sample, or None before the first call.
        sampled: the sampling instant that this call stood for.
        has_bias: whether `bias` has its first value.
    """

    applied: Array
    commands: Array
    bias: Array
    strays: Array
    wanted: Array
    gap: Array
    held_back: Array
    arriving: Array
    mode: str = MANUAL
    faded: int = 0
    called: float | None = None
    sampled: float = 0.0
    has_bias: bool = False


def _observations(env: PlantEnv, agent: Agent, seed: int) -> Array:
    """Return the observations of one simulated episode, with the shape (samples, entries)."""
    obs, _ = env.reset(seed=seed)
    agent.reset()
    rows = [obs]
    for step in closed_loop(env, agent.act, obs):
        # The observation after a runaway says nothing of what is usual.
        rows.append(rows[-1] if step.terminated else step.obs)
    return np.array(rows, float)


def _to_json(record: _GuardState | ReadingScreener) -> Json:
    """Return a record's fields, with lists in place of arrays."""
    return {
        name: value.tolist() if isinstance(value, np.ndarray) else value
        for name, value in vars(record).items()
    }


def _from_json(saved: Json, template: _GuardState | ReadingScreener) -> Json:
    """Return the `saved` fields, with an array of the same shape wherever `template` has one."""
    fields = {}
    for name, value in vars(template).items():
        if isinstance(value, np.ndarray):
            fields[name] = np.array(saved[name], float).reshape(value.shape)
        else:
            fields[name] = saved[name]
    return fields


class Controller:
    """An agent for a real plant. Call `step` about once a sample.

    Args:
        env: a benchmark, its name, or an environment.
        agent, preset, settings: as for `make_agent`.
        ranges: the least and the greatest value that are believed, by reading.
        jumps: the largest change in a sample that is believed at once, by reading.
        keywords: keywords of `gym.make`, which describe the plant's equipment.

    Attributes:
        agent, problem: the agent, and what it was built for.
        gauges: the readings' `names`, and their limits: `lows`, `highs` and `jumps`.
    """

    def __init__(
        self,
        env: EnvLike,
        agent: AgentLike,
        *,
        preset: str | None = None,
        settings: Mapping[str, object] | None = None,
        ranges: Mapping[str, Interval] | None = None,
        jumps: Mapping[str, float] | None = None,
        **keywords: object,
    ) -> None:
        # The controller runs episodes, so it must not share the caller's environment.
        self.env = PlantEnv(setup_of(env, keywords))
        self.problem = self.env.problem
        self.agent = make_agent(agent, self.env, preset, **(settings or {}))
        self.label = label_of(agent)
        if getattr(self.agent, "knows", None) == TRUE_STATE:
            raise ValueError(f"{self.label} sees the true state, as nothing real does. Use nmpc.")
        with status.waiting_for("finding what the readings usually are", once=False):
            episodes = [
                _observations(self.env, self.agent, seed) for seed in seeds("tuning", EPISODES)
            ]
        problem = self.problem
        self.gauges = gauges_of(problem, episodes, ranges, jumps)
        self.steady = SteadyInputs.of(problem)
        self.fallback_bounds = safe_bounds(problem)
        self.transfer_samples = max(settling_samples(problem, TRANSFER), LEAST_TRANSFER_SAMPLES)
        self.reset()

    def reset(self, *, from_manual: bool = True) -> None:
        """Forget the past.

        Args:
            from_manual: whether to take over smoothly from the inputs as they are. Otherwise the
                commands are the agent's own from the first call.
        """
        inputs = len(self.problem.plant.inputs)
        self._screener = ReadingScreener.first(self.gauges)
        self._state = _GuardState(
            applied=np.zeros(inputs),
            commands=np.zeros(inputs),
            bias=np.zeros(inputs),
            strays=np.zeros(inputs),
            wanted=np.zeros(inputs),
            gap=np.zeros(inputs),
            held_back=np.zeros((max(one.delay_samples for one in self.problem.actuators), inputs)),
            arriving=np.zeros(inputs),
        )
        if not from_manual:
            self._state.mode = AUTOMATIC
            self._state.faded = self.transfer_samples
        # What the agent has been told since it started: each gap, and the observation after it.
        self._journal = deque[tuple[Array, Signal]](maxlen=settling_samples(self.problem, JOURNAL))
        self._alarms: dict[str, str] = {}

    def step(
        self,
        time: float,
        readings: Mapping[str, object],
        *,
        setpoints: Named,
        applied: Named | None = None,
        manual: bool = False,
        preview: Mapping[str, ArrayLike] | ArrayLike | None = None,
        forecast: Mapping[str, ArrayLike] | None = None,
        ages: Mapping[str, float] | None = None,
    ) -> Move:
        """Take the readings at a `time`, in the plant's unit, and return the next commands.

        Args:
            readings, setpoints, preview, forecast: as for `make_observation`. A reading that is
                left out, or is no number, is missing.
            applied: the inputs as they really are, which are the actuators' positions. They are
                needed at the first call and in manual. Otherwise they are taken to follow the
                commands through the declared actuators.
            manual: whether an operator sets the inputs.
            ages: as for `make_observation`. By default a reading is new whenever it changes.
        """
        problem = self.problem
        state = self._state
        plant = problem.plant

        # Everything is checked first, so that a refused call changes nothing.
        time = checks.number("The time", time)
        targets = named_vector("output", setpoints, plant.output_names)
        coming = np.append(
            preview_entries(problem, targets, preview), forecast_entries(problem, forecast)
        )
        gauge_readings = self._gauge_readings(readings)
        named_ages = checks.by_name("age", ages, problem.sensors.ages, '{"c_out": 0.2}')
        stated_ages = {name: checks.number("An age", age, 0) for name, age in named_ages.items()}
        inputs = None if applied is None else named_vector("input", applied, plant.input_names)
        if inputs is None and (manual or state.called is None):
            raise ValueError(
                "Give applied, the inputs as they are, at the first call and in manual."
            )
        if state.called is not None and time < state.called:
            raise ValueError(
                f"The time went back from {state.called:g}. Use a monotonic clock, or reset."
            )

        if manual and inputs is not None:
            state.mode = MANUAL
            state.commands = inputs
        samples = self._advance_clock(time)
        if samples > 0:  # a call that comes early only repeats the commands
            self._follow_inputs(time, inputs, samples)
            measured = self._screen(gauge_readings)
            all_ages = self._ages(stated_ages)
            obs = assembled(problem.sensors, measured, targets, state.applied, all_ages, coming)
            self._decide(obs, measured, targets, samples, manual)
        commands = dict(zip(plant.input_names, state.commands.tolist(), strict=True))
        return Move(commands, dict(self._alarms), state.mode)

    def _gauge_readings(self, readings: object) -> Array:
        """Return each gauge's reading, with NaN for one that is left out or is no number."""
        by_name = instrument_readings(self.problem, readings)
        values = [by_name[name] for name in self.gauges.names]
        return np.array([value if isinstance(value, Real) else np.nan for value in values], float)

    def _advance_clock(self, time: float) -> int:
        """Return how many samples have passed, to the nearest, and start a new sample's alarms.

        After a silence of over a settling time, the controller takes over anew, as from manual.
        """
        state = self._state
        sample_time = self.problem.sample_time
        if state.called is None:
            state.sampled = time
            return 1
        samples = math.floor((time - state.sampled) / sample_time + 0.5)
        if samples < 1:
            return 0
        state.sampled += samples * sample_time
        self._alarms = {}
        if time - state.called >= 2 * sample_time:
            self._alarms["time"] = "late"
        if samples <= settling_samples(self.problem):
            return samples
        state.mode = MANUAL
        self._screener = ReadingScreener.first(self.gauges)
        self._journal.clear()
        return 1

    def _follow_inputs(self, time: float, inputs: Array | None, samples: int) -> None:
        """Note the inputs as they are, and raise an alarm for any that keeps missing its command.

        Inputs that are not given are taken to follow the commands through the declared actuators.
        """
        state = self._state
        if state.called is None:
            state.applied = np.asarray(inputs)
            state.commands = state.applied
        self._pass_on_commands(samples)
        if state.called is not None:
            expected_change = self._expected_change(time - state.called)
            if inputs is None:
                inputs = state.applied + expected_change
            self._count_strays(inputs, expected_change)
            state.applied = inputs
        state.called = time
        for name, strays in zip(self.problem.plant.input_names, state.strays, strict=True):
            if strays >= PATIENCE:
                self._alarms[name] = "not following"

    def _pass_on_commands(self, samples: int) -> None:
        """Take the last commands through the dead times and the stiction, for some samples."""
        state = self._state
        actuators = self.problem.actuators
        if state.called is None or state.mode == MANUAL:  # An operator's moves are not waited for.
            state.held_back = np.tile(state.commands, (len(state.held_back), 1))
            state.arriving = state.commands
        delays = [actuator.delay_samples for actuator in actuators]
        stictions = [actuator.stiction for actuator in actuators]
        for _ in range(samples):
            queue = np.vstack([state.commands, state.held_back])
            delayed = queue[delays, range(len(delays))]
            slips = np.abs(delayed - state.arriving) >= stictions
            state.arriving = np.where(slips, delayed, state.arriving)
            state.held_back = queue[:-1]

    def _expected_change(self, elapsed: float) -> Array:
        """Return how far the actuators' lags and rate limits let the inputs move in that time."""
        state = self._state
        actuators = self.problem.actuators
        fractions = np.array(
            [-math.expm1(-elapsed / one.decay_time) if one.lag else 1.0 for one in actuators]
        )
        reaches = np.array([actuator.rate * elapsed for actuator in actuators])
        return np.clip(fractions * (state.arriving - state.applied), -reaches, reaches)

    def _count_strays(self, inputs: Array, expected_change: Array) -> None:
        """Count each input that overshot its command, or made under half its expected change."""
        state = self._state
        half_way = state.applied + expected_change / 2
        low, high = np.sort([half_way, state.arriving], axis=0)
        miss = inputs - np.clip(inputs, low, high)
        stictions = [actuator.stiction for actuator in self.problem.actuators]
        tolerance = STRAY * self.problem.plant.input_spreads + stictions
        is_astray = (np.abs(miss) > tolerance) & (state.mode != MANUAL)
        state.strays = np.where(is_astray, state.strays + 1, 0.0)
        state.gap = np.where(is_astray, state.gap + miss, state.gap)

    def _screen(self, readings: Array) -> Array:
        """Raise an alarm for each bad reading, and return a believed value for each instrument."""
        codes = self._screener.take(self.gauges, readings, self._state.applied)
        for name, code in zip(self.gauges.names, codes.tolist(), strict=True):
            if code != GOOD:
                self._alarms[name] = FAULTS[code]
        return self._screener.values[self.gauges.of_instruments]

    def _ages(self, stated: Mapping[str, float]) -> Array:
        """Return the observed ages. An unstated age counts from the reading's last change."""
        gauges = self.gauges
        problem = self.problem
        samples = gauges.delays + np.minimum(self._screener.repeats, gauges.periods - 1)
        inferred = problem.sample_time * samples[gauges.of_instruments[problem.aged_instruments]]
        names = problem.sensors.ages
        return np.array([stated.get(name, age) for name, age in zip(names, inferred, strict=True)])

    def _decide(
        self, obs: Signal, measured: Array, setpoints: Array, samples: int, manual: bool
    ) -> None:
        """Choose the mode, and move the commands toward those of the agent or of the fallback."""
        state = self._state
        is_lost = bool(self._screener.is_lost(self.gauges).any())
        self._choose_mode(manual, is_lost)
        self._update_bias(measured, setpoints, is_lost)

        # An agent that tracks the inputs keeps running in manual. Any other starts afresh later.
        if is_lost or (manual and not isinstance(self.agent, Tracks)):
            self._journal.clear()
            positions = self._positions_for(setpoints) + state.bias
            state.wanted = np.clip(positions, *self.fallback_bounds)
        else:
            for _ in range(samples):  # the agent also acts once for each sample that was missed
                self._act(obs)

        # After a change of mode the commands fade in, so that the transfer is bumpless.
        fraction = min(state.faded / self.transfer_samples, 1.0)
        state.commands = state.commands + fraction * (state.wanted - state.commands)
        state.gap = state.commands - state.wanted
        state.faded = min(state.faded + 1, self.transfer_samples)

    def _choose_mode(self, manual: bool, is_lost: bool) -> None:
        state = self._state
        if manual:
            mode = MANUAL
        elif is_lost:
            mode = FALLBACK
        else:
            mode = AUTOMATIC
        if state.mode == MANUAL:
            state.commands = state.applied
        if mode != state.mode or manual:
            state.mode = mode
            state.faded = 0

    def _update_bias(self, measured: Array, setpoints: Array, is_lost: bool) -> None:
        """Average how far the inputs are from the steady inputs. The fallback adds that bias."""
        state = self._state
        sensors = self.problem.sensors
        if is_lost and state.has_bias:
            return
        outputs = setpoints.copy()  # an output that is not measured is taken to be at its setpoint
        if not is_lost:
            outputs[list(sensors.measured_outputs)] = measured[sensors.parts.parameters.stop :]
        rate = 1 / settling_samples(self.problem, AVERAGING) if state.has_bias else 1.0
        state.bias = state.bias + rate * (state.applied - self._positions_for(outputs) - state.bias)
        state.has_bias = True

    def _positions_for(self, outputs: Array) -> Array:
        """Return the actuators' steady positions for some outputs, up to the constant `bias`."""
        return self.steady.at(outputs) / [actuator.gain for actuator in self.problem.actuators]

    def _act(self, obs: Signal) -> None:
        """Ask the agent for the `wanted` commands. If its action is unusable, the commands hold."""
        state = self._state
        agent = self.agent
        plant = self.problem.plant
        if not self._journal:
            agent.reset()
        elif isinstance(agent, Tracks):
            agent.track(state.gap)
        self._journal.append((state.gap, obs))

        earlier_failures = getattr(agent, "failures", 0)
        action = np.asarray(agent.act(obs), float)
        is_usable = action.shape == state.gap.shape and np.isfinite(action).all()
        if not is_usable or getattr(agent, "failures", 0) > earlier_failures:
            self._alarms["agent"] = "failed"
        if is_usable:
            state.wanted = plant.bounds.mean(axis=0) + plant.input_spreads * np.clip(action, -1, 1)
        else:
            state.wanted = state.commands
        state.gap = np.zeros(len(state.wanted))

    def _identity(self) -> Json:
        """Return what a saved state must share with this controller."""
        env_id, names, sample_time = self.problem.layout
        return {
            "plant": env_id,
            "observation": list(names),
            "sample_time": sample_time,
            "agent": self.label,
        }

    def get_state(self) -> Json:
        """Return all that it remembers, as plain lists and numbers that `json.dump` can write."""
        return {
            "format": FORMAT,
            **self._identity(),
            "state": _to_json(self._state),
            "screen": _to_json(self._screener),
            "journal": [[gap.tolist(), obs.tolist()] for gap, obs in self._journal],
            "alarms": dict(self._alarms),
        }

    def set_state(self, saved: Json) -> None:
        """Go on from what `get_state` returned.

        The agent is told again what it saw in the last 20 settling times. That restores it exactly
        if it has run no longer than that, and closely otherwise. If the agent has been changed
        since, its commands fade in as they do after manual.
        """
        files.check_format("The controller's state", saved, FORMAT)
        for key, value in self._identity().items():
            if saved.get(key) != value:
                raise ValueError(f"That state is for the {key} {saved.get(key)}, and not {value}.")
        try:
            state = _GuardState(**_from_json(self._with_queues(saved), self._state))
            screener = ReadingScreener(**_from_json(saved["screen"], self._screener))
            alarms = dict(saved["alarms"])
            journal = [(np.array(gap), np.array(obs, np.float32)) for gap, obs in saved["journal"]]
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"That state is damaged ({error!r}). Start without it.") from error

        # The journal is replayed on a copy of the state, since acting changes that.
        replayed = dataclasses.replace(state)
        self._state = replayed
        self._journal.clear()
        for gap, obs in journal:
            replayed.gap = gap
            self._act(obs)
        # Whatever the replay missed of the agent's last commands is a gap for the agent to track.
        missed = state.wanted - replayed.wanted
        state.gap = state.gap + missed
        if (np.abs(missed) > STRAY * self.problem.plant.input_spreads).any():
            state.faded = 0  # The agent has changed since, so its commands must fade in.
        self._state = state
        self._screener = screener
        self._alarms = alarms

    def _with_queues(self, saved: Json) -> Json:
        """Return the guards' saved state. In format 1, no command was ever under way."""
        state = dict(saved["state"])
        if saved["format"] == 1:
            state["arriving"] = state["commands"]
            state["held_back"] = [state["commands"]] * len(self._state.held_back)
        return state
