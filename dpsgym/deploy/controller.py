"""Any agent as a controller of a real plant: in its units, in real time, and behind guards.

`c/guards.c.jinja` makes the same decisions, so a change here needs the same change there.
"""

import dataclasses
import zlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dpsgym._support import checks, files, status
from dpsgym._support.arrays import Array, Interval, Mask
from dpsgym._support.files import Json
from dpsgym.agents.building import make_agent
from dpsgym.agents.finding import label_of
from dpsgym.agents.protocol import TRUE_STATE, AgentLike
from dpsgym.analysis.named_values import Named, named_vector
from dpsgym.deploy import rehearsal, saved_state
from dpsgym.deploy.applied_inputs import InputFollower, is_believable
from dpsgym.deploy.call_values import coming_entries, number_or_nan, vector_or_nans
from dpsgym.deploy.clock import Clock, Tick
from dpsgym.deploy.gauges import gauges_of
from dpsgym.deploy.oscillation import SwingCounter, swing_sizes
from dpsgym.deploy.screening import FAULTS, GOOD, MISSING, PATIENCE, ReadingScreener
from dpsgym.deploy.steady_inputs import ExtendedTargets
from dpsgym.deploy.supervisor import MANUAL, ScreenedSample, Supervisor
from dpsgym.envs.env import PlantEnv
from dpsgym.experiments.environments import EnvLike, setup_of
from dpsgym.tasks.observations import assembled, instrument_readings
from dpsgym.tasks.sensors import CLIP
from dpsgym_baselines.feedback.pi import PI
from dpsgym_baselines.feedback.pid import PID


