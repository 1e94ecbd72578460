"""Checking an agent's default tuning on the declared plant, and choosing another if it fails.

At each corner the setpoints stop short of what the inputs or the constraints do not allow there.
Each error must come within 1 % of its half-range in eight settling times, and then stay within 0.5
%, with inputs that have stopped or are dying down. With over three uncertain parameters, the
corners are the eight that change the step responses most. An offset in an output that is not
measured, or that is a norm, cannot be removed and is not judged.

If no tuning is prompt enough, each gets thirty settling times, and an error passes that is then
still falling steadily, as it does where the plant's gain all but vanishes. Once 1e11 operations are
spent, a tuning gets only the three trials that are likeliest to fail, and the episodes.

Under prices or zones an MPC need only stay clear of a runaway at the corners, and a feedback law
rehearses following its aim. The distance kept from the constraints is then chosen by the loss.
"""

import functools
import math
import warnings
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, TypeVar

import numpy as np
import threadpoolctl

from dpsgym._support import cache, status
from dpsgym._support.arrays import Array, Signal
from dpsgym._support.digests import digest
from dpsgym.backends.numba.monitor import SolverError
from dpsgym.experiments.seeds import seeds
from dpsgym.model import norm
from dpsgym.tasks import Problem
from dpsgym.tasks.operation import FLOOR_ERROR
from dpsgym_baselines.autotuning.trials import CornerTrial, corner_trials, usual_episodes
from dpsgym_baselines.nominal.scales import output_spreads, settling_samples
from dpsgym_baselines.settings import Given

TOLERANCE = 0.005  # half-ranges, within which the errors must stay for a settling time
# In settling times: by when it should have come within twice that, and by when it must be done.
PROMPT = 8
PATIENCE = 30
CREEP = 0.98  # a settling time; as fast as an error may fall where the gain has all but vanished
EPISODES = 4
BACK_OFFS = tuple(0.01 * 2 ** (k / 2) for k in range(15))  # in a constraint's scale
# About half a minute's work. After that a tuning gets only the trials that are likeliest to fail.
MOST_OPERATIONS = 1e11
FEWEST_TRIALS = 3
T = TypeVar("T")
_CODE = cache.package_source("dpsgym_baselines")


@dataclass(frozen=True)
class Choices:
    """
    Attributes:
        ladder: the rule's own answer, and then detunings of it. The first that passes is taken.
            Each states a setting of the agent's `tuning`, so that it is not rehearsed in turn.
        refinements: other values by setting. Each is kept if it lowers the loss and passes too.
        worthwhile: the fraction of the loss that a refinement must come under.
        slow: tunings that may settle late. One replaces a detuning if it has under half the loss.
    """

    ladder: Sequence[Given]
    refinements: Mapping[str, Sequence[object]] = field(default_factory=dict)
    worthwhile: float = 0.97
    slow: Sequence[Given] = ()


class Performer(Protocol):
    name: str
    operations: float
    failures: int

    def __init__(self, problem: Problem, **settings: object) -> None: ...

    @classmethod
    def choices(cls, problem: Problem) -> Choices: ...

    def reset(self) -> None: ...

    def act(self, obs: Signal) -> Signal: ...


