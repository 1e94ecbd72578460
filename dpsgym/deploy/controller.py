"""Any agent as a controller of a real plant: in its units, in real time, and behind guards."""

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
from dpsgym.deploy.screening import FAULTS, PATIENCE, Screen, gauges_of
from dpsgym.deploy.steady_inputs import SteadyInputs
from dpsgym.envs.env import PlantEnv
from dpsgym.experiments.environments import EnvLike, setup_of
from dpsgym.experiments.seeds import seeds
from dpsgym.tasks.observations import (
    assembled,
    forecast_entries,
    instrument_readings,
    preview_entries,
)
from dpsgym_baselines.nominal.limits import safe_bounds
from dpsgym_baselines.nominal.scales import settling_samples

FORMAT = 1
MODES = MANUAL, AUTOMATIC, FALLBACK = "manual", "automatic", "fallback"
EPISODES = 4  # that the guards' limits are taken from
TRANSFER, AVERAGING, JOURNAL = 0.2, 2.0, 20.0  # settling times
STRAY = 0.02  # half-ranges by which an input may miss its command


class Move(NamedTuple):
    """What a `Controller` commands.

    Attributes:
        inputs: by name, in the plant's units.
        alarms: by reading, "missing", "out of range", "spike" or "frozen"; by input, "not
            following"; for "time", "late"; and for "agent", "failed".
        mode: "manual", "automatic", or "fallback" while a reading is lost.
    """

    inputs: dict[str, float]
    alarms: dict[str, str]
    mode: str


@dataclass
class _State:
    """
    Attributes:
        called, sampled: the time of the last call that took a sample, and the time it stood for.
        faded: samples since the mode changed.
        bias: how far the inputs usually are from the nominal steady ones of the outputs.
        strays: for each input, the samples in a row at which it has missed its command.
        wanted, gap: the agent's last commands, and how far the inputs have been set past them.
    """

    applied: Array
    commands: Array
    bias: Array
    strays: Array
    wanted: Array
    gap: Array
    mode: str = MANUAL
    faded: int = 0
    called: float | None = None
    sampled: float = 0.0
    has_bias: bool = False


def _observations(env: PlantEnv, agent: Agent, seed: int) -> Array:
    rows = [env.reset(seed=seed)[0]]
    is_over = False
    agent.reset()
    while not is_over:
        obs, _, has_run_away, is_over, _ = env.step(agent.act(rows[-1]))
        rows.append(rows[-1] if has_run_away else obs)
        is_over |= has_run_away
    return np.array(rows, float)


