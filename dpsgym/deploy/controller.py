"""Any agent as a controller of a real plant: in its units, in real time, and behind guards.

`c/guards.c.jinja` makes the same decisions, so a change here needs the same change there.
"""

import dataclasses
import logging
import zlib
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dpsgym._support import checks, files, status
from dpsgym._support.arrays import Array, Interval, Mask, Signal
from dpsgym._support.files import Json
from dpsgym.agents.building import make_agent
from dpsgym.agents.finding import label_of
from dpsgym.agents.protocol import TRUE_STATE, AgentLike, LeavesOut, Tracks
from dpsgym.analysis.named_values import Named, named_vector
from dpsgym.deploy import rehearsal, saved_state
from dpsgym.deploy.applied_inputs import STRAY, InputFollower, is_believable
from dpsgym.deploy.call_values import coming_entries, number_or_nan, vector_or_nans
from dpsgym.deploy.clock import Clock, Tick
from dpsgym.deploy.gauges import gauges_of
from dpsgym.deploy.oscillation import LONGEST_HALF_SWING, SwingCounter, swing_sizes
from dpsgym.deploy.screening import FAULTS, GOOD, MISSING, PATIENCE, ReadingScreener
from dpsgym.deploy.steady_inputs import ExtendedTargets, SteadyInputs
from dpsgym.envs.env import PlantEnv
from dpsgym.experiments.environments import EnvLike, setup_of
from dpsgym.nominal.limits import safe_bounds
from dpsgym.nominal.scales import settling_samples
from dpsgym.nominal.stability import is_stable
from dpsgym.tasks.observations import assembled, instrument_readings
from dpsgym.tasks.sensors import CLIP
from dpsgym_baselines.feedback.pi import PI
from dpsgym_baselines.feedback.pid import PID

MANUAL = "manual"
AUTOMATIC = "automatic"
FALLBACK = "fallback"
MODES = (MANUAL, AUTOMATIC, FALLBACK)  # in the order of their codes in C

# Who can be in charge of the inputs.
AGENT = "agent"
BACKUP = "pid"
NOBODY = "open loop"

TRANSFER = 0.2  # the settling times over which the commands fade into a new mode
LEAST_TRANSFER_SAMPLES = 4
AVERAGING = 2.0  # the time constant of the inputs' bias, in settling times
JOURNAL = 20.0  # the settling times of observations that a saved state holds


class Move(NamedTuple):
    """What a `Controller` commands.

    Attributes:
        inputs: the commands by name, in the plant's units. They lie within the bounds.
        alarms: what is wrong, by name. A reading, an input or a "setpoint:NAME" can be "missing" or
            "out of range". A reading or an input can be a "spike", a reading "frozen", and an input
            "not following". The "time" can be "late" or "missing", or "went back". The "agent" can
            have "failed", and the "loop" can be "oscillating".
        mode: "manual", "automatic", or "fallback" while the agent cannot work as it should.
    """

    inputs: dict[str, float]
    alarms: dict[str, str]
    mode: str


@dataclass
class _Decisions:
    """What a controller remembers of its commands. The fields' names are keys of the saved state.

    Attributes:
        commands: the last commands.
        wanted: those of whoever is in charge, before any fading.
        gap: how far the inputs have been set past `wanted`. An agent that tracks is told this.
        bias: how far the inputs usually are from the nominal steady inputs for the outputs.
        setpoints: the last good ones.
        handed_over: why the agent has lost its place to `pid` until the next spell in manual, which
            is "failed" or "oscillating", or else an empty string.
        failures: the samples in a row at which the agent has failed.
        faded: the samples since the mode changed, up to the length of a transfer.
        has_bias: whether `bias` has its first value.
    """

    commands: Array
    wanted: Array
    gap: Array
    bias: Array
    setpoints: Array
    mode: str = MANUAL
    in_charge: str = AGENT
    handed_over: str = ""
    failures: int = 0
    faded: int = 0
    has_bias: bool = False