class Move(NamedTuple):
    """What a `Controller` commands.

    Attributes:
        inputs: the commands by name, in the plant's units. They lie within the bounds.
        alarms: what is wrong, by name. A reading, an input or a "setpoint:NAME" can be "missing" or
            "out of range". A reading or an input can be a "spike", a reading "frozen", and an input
            "not following". The "time" can be "late", "missing" or "stopped", or "went back". The
            "agent" can have "failed", and the "loop" can be "oscillating".
        mode: "manual", "automatic", or "fallback" while the agent cannot work as it should.
    """

    inputs: dict[str, float]
    alarms: dict[str, str]
    mode: str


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
        checked_safe_inputs = None if safe_inputs is None else self._checked_inputs(safe_inputs)
        self.agent = make_agent(agent, self.env, preset, **(settings or {}))
        self.label = label_of(agent)
        if getattr(self.agent, "knows", None) == TRUE_STATE:
            raise ValueError(f"{self.label} sees the true state, as nothing real does. Use nmpc.")

        with status.waiting_for("finding what the readings usually are", once=False):
            episodes = rehearsal.usual_episodes(self.env, self.agent)
            self.gauges = gauges_of(problem, episodes, rehearsal.stirred(self.env), ranges, jumps)
            needs = rehearsal.needed_gauges(problem, self.agent, self.gauges, episodes[0])
        is_default_pid = agent == "pid" and not (preset or settings)
        backup = None
        if needs.any() and not is_default_pid:
            backup = rehearsal.backup_for(self.env, self.gauges)
        for law in (self.agent, backup and backup.agent):
            if isinstance(law, PI | PID) and not law.economic_targets:
                law.targets = ExtendedTargets(law.problem)

        by_agent = [episodes, backup.episodes] if backup else [episodes]
        self.supervisor = Supervisor(
            problem=problem,
            agent=self.agent,
            label=self.label,
            gauges=self.gauges,
            needs=needs,
            backup=backup,
            swing_sizes=swing_sizes(problem, by_agent),
            safe_inputs=checked_safe_inputs,
        )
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
        return self.supervisor.state.in_charge

    def reset(self, *, from_manual: bool = True) -> None:
        """Forget the past.

        Args:
            from_manual: whether to take over smoothly from the inputs as they are. Otherwise the
                commands are the agent's own from the first call.
        """
        self._clock = Clock()
        self._screener = ReadingScreener.first(self.gauges)
        self._follower = InputFollower.at_rest(self.problem, np.zeros(len(self.problem.actuators)))
        self._alarms: dict[str, str] = {}
        self.supervisor.reset(from_manual)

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
        state = self.supervisor.state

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
        if preview is not None or forecast is not None:
            coming_entries(problem, state.setpoints, self._measured(), preview, forecast)
        if self._clock.called is None:
            self._start(time, inputs, targets)

        if manual:
            state.mode = MANUAL
            is_good = is_believable(problem, inputs)
            state.commands = np.where(is_good, np.clip(inputs, *plant.bounds), state.commands)
        tick = self._clock.advance(problem, time)
        if tick.samples:
            self._begin_sample(tick)
            self._follow_inputs(inputs, tick, manual)
            self._screen_setpoints(targets)
            self._screen_readings(shown)
            sample = self._screened_sample(stated_ages, preview, forecast)
            self._alarms |= self.supervisor.decide(sample, tick.samples, manual)
        elif tick.alarm:  # A call that comes early only repeats the commands.
            self._alarms["time"] = tick.alarm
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
        self.supervisor.state.commands = np.clip(inputs, *problem.plant.bounds)
        self._follower = InputFollower.at_rest(problem, self.supervisor.state.commands)

    def _begin_sample(self, tick: Tick) -> None:
        """Start a new sample's alarms. After a break in time, take over anew as from manual."""
        self._alarms = {"time": tick.alarm} if tick.alarm else {}
        if tick.is_break:
            self.supervisor.state.mode = MANUAL
            self._screener = ReadingScreener.first(self.gauges)
            self.supervisor.journal.clear()

    def _follow_inputs(self, inputs: Array, tick: Tick, manual: bool) -> None:
        state = self.supervisor.state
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
        self.supervisor.state.setpoints = np.where(
            is_good, setpoints, self.supervisor.state.setpoints
        )
        for output in np.flatnonzero(~is_good):
            fault = "missing" if np.isnan(setpoints[output]) else "out of range"
            self._alarms[f"setpoint:{self.problem.plant.output_names[output]}"] = fault

    def _screen_readings(self, readings: Array) -> None:
        measured = list(self.problem.sensors.measured_outputs)
        setpoints = np.full(len(readings), np.inf)
        setpoints[self.gauges.of_outputs] = self.supervisor.state.setpoints[measured]
        codes = self._screener.take(self.gauges, readings, self._follower.applied, setpoints)
        for name, code in zip(self.gauges.names, codes.tolist(), strict=True):
            if code != GOOD:
                self._alarms[name] = FAULTS[code]

    def _screened_sample(
        self, stated_ages: Array, preview: object, forecast: object
    ) -> ScreenedSample:
        """Return what is believed of the plant, once this call's values have been screened."""
        sensors = self.problem.sensors
        setpoints = self.supervisor.state.setpoints
        applied = self._follower.applied
        measured = self._measured()
        ages = np.where(stated_ages >= 0, stated_ages, self._inferred_ages())
        coming = coming_entries(self.problem, setpoints, measured, preview, forecast)
        obs = assembled(sensors, measured, setpoints, applied, ages, coming)
        outputs = setpoints.copy()
        outputs[list(sensors.measured_outputs)] = measured[sensors.parts.parameters.stop :]
        return ScreenedSample(obs, outputs, applied, self._screener.is_lost(self.gauges))

    def _measured(self) -> Array:
        """Return a believed value for each instrument. A lost output is put at its setpoint."""
        gauges = self.gauges
        values = self._screener.values.copy()
        setpoints = self.supervisor.state.setpoints[list(self.problem.sensors.measured_outputs)]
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
            "state": saved_state.as_json(self.supervisor.state, self._follower, self._clock),
            "screen": saved_state.as_json(self._screener),
            "swings": saved_state.as_json(self.supervisor.swings),
            "journal": saved_state.packed(self.supervisor.journal),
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
        swings = SwingCounter.first(len(self.supervisor.swing_sizes))
        try:
            state = dataclasses.replace(self.supervisor.state, handed_over="")
            state = restored(state, saved["state"])
            follower = restored(InputFollower.at_rest(problem, state.commands), saved["state"])
            clock = restored(Clock(), saved["state"])
            screener = restored(ReadingScreener.first(self.gauges), saved["screen"])
            if "swings" in saved:
                swings = restored(swings, saved["swings"])
            alarms = dict(saved["alarms"])
            sizes = len(state.commands), len(problem.sensors.names), len(self.gauges.names)
            journal = saved_state.unpacked(saved["journal"], *sizes)
        except (KeyError, TypeError, ValueError, zlib.error) as error:
            raise ValueError(f"That state is damaged ({error!r}). Start without it.") from error

        self.supervisor.restore(state, swings, journal)
        self._follower = follower
        self._clock = clock
        self._screener = screener
        self._alarms = alarms