def _is_calming(inputs: Array) -> bool:
    """Inputs may ring or grow at a zero of the plant, while its outputs show nothing."""

    def swings(rows: Array) -> list[float]:
        return [np.ptp(half, axis=0).max() for half in np.array_split(rows, 2)]

    (before, now) = swings(inputs)
    (early, late) = swings(inputs[len(inputs) // 2 :])
    return now <= max(2 * TOLERANCE, 0.97 * before) and late <= max(TOLERANCE / 2, early)


def _is_creeping(errors: Array) -> bool:
    """Whether each error that is left falls at every sample, and has not levelled off."""
    sizes = np.abs(errors)
    is_falling = (np.diff(sizes, axis=0) <= 0).all(axis=0) & (sizes[-1] < CREEP * sizes[0])
    return bool((is_falling | (sizes.max(axis=0) <= TOLERANCE)).all())


class _Rehearsal:
    def __init__(self, kind: type[Performer], problem: Problem) -> None:
        self.kind = kind
        self.problem = problem
        self.spent = 0.0
        self.env = usual_episodes(problem)
        self.floor = FLOOR_ERROR**2 * problem.unit_loss * self.env.batch.setup.scenario.duration
        # An offset can be removed only where it is seen.
        outputs = problem.plant.outputs
        measured = problem.sensors.measured_outputs
        has_norm = any(isinstance(output, norm) for output in outputs)
        # Where the best inputs are known, it is their whole steady state that is aimed at.
        self.sees_offsets = len(measured) == len(outputs) and not (has_norm or problem.usual_inputs)
        self.output_spreads = output_spreads(problem)

    @functools.cached_property
    def trials(self) -> list[CornerTrial]:
        return list(corner_trials(self.problem))

    @functools.cached_property
    def of_hold(self) -> float:
        return self.loss(None)

    def loss(
        self, agent: Performer | None, enough: float = math.inf, episodes: int = EPISODES
    ) -> float:
        """The mean over the usual episodes, with its floor. With no agent the inputs are held."""
        total = self.floor
        for seed in seeds("tuning", episodes):
            obs, info = self.env.reset(seed=seed)
            action = self.problem.action(info["inputs"])
            is_over = False
            if agent:
                agent.reset()
            while not is_over:
                try:
                    obs, _, *ends, info = self.env.step(agent.act(obs) if agent else action)
                except SolverError:
                    return math.inf
                is_over = any(ends)
            total += info["loss"] / episodes
            self.spent += agent.operations if agent else 0.0
            if total > enough:
                break
        return total

    def flaw_in(self, trial: CornerTrial, agent: Performer, is_patient: bool) -> str | None:
        problem = self.problem
        samples = max(settling_samples(self.problem), 8)
        errors = deque[Array](maxlen=samples)
        inputs = deque[Array](maxlen=2 * samples)
        agent.reset()
        obs, _ = trial.env.reset(seed=0)
        for step in range(1, PATIENCE * samples + 1):
            try:
                obs, _, has_run_away, _, info = trial.env.step(agent.act(obs))
            except SolverError:
                has_run_away = True
            if has_run_away or agent.failures > 2:
                return "runs away" if has_run_away else "fails"
            if problem.is_economic:  # where it need not come to rest, and not at a setpoint
                if step >= 2 * samples:
                    return None
                continue
            errors.append((info["outputs"] - trial.last) / self.output_spreads)
            inputs.append(info["inputs"] / problem.plant.input_spreads)
            if step < 2 * samples or step % (samples // 4):
                continue
            swing = np.ptp(errors, axis=0).max() / 2
            offset = np.abs(errors).max() if self.sees_offsets else swing
            is_settled = offset <= TOLERANCE and _is_calming(np.array(inputs))
            if is_settled:
                return None
            if step >= PROMPT * samples and offset > 2 * TOLERANCE and not is_patient:
                break
        if is_patient and self.sees_offsets and _is_creeping(np.array(errors)):
            return None
        return "keeps an offset" if swing < offset / 4 else "does not settle"

    def flaw(self, agent: Performer, is_patient: bool) -> str | None:
        for k, trial in enumerate(self.trials):
            if self.spent > MOST_OPERATIONS and k >= FEWEST_TRIALS:
                break
            flaw = self.flaw_in(trial, agent, is_patient)
            self.spent += agent.operations
            if flaw:  # the next tuning is the most likely to fail here too
                self.trials.insert(0, self.trials.pop(self.trials.index(trial)))
                return f"{flaw} at {trial}"
        return None

    def refined(self, settings: Given, loss: float, choices: Choices, is_patient: bool) -> Given:
        for slow in choices.slow if settings != choices.ladder[0] else ():
            agent = self.kind(self.problem, **slow)
            if self.loss(agent, loss / 2) < loss / 2 and not self.flaw(agent, is_patient=True):
                return slow
        for name, values in choices.refinements.items():
            for value in values:
                if value == settings.get(name) or self.spent > MOST_OPERATIONS:
                    continue
                agent = self.kind(self.problem, **(tried := {**settings, name: value}))
                found = self.loss(agent, choices.worthwhile * loss)
                if found < choices.worthwhile * loss and not self.flaw(agent, is_patient):
                    settings = tried
                    loss = found
        return settings

    def backed_off(self, settings: Given, name: str, episodes: int = EPISODES) -> float:
        """The value of that setting with the least loss, from the middle of `BACK_OFFS` on."""

        @functools.cache
        def loss(k: int) -> float:
            if not 0 <= k < len(BACK_OFFS):
                return math.inf
            agent = self.kind(self.problem, **{**settings, name: BACK_OFFS[k]})
            return self.loss(agent, episodes=episodes)

        best = len(BACK_OFFS) // 2
        for stride in (2, 1):
            while (found := min(best, best + stride, best - stride, key=loss)) != best:
                best = found
        return round(BACK_OFFS[best], 3)

    def outcome(self) -> Given | str:
        choices = self.kind.choices(self.problem)
        first_flaw = None
        problem = self.problem
        ladder = list(choices.ladder)
        if problem.is_economic and problem.plant.constraints:  # which it will be run against
            margin = self.backed_off(ladder[0], "margin")
            ladder = [{**settings, "margin": margin} for settings in ladder]
            choices = replace(choices, ladder=list(ladder), worthwhile=0.99, slow=())
        for is_patient in (False, True):
            for settings in list(ladder):
                agent = self.kind(self.problem, **settings)
                flaw = self.flaw(agent, is_patient)
                if not flaw and (loss := self.loss(agent, self.of_hold)) <= self.of_hold:
                    return self.refined(settings, loss, choices, is_patient)
                first_flaw = first_flaw or flaw or "does worse than holding the inputs"
                if not flaw or flaw.startswith(("runs", "fails")):  # which no patience mends
                    ladder.remove(settings)
        return (
            f"with its default tuning it {first_flaw}, and no detuning mends that. Give it "
            "settings of your own, or tune it. Smaller spreads or setpoint ranges may help too"
        )


def _remembered(
    kind: type[Performer], problem: Problem, asked: object, work: Callable[[_Rehearsal], T]
) -> T:
    def rehearse() -> T:
        with (
            status.waiting_for(f"rehearsing {kind.name}"),
            warnings.catch_warnings(action="ignore"),
            # On a busy machine, BLAS's threads make small designs over ten times slower.
            threadpoolctl.threadpool_limits(1),
        ):
            return work(_Rehearsal(kind, problem))

    # The name leaves out the values, so that a sweep of them does not fill the disk.
    task = kind.name, problem.plant.structure, problem.scenario, problem.sensors.names
    name = f"rehearsal-{digest(repr((task, problem.is_economic, asked is None)))}.choice"
    facts = replace(problem, name="", steps=0), asked
    return cache.remembered(name, facts, rehearse, _CODE)


@functools.lru_cache(maxsize=256)
def rehearsed(kind: type[Performer], problem: Problem) -> Given | str:
    """Settings with which the agent beats `hold`, and settles at every corner; or why none do."""
    return _remembered(kind, problem, None, _Rehearsal.outcome)


def rehearsed_back_off(kind: type[Performer], problem: Problem, settings: Given) -> float:
    """For a feedback law with these settings. Excesses are rare, and its episodes are quick."""
    work = functools.partial(
        _Rehearsal.backed_off, settings=settings, name="back_off", episodes=6 * EPISODES
    )
    return _remembered(kind, problem, repr(sorted(settings.items())), work)
