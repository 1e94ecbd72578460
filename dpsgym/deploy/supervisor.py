"""Choosing who is in charge of a plant's inputs, and handing them over without a bump.

`c/guards.c.jinja` makes the same decisions, so a change here needs the same change there.
"""

import dataclasses
import logging
from collections import deque
from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array, Mask, Signal
from dpsgym.agents.protocol import Agent, LeavesOut, Tracks
from dpsgym.deploy.applied_inputs import STRAY
from dpsgym.deploy.gauges import Gauges
from dpsgym.deploy.oscillation import LONGEST_HALF_SWING, SwingCounter
from dpsgym.deploy.rehearsal import Backup
from dpsgym.deploy.saved_state import Journal, JournalEntry
from dpsgym.deploy.screening import PATIENCE
from dpsgym.deploy.steady_inputs import SteadyInputs
from dpsgym.nominal.limits import safe_bounds
from dpsgym.nominal.scales import settling_samples
from dpsgym.nominal.stability import is_stable
from dpsgym.tasks import Problem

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


@dataclass
class Decisions:
    """What a supervisor remembers of its commands. The fields' names are keys of the saved state.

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


@dataclass(frozen=True)
class ScreenedSample:
    """What is believed of the plant at one sample.

    Attributes:
        obs: the observation for an agent.
        outputs: each output's reading. One that is lost or not measured is at its setpoint.
        applied: the inputs as they really are.
        is_lost: whether each gauge is lost.
    """

    obs: Signal
    outputs: Array
    applied: Array
    is_lost: Mask


@dataclass(eq=False)
class Supervisor:
    """The part of a `Controller` that turns screened values into commands.

    Attributes:
        needs: whether the agent needs each gauge.
        backup: the `pid` that takes over if the agent cannot go on, or None.
        swing_sizes: the least error that counts as a swing, for each measured output.
        safe_inputs: where the inputs go if no feedback is left, if the user has said so.
        journal: what whoever is in charge has been told since it started.
    """

    problem: Problem
    agent: Agent
    label: str
    gauges: Gauges
    needs: Mask
    backup: Backup | None
    swing_sizes: Array
    safe_inputs: Array | None

    def __post_init__(self) -> None:
        problem = self.problem
        self.steady = SteadyInputs.of(problem)
        self.fallback_bounds = safe_bounds(problem)
        self.is_plant_stable = is_stable(problem)
        # Steady inputs do not hold an unstable plant, and nobody chose a setpoint of no weight.
        self.follows_model = self.is_plant_stable and all(problem.weights)
        self.transfer_samples = max(settling_samples(problem, TRANSFER), LEAST_TRANSFER_SAMPLES)

    def reset(self, from_manual: bool) -> None:
        """Forget the past. Unless `from_manual`, the first commands are the agent's own."""
        problem = self.problem
        zeros = np.zeros(len(problem.plant.inputs))  # shared, since no field is changed in place
        self.state = Decisions(zeros, zeros, zeros, zeros, np.mean(problem.setpoint_ranges, 1))
        if not from_manual:
            self.state.mode = AUTOMATIC
            self.state.faded = self.transfer_samples
        self.swings = SwingCounter.first(len(self.swing_sizes))
        self.journal = deque[JournalEntry](maxlen=settling_samples(problem, JOURNAL))
        self._leave_out(np.zeros(len(self.needs), bool))

    def decide(self, sample: ScreenedSample, samples: int, manual: bool) -> dict[str, str]:
        """Move the commands toward what whoever is in charge wants, and return any alarms.

        Args:
            samples: how many have passed since the last decision.
        """
        state = self.state
        alarms = {}
        if self._watch_loop(sample.outputs, manual):
            alarms["loop"] = "oscillating"
        if state.mode == MANUAL:
            state.commands = sample.applied
        self._change_to(*self._who_can_control(sample.is_lost), manual)
        if not (state.has_bias and sample.is_lost[self.gauges.of_outputs].any()):
            self._update_bias(sample)

        # An agent that tracks the inputs keeps running in manual. Any other starts afresh later.
        can_run = state.in_charge == AGENT and isinstance(self.agent, Tracks)
        if state.in_charge == NOBODY or (manual and not can_run):
            self.journal.clear()
            state.wanted = self._open_loop_inputs()
        else:
            for _ in range(samples):  # The agent also acts once for each sample that was missed.
                if not self._act(sample.obs, sample.is_lost):
                    alarms["agent"] = "failed"
        if state.in_charge == AGENT:
            state.failures = state.failures + 1 if "agent" in alarms else 0
        if state.handed_over:
            alarms["agent" if state.handed_over == "failed" else "loop"] = state.handed_over

        # After a change of mode the commands fade in, so that the transfer is bumpless.
        fraction = min(state.faded / self.transfer_samples, 1.0)
        commands = state.commands + fraction * (state.wanted - state.commands)
        state.commands = np.clip(commands, *self.problem.plant.bounds)
        state.gap = state.commands - state.wanted
        state.faded = min(state.faded + 1, self.transfer_samples)
        return alarms

    def _watch_loop(self, outputs: Array, manual: bool) -> bool:
        """Return whether the loop oscillates.

        If it does, or the agent keeps failing, `pid` is in charge until the next spell in manual.
        """
        state = self.state
        if manual:
            self.swings = SwingCounter.first(len(self.swing_sizes))
            state.handed_over = ""
            return False
        measured = list(self.problem.sensors.measured_outputs)
        setpoints = state.setpoints[measured]
        longest = settling_samples(self.problem, LONGEST_HALF_SWING)
        errors = setpoints - outputs[measured]
        oscillates = self.swings.take(errors, setpoints, self.swing_sizes, longest)
        if self.backup and not state.handed_over and (oscillates or state.failures > PATIENCE):
            state.handed_over = "oscillating" if oscillates else "failed"
        return oscillates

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
        if is_agent_whole and not (self.state.handed_over and is_backup_whole):
            return AGENT, AUTOMATIC
        if is_backup_whole:
            return BACKUP, FALLBACK
        has_output = not is_lost[self.gauges.of_outputs].all()
        if has_feedback and (has_output or not self.is_plant_stable):
            return AGENT, FALLBACK
        return NOBODY, FALLBACK

    def _change_to(self, in_charge: str, mode: str, manual: bool) -> None:
        state = self.state
        if in_charge != state.in_charge:
            self.journal.clear()
            state.failures = 0
        if manual or (in_charge, mode) != (state.in_charge, state.mode):
            state.faded = 0
        state.in_charge = in_charge
        state.mode = MANUAL if manual else mode

    def _update_bias(self, sample: ScreenedSample) -> None:
        """Average how far the inputs are from the steady inputs. An open loop adds that bias."""
        state = self.state
        rate = 1 / settling_samples(self.problem, AVERAGING) if state.has_bias else 1.0
        present = sample.applied - self._positions_for(sample.outputs)
        state.bias = state.bias + rate * (present - state.bias)
        state.has_bias = True

    def _positions_for(self, outputs: Array) -> Array:
        """Return the actuators' steady positions for some outputs, up to the constant `bias`."""
        return self.steady.at(outputs) / [actuator.gain for actuator in self.problem.actuators]

    def _open_loop_inputs(self) -> Array:
        state = self.state
        if self.safe_inputs is not None:
            return self.safe_inputs
        if not self.follows_model:
            return state.commands
        return np.clip(self._positions_for(state.setpoints) + state.bias, *self.fallback_bounds)

    def _act(self, obs: Signal, is_lost: Mask) -> bool:
        """Ask whoever is in charge for the `wanted` commands, and return whether that worked.

        If it did not, the commands hold.
        """
        state = self.state
        plant = self.problem.plant
        agent = self.backup.agent if self.backup and state.in_charge == BACKUP else self.agent
        if not self.journal:
            agent.reset()
        elif isinstance(agent, Tracks):
            agent.track(state.gap)
        self.journal.append(JournalEntry(state.gap, obs, is_lost))

        earlier_failures = getattr(agent, "failures", 0)
        try:
            action = np.asarray(agent.act(obs), float)
        except Exception:  # The plant needs its move, whatever an agent has raised.
            logging.getLogger(__name__).exception("%s has failed.", self.label)
            action = np.array(np.nan)
        is_usable = action.shape == state.gap.shape and bool(np.isfinite(action).all())
        has_worked = is_usable and getattr(agent, "failures", 0) == earlier_failures
        if has_worked:
            state.wanted = plant.bounds.mean(axis=0) + plant.input_spreads * np.clip(action, -1, 1)
        else:
            state.wanted = state.commands
        state.gap = np.zeros(len(state.wanted))
        return has_worked

    def restore(self, state: Decisions, swings: SwingCounter, journal: Journal) -> None:
        """Go on from a saved state, after telling the agent again what it saw."""
        self.state = replayed = dataclasses.replace(state)  # a copy, since acting changes it
        self.journal.clear()
        for entry in journal:
            replayed.gap = entry.gap
            self._leave_out(entry.is_lost)
            self._act(entry.obs, entry.is_lost)
        missed = state.wanted - replayed.wanted
        state.gap = state.gap + missed
        if (np.abs(missed) > STRAY * self.problem.plant.input_spreads).any():
            state.faded = 0  # The agent has changed since, so its commands must fade in.
        self.state = state
        self.swings = swings