class Controller:
    """An agent for a real plant. Call `step` about once a sample.

    Args:
        env: a benchmark, its name, or an environment.
        agent, preset, settings: as for `make_agent`.
        ranges: the least and the greatest value that are believed, by reading.
        jumps: the largest change in a sample that is believed at once, by reading.
        safe_inputs: where the inputs go if no feedback is left.
        keywords: keywords of `gym.make`, which describe the plant's equipment.

    Attributes:
        agent, problem: the agent, and what it was built for.
        gauges: the readings' `names`, and their limits: `lows`, `highs` and `jumps`.
        needs: whether the agent needs each gauge.
        backup: the `pid` that takes over if the agent cannot go on, or None.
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
        safe_inputs: Named | None = None,
        **keywords: object,
    ) -> None:
        # The controller runs episodes, so it must not share the caller's environment.
        self.env = PlantEnv(setup_of(env, keywords))
        self.problem = problem = self.env.problem
        self.safe_inputs = None if safe_inputs is None else self._checked_inputs(safe_inputs)
        self.agent = make_agent(agent, self.env, preset, **(settings or {}))
        self.label = label_of(agent)
        if getattr(self.agent, "knows", None) == TRUE_STATE:
            raise ValueError(f"{self.label} sees the true state, as nothing real does. Use nmpc.")

        with status.waiting_for("finding what the readings usually are", once=False):
            episodes = rehearsal.usual_episodes(self.env, self.agent)
            roughest = rehearsal.roughest_episode(self.env)
            self.gauges = gauges_of(problem, episodes, roughest, ranges, jumps)
            self.needs = rehearsal.needed_gauges(problem, self.agent, self.gauges, episodes[0])
        is_default_pid = agent == "pid" and not (preset or settings)
        self.backup = None
        if self.needs.any() and not is_default_pid:
            self.backup = rehearsal.backup_for(self.env, self.gauges)
        by_agent = [episodes, self.backup.episodes] if self.backup else [episodes]
        self.swing_sizes = swing_sizes(problem, by_agent)

        for law in (self.agent, self.backup and self.backup.agent):
            if isinstance(law, PI | PID) and not law.economic_targets:
                law.targets = ExtendedTargets(law.problem)
        self.steady = SteadyInputs.of(problem)
        self.fallback_bounds = safe_bounds(problem)
        self.is_plant_stable = is_stable(problem)
        # Steady inputs do not hold an unstable plant, and nobody chose a setpoint of no weight.
        self.follows_model = self.is_plant_stable and all(problem.weights)
        self.transfer_samples = max(settling_samples(problem, TRANSFER), LEAST_TRANSFER_SAMPLES)
        self.reset()

    def _checked_inputs(self, inputs: Named) -> Array:
        plant = self.problem.plant
        vector = named_vector("input", inputs, plant.input_names)
        for name, value, (low, high) in zip(plant.input_names, vector, plant.bounds.T, strict=True):
            checks.number(f"The safe input {name}", value, low, high)
        return vector

    @property
    def in_charge(self) -> str:
        """What gives the commands, unless an operator does: "agent", "pid" or "open loop"."""
        return self._state.in_charge

    def reset(self, *, from_manual: bool = True) -> None:
        """Forget the past.

        Args:
            from_manual: whether to take over smoothly from the inputs as they are. Otherwise the
                commands are the agent's own from the first call.
        """
        problem = self.problem
        zeros = np.zeros(len(problem.plant.inputs))  # shared, since no field is changed in place
        self._clock = Clock()
        self._screener = ReadingScreener.first(self.gauges)
        self._follower = InputFollower.at_rest(problem, zeros)
        self._swings = SwingCounter.first(len(self.swing_sizes))
        self._state = _Decisions(zeros, zeros, zeros, zeros, np.mean(problem.setpoint_ranges, 1))
        if not from_manual:
            self._state.mode = AUTOMATIC
            self._state.faded = self.transfer_samples
        self._journal = deque[tuple[Array, Signal]](maxlen=settling_samples(problem, JOURNAL))
        self._alarms: dict[str, str] = {}
        self._leave_out(np.zeros(len(self.needs), bool))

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

        A value that is left out, or is no number, is missing. Only the first call is refused for a
        bad value, since there is then no earlier one to go on from.

        Args:
            readings, setpoints, preview, forecast: as for `make_observation`.
            applied: the inputs as they really are, which are the actuators' positions. They are
                needed at the first call and in manual. Otherwise they are taken to follow the
                commands through the declared actuators.
            manual: whether an operator sets the inputs.
            ages: as for `make_observation`. By default a reading is new whenever it changes.
        """
        problem = self.problem
        plant = problem.plant
        state = self._state

        # Everything is checked first, so that a refused call changes nothing.
        if not (isinstance(manual, bool | np.bool_ | int) and manual in (0, 1)):
            raise ValueError(f"manual must be true or false, not {manual!r}.")
        if applied is None and (manual or self._clock.called is None):
            raise ValueError(
                "Give applied, the inputs as they are, at the first call and in manual."
            )
        time = number_or_nan(time)
        inputs = vector_or_nans("input", {} if applied is None else applied, plant.input_names)
        targets = vector_or_nans("output", setpoints, plant.output_names)
        by_name = instrument_readings(problem, readings)
        shown = np.array([number_or_nan(by_name[name]) for name in self.gauges.names])
        stated_ages = vector_or_nans("age", ages or {}, problem.sensors.ages)
        coming_entries(problem, state.setpoints, self._measured(), preview, forecast)
        if self._clock.called is None:
            self._start(time, inputs, targets)

        if manual:
            state.mode = MANUAL
            is_good = is_believable(problem, inputs)
            state.commands = np.where(is_good, np.clip(inputs, *plant.bounds), state.commands)
        tick = self._clock.advance(problem, time)
        if tick.samples:  # A call that comes early only repeats the commands.
            self._begin_sample(tick)
            self._follow_inputs(inputs, tick, manual)
            self._screen_setpoints(targets)
            self._screen_readings(shown)
            measured = self._measured()
            obs = assembled(
                problem.sensors,
                measured,
                state.setpoints,
                self._follower.applied,
                np.where(stated_ages >= 0, stated_ages, self._inferred_ages()),
                coming_entries(problem, state.setpoints, measured, preview, forecast),
            )
            self._decide(obs, measured, tick.samples, manual)
        commands = dict(zip(plant.input_names, state.commands.tolist(), strict=True))
        return Move(commands, dict(self._alarms), state.mode)

    # Screening what a call gives.

    def _start(self, time: float, inputs: Array, setpoints: Array) -> None:
        """Take the inputs of the first call, or refuse it if there is nothing to start from."""
        problem = self.problem
        checks.number("The time of the first call", time)
        if not is_believable(problem, inputs).all():
            raise ValueError(f"At the first call, applied must lie within the bounds: {inputs}.")
        if not self._are_believable(setpoints).all():
            raise ValueError(
                "At the first call, the setpoints must be finite and near their ranges."
            )
        self._state.commands = np.clip(inputs, *problem.plant.bounds)
        self._follower = InputFollower.at_rest(problem, self._state.commands)

    def _begin_sample(self, tick: Tick) -> None:
        """Start a new sample's alarms. After a break in time, take over anew as from manual."""
        self._alarms = {"time": tick.alarm} if tick.alarm else {}
        if tick.is_break:
            self._state.mode = MANUAL
            self._screener = ReadingScreener.first(self.gauges)
            self._journal.clear()

    def _follow_inputs(self, inputs: Array, tick: Tick, manual: bool) -> None:
        state = self._state
        follower = self._follower
        codes, misses = follower.take(
            self.problem, inputs, state.commands, tick, state.mode == MANUAL
        )
        state.gap = state.gap + misses
        names = self.problem.plant.input_names
        for name, code, strays in zip(names, codes.tolist(), follower.strays, strict=True):
            # In automatic, leaving an input out says that it follows its command.
            if code != GOOD and (manual or code != MISSING):
                self._alarms[name] = FAULTS[code]
            elif strays >= PATIENCE:
                self._alarms[name] = "not following"

    def _are_believable(self, setpoints: Array) -> Mask:
        sensors = self.problem.sensors
        part = sensors.parts.setpoints
        return np.abs(setpoints - sensors.centres[part]) <= CLIP * np.array(sensors.scales[part])

    def _screen_setpoints(self, setpoints: Array) -> None:
        is_good = self._are_believable(setpoints)
        self._state.setpoints = np.where(is_good, setpoints, self._state.setpoints)
        for output in np.flatnonzero(~is_good):
            fault = "missing" if np.isnan(setpoints[output]) else "out of range"
            self._alarms[f"setpoint:{self.problem.plant.output_names[output]}"] = fault

    def _screen_readings(self, readings: Array) -> None:
        codes = self._screener.take(self.gauges, readings, self._follower.applied)
        for name, code in zip(self.gauges.names, codes.tolist(), strict=True):
            if code != GOOD:
                self._alarms[name] = FAULTS[code]

    def _measured(self) -> Array:
        """Return a believed value for each instrument. A lost output is put at its setpoint."""
        gauges = self.gauges
        values = self._screener.values.copy()
        setpoints = self._state.setpoints[list(self.problem.sensors.measured_outputs)]
        is_lost = self._screener.is_lost(gauges)[gauges.of_outputs]
        values[gauges.of_outputs[is_lost]] = setpoints[is_lost]
        return values[gauges.of_instruments]

    def _inferred_ages(self) -> Array:
        """Return the ages of the readings, counted from their last changes."""
        gauges = self.gauges
        problem = self.problem
        samples = gauges.delays + np.minimum(self._screener.repeats, gauges.periods - 1)
        aged = gauges.of_instruments[problem.aged_instruments]
        return np.asarray(problem.sample_time * samples[aged], float)

    # Deciding on the commands.

    def _decide(self, obs: Signal, measured: Array, samples: int, manual: bool) -> None:
        """Choose who is in charge, and move the commands toward what that one wants."""
        state = self._state
        sensors = self.problem.sensors
        is_lost = self._screener.is_lost(self.gauges)
        outputs = state.setpoints.copy()  # One that is not measured is taken to be at its setpoint.
        outputs[list(sensors.measured_outputs)] = measured[sensors.parts.parameters.stop :]
        self._watch_loop(outputs, manual)
        self._change_to(*self._who_can_control(is_lost), manual)
        if not (state.has_bias and is_lost[self.gauges.of_outputs].any()):
            self._update_bias(outputs)

        # An agent that tracks the inputs keeps running in manual. Any other starts afresh later.
        can_run = state.in_charge == AGENT and isinstance(self.agent, Tracks)
        if state.in_charge == NOBODY or (manual and not can_run):
            self._journal.clear()
            state.wanted = self._open_loop_inputs()
        else:
            for _ in range(samples):  # The agent also acts once for each sample that was missed.
                self._act(obs)
        if state.in_charge == AGENT:
            state.failures = state.failures + 1 if "agent" in self._alarms else 0
        if state.handed_over:
            self._alarms["agent" if state.handed_over == "failed" else "loop"] = state.handed_over

        # After a change of mode the commands fade in, so that the transfer is bumpless.
        fraction = min(state.faded / self.transfer_samples, 1.0)
        commands = state.commands + fraction * (state.wanted - state.commands)
        state.commands = np.clip(commands, *self.problem.plant.bounds)
        state.gap = state.commands - state.wanted
        state.faded = min(state.faded + 1, self.transfer_samples)

    def _watch_loop(self, outputs: Array, manual: bool) -> None:
        """Hand over to `pid` if the loop oscillates or the agent keeps failing, until manual."""
        state = self._state
        if manual:
            self._swings = SwingCounter.first(len(self.swing_sizes))
            state.handed_over = ""
            return
        measured = list(self.problem.sensors.measured_outputs)
        setpoints = state.setpoints[measured]
        longest = settling_samples(self.problem, LONGEST_HALF_SWING)
        errors = setpoints - outputs[measured]
        oscillates = self._swings.take(errors, setpoints, self.swing_sizes, longest)
        if oscillates:
            self._alarms["loop"] = "oscillating"
        if self.backup and not state.handed_over and (oscillates or state.failures > PATIENCE):
            state.handed_over = "oscillating" if oscillates else "failed"

    def _leave_out(self, is_lost: Mask) -> bool:
        """Tell an agent's filter which gauges are lost, and return whether it can do without."""
        agent = self.agent
        return isinstance(agent, LeavesOut) and agent.leave_out(is_lost[self.gauges.of_instruments])

    def _who_can_control(self, is_lost: Mask) -> tuple[str, str]:
        """Return who is to be in charge, and the mode that this makes."""
        has_feedback = (self.needs & ~is_lost).any()
        can_filter = self._leave_out(is_lost) and has_feedback
        is_agent_whole = can_filter or not (self.needs & is_lost).any()
        is_backup_whole = self.backup is not None and not (self.backup.needs & is_lost).any()
        if is_agent_whole and not (self._state.handed_over and is_backup_whole):
            return AGENT, AUTOMATIC
        if is_backup_whole:
            return BACKUP, FALLBACK
        has_output = not is_lost[self.gauges.of_outputs].all()
        if has_feedback and (has_output or not self.is_plant_stable):
            return AGENT, FALLBACK
        return NOBODY, FALLBACK

    def _change_to(self, in_charge: str, mode: str, manual: bool) -> None:
        state = self._state
        if state.mode == MANUAL:
            state.commands = self._follower.applied
        if in_charge != state.in_charge:
            self._journal.clear()
            state.failures = 0
        if manual or (in_charge, mode) != (state.in_charge, state.mode):
            state.faded = 0
        state.in_charge = in_charge
        state.mode = MANUAL if manual else mode

    def _update_bias(self, outputs: Array) -> None:
        """Average how far the inputs are from the steady inputs. An open loop adds that bias."""
        state = self._state
        rate = 1 / settling_samples(self.problem, AVERAGING) if state.has_bias else 1.0
        present = self._follower.applied - self._positions_for(outputs)
        state.bias = state.bias + rate * (present - state.bias)
        state.has_bias = True

    def _positions_for(self, outputs: Array) -> Array:
        """Return the actuators' steady positions for some outputs, up to the constant `bias`."""
        return self.steady.at(outputs) / [actuator.gain for actuator in self.problem.actuators]

    def _open_loop_inputs(self) -> Array:
        state = self._state
        if self.safe_inputs is not None:
            return self.safe_inputs
        if not self.follows_model:
            return state.commands
        return np.clip(self._positions_for(state.setpoints) + state.bias, *self.fallback_bounds)

    def _act(self, obs: Signal) -> None:
        """Ask whoever is in charge for the `wanted` commands. If that fails, the commands hold."""
        state = self._state
        plant = self.problem.plant
        agent = self.backup.agent if self.backup and state.in_charge == BACKUP else self.agent
        if not self._journal:
            agent.reset()
        elif isinstance(agent, Tracks):
            agent.track(state.gap)
        self._journal.append((state.gap, obs))

        earlier_failures = getattr(agent, "failures", 0)
        try:
            action = np.asarray(agent.act(obs), float)
        except Exception:  # The plant needs its move, whatever an agent has raised.
            logging.getLogger(__name__).exception("%s has failed.", self.label)
            action = np.array(np.nan)
        is_usable = action.shape == state.gap.shape and np.isfinite(action).all()
        if is_usable and getattr(agent, "failures", 0) == earlier_failures:
            state.wanted = plant.bounds.mean(axis=0) + plant.input_spreads * np.clip(action, -1, 1)
        else:
            self._alarms["agent"] = "failed"
            state.wanted = state.commands
        state.gap = np.zeros(len(state.wanted))

    # Saving and restoring.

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
        """Return all that it remembers, in a form that `json.dump` can write."""
        return {
            "format": saved_state.FORMAT,
            **self._identity(),
            "state": saved_state.as_json(self._state, self._follower, self._clock),
            "screen": saved_state.as_json(self._screener),
            "swings": saved_state.as_json(self._swings),
            "journal": saved_state.packed(self._journal),
            "alarms": dict(self._alarms),
        }

    def set_state(self, saved: Json) -> None:
        """Go on from what `get_state` returned.

        The agent is told again what it saw in the last 20 settling times. That restores it exactly
        if it has run no longer than that, and closely otherwise. If the agent has been changed
        since, its commands fade in as they do after manual.
        """
        files.check_format("The controller's state", saved, saved_state.FORMAT)
        for key, value in self._identity().items():
            if saved.get(key) != value:
                raise ValueError(f"That state is for the {key} {saved.get(key)}, and not {value}.")
        problem = self.problem
        restored = saved_state.restored
        swings = SwingCounter.first(len(self.swing_sizes))
        try:
            state = restored(dataclasses.replace(self._state, handed_over=""), saved["state"])
            follower = restored(InputFollower.at_rest(problem, state.commands), saved["state"])
            clock = restored(Clock(), saved["state"])
            screener = restored(ReadingScreener.first(self.gauges), saved["screen"])
            if "swings" in saved:
                swings = restored(swings, saved["swings"])
            alarms = dict(saved["alarms"])
            sizes = len(state.commands), len(problem.sensors.names)
            journal = saved_state.unpacked(saved["journal"], *sizes)
        except (KeyError, TypeError, ValueError, zlib.error) as error:
            raise ValueError(f"That state is damaged ({error!r}). Start without it.") from error

        self._leave_out(screener.is_lost(self.gauges))
        self._replay(journal, state)
        self._state = state
        self._follower = follower
        self._clock = clock
        self._screener = screener
        self._swings = swings
        self._alarms = alarms

    def _replay(self, journal: saved_state.Journal, state: _Decisions) -> None:
        """Tell the agent again what it saw, and mend `state` for whatever it then misses."""
        self._state = replayed = dataclasses.replace(state)  # a copy, since acting changes it
        self._journal.clear()
        for gap, obs in journal:
            replayed.gap = gap
            self._act(obs)
        missed = state.wanted - replayed.wanted
        state.gap = state.gap + missed
        if (np.abs(missed) > STRAY * self.problem.plant.input_spreads).any():
            state.faded = 0  # The agent has changed since, so its commands must fade in.