class Controller:
    """An agent for a real plant. Call `step` about once a sample.

    Args:
        env: a benchmark, its name, or an environment.
        agent, preset, settings: as for `make_agent`.
        ranges: by reading, the least and the greatest that are believed.
        jumps: by reading, the largest change in a sample that is believed at once.
        keywords: of `gym.make`, which describe the plant's equipment.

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
        self.env = PlantEnv(setup_of(env, keywords))  # of its own, since it runs episodes
        problem = self.problem = self.env.problem
        self.agent = make_agent(agent, self.env, preset, **settings or {})
        self.label = label_of(agent)
        if getattr(self.agent, "knows", None) == TRUE_STATE:
            raise ValueError(f"{self.label} sees the true state, as nothing real does. Use nmpc.")
        with status.waiting_for("finding what the readings usually are", once=False):
            episodes = [_observations(self.env, self.agent, k) for k in seeds("tuning", EPISODES)]
        self.gauges = gauges_of(problem, episodes, ranges, jumps)
        self.steady = SteadyInputs.of(problem)
        self.fallback_bounds = safe_bounds(problem)
        self.transfer_samples = max(settling_samples(problem, TRANSFER), 4)
        self.reset()

    def reset(self, *, from_manual: bool = True) -> None:
        """Forget the past. Unless it takes over `from_manual`, it moves as the agent does."""
        self._screen = Screen.first(self.gauges)
        self._state = _State(*np.zeros((6, len(self.problem.plant.inputs))))
        if not from_manual:
            self._state.mode, self._state.faded = AUTOMATIC, self.transfer_samples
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
        """Take the readings at a `time`, in the plant's unit, and give the next commands.

        Args:
            readings, setpoints, preview, forecast: as for `make_observation`. A reading that is
                left out, or is no number, is missing.
            applied: the inputs as they really are. They are needed at the first call and in manual.
                Otherwise they are taken to follow the commands through the declared actuators.
            manual: whether an operator sets the inputs.
            ages: as for `make_observation`. By default a reading is new whenever it changes.
        """
        problem = self.problem
        state = self._state
        plant = self.problem.plant
        time = checks.number("The time", time)
        targets = named_vector("output", setpoints, plant.output_names)
        ahead = np.append(
            preview_entries(problem, targets, preview), forecast_entries(problem, forecast)
        )
        given = self._readings(readings)
        stated = checks.by_name("age", ages, problem.sensors.ages, '{"c_out": 0.2}')
        stated = {name: checks.number("An age", age, 0) for name, age in stated.items()}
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
        if samples := self._samples(time):
            self._follow(time, inputs)
            faults = self._screen.take(self.gauges, given, state.applied)
            self._alarms |= {
                n: FAULTS[k] for n, k in zip(self.gauges.names, faults, strict=True) if k
            }
            measured = self._screen.values[self.gauges.of_instruments]
            obs = assembled(
                problem.sensors, measured, targets, state.applied, self._ages(stated), ahead
            )
            self._decide(obs, measured, targets, samples, manual)
        commands = dict(zip(plant.input_names, state.commands.tolist(), strict=True))
        return Move(commands, dict(self._alarms), state.mode)

    def _readings(self, readings: object) -> Array:
        given = instrument_readings(self.problem, readings)
        return np.array(
            [v if isinstance(v := given[n], Real) else np.nan for n in self.gauges.names], float
        )

    def _samples(self, time: float) -> int:
        """How many have passed, to the nearest. After a long silence it takes over anew."""
        state = self._state
        sample = self.problem.sample_time
        if state.called is None:
            state.sampled = time
            return 1
        if (samples := math.floor((time - state.sampled) / sample + 0.5)) < 1:
            return 0
        state.sampled += samples * sample
        self._alarms = {"time": "late"} if time - state.called >= 2 * sample else {}
        if samples <= settling_samples(self.problem):
            return samples
        state.mode = MANUAL
        self._screen = Screen.first(self.gauges)
        self._journal.clear()
        return 1

    def _follow(self, time: float, inputs: Array | None) -> None:
        """An input strays if it overshoots, or covers under half the way that it should."""
        state = self._state
        plant = self.problem.plant
        if state.called is None:
            state.applied = state.commands = np.asarray(inputs)
        else:
            elapsed = time - state.called
            valves = self.problem.actuators
            approaches, reaches = np.transpose(
                [(v.approach(elapsed), v.rate * elapsed) for v in valves]
            )
            change = np.clip(approaches * (state.commands - state.applied), -reaches, reaches)
            inputs = state.applied + change if inputs is None else inputs
            gap = inputs - np.clip(
                inputs, *np.sort([state.applied + change / 2, state.commands], 0)
            )
            is_astray = (np.abs(gap) > STRAY * plant.input_spreads) & (state.mode != MANUAL)
            state.strays, state.gap = is_astray * (state.strays + 1), state.gap + is_astray * gap
            state.applied = inputs
        state.called = time
        lasting = np.compress(state.strays >= PATIENCE, plant.input_names).tolist()
        self._alarms |= dict.fromkeys(lasting, "not following")

    def _ages(self, stated: Mapping[str, float]) -> Array:
        gauges = self.gauges
        problem = self.problem
        samples = gauges.delays + np.minimum(self._screen.repeats, gauges.periods - 1)
        usual = problem.sample_time * samples[gauges.of_instruments[problem.aged_instruments]]
        return np.array([*map(stated.get, problem.sensors.ages, usual)])

    def _decide(
        self, obs: Signal, measured: Array, setpoints: Array, samples: int, manual: bool
    ) -> None:
        state = self._state
        sensors = self.problem.sensors
        is_lost = self._screen.is_lost(self.gauges).any()
        outputs = setpoints.copy()
        mode = MANUAL if manual else FALLBACK if is_lost else AUTOMATIC
        if state.mode == MANUAL:
            state.commands = state.applied
        if mode != state.mode or manual:
            state.mode = mode
            state.faded = 0
        if not is_lost:
            outputs[[*sensors.measured_outputs]] = measured[sensors.parts.parameters.stop :]
        if not (is_lost and state.has_bias):
            rate = 1 / settling_samples(self.problem, AVERAGING) if state.has_bias else 1.0
            state.bias = state.bias + rate * (state.applied - self.steady.at(outputs) - state.bias)
            state.has_bias = True
        if is_lost or (manual and not isinstance(self.agent, Tracks)):
            self._journal.clear()
            state.wanted = np.clip(self.steady.at(setpoints) + state.bias, *self.fallback_bounds)
        else:
            for _ in range(samples):
                self._act(obs)
        share = min(state.faded / self.transfer_samples, 1.0)
        state.commands = state.commands + share * (state.wanted - state.commands)
        state.gap, state.faded = (
            state.commands - state.wanted,
            min(state.faded + 1, self.transfer_samples),
        )

    def _act(self, obs: Signal) -> None:
        state = self._state
        agent = self.agent
        plant = self.problem.plant
        if not self._journal:
            agent.reset()
        elif isinstance(agent, Tracks):
            agent.track(state.gap)
        self._journal.append((state.gap, obs))
        failures = getattr(agent, "failures", 0)
        action = np.asarray(agent.act(obs), float)
        is_sound = action.shape == state.gap.shape and np.isfinite(action).all()
        if not is_sound or getattr(agent, "failures", 0) > failures:
            self._alarms["agent"] = "failed"
        commands = (
            plant.bounds.mean(axis=0) + plant.input_spreads * np.clip(action, -1, 1)
            if is_sound
            else state.commands
        )
        state.wanted = commands
        state.gap = np.zeros(len(commands))

    def _identity(self) -> Json:
        env_id, names, sample_time = self.problem.layout
        return {
            "plant": env_id,
            "observation": [*names],
            "sample_time": sample_time,
            "agent": self.label,
        }

    def get_state(self) -> Json:
        """All that it remembers, as plain lists and numbers that `json.dump` can write."""

        def plain(record: _State | Screen) -> Json:
            return {
                k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(record).items()
            }

        journal = [[gap.tolist(), obs.tolist()] for gap, obs in self._journal]
        parts = {"state": plain(self._state), "screen": plain(self._screen), "journal": journal}
        return {"format": FORMAT, **self._identity(), **parts, "alarms": dict(self._alarms)}

    def set_state(self, saved: Json) -> None:
        """Go on from a `get_state`. The agent is told again what it saw in the last 20 settling
        times, which restores it exactly if it has run no longer, and closely otherwise."""
        files.check_format("The controller's state", saved, FORMAT)
        for key, value in self._identity().items():
            if saved.get(key) != value:
                raise ValueError(f"That state is for the {key} {saved.get(key)}, and not {value}.")

        def restored(record: _State | Screen, given: Json) -> Json:
            return {
                k: np.array(given[k], float).reshape(v.shape)
                if isinstance(v, np.ndarray)
                else given[k]
                for k, v in vars(record).items()
            }

        try:
            state = _State(**restored(self._state, saved["state"]))
            screen = Screen(**restored(self._screen, saved["screen"]))
            alarms = dict(saved["alarms"])
            journal = [(np.array(gap), np.array(obs, np.float32)) for gap, obs in saved["journal"]]
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"That state is damaged ({error!r}). Start without it.") from error
        self._journal.clear()
        self._state = dataclasses.replace(state)
        for gap, obs in journal:
            self._state.gap = gap
            self._act(obs)
        state.gap = state.gap + state.wanted - self._state.wanted
        self._state = state
        self._screen = screen
        self._alarms = alarms
