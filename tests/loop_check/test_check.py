"""The loop check gives the verdicts that are known for an integrator on a pure dead time.

The pipe passes its input on after ten samples, and has a settling time of 30. With the integral
gain k for a sample, its loop is stable for a gain g if g k < 2 sin(π / 42), which is 0.149. The
check's dead time of one sample lowers that to 0.136.
"""

import numpy as np
import pytest

from dpsgym.envs.env import PlantEnv
from dpsgym.loop_check.check import LoopCheck, Stage
from dpsgym.loop_check.failures import Symptom
from dpsgym.loop_check.trials import EquipmentError, margin_trials
from tests.helpers.plain_pipe import plain_pipe


class Integrator:
    def __init__(self, problem, gain, leak=0.0):
        self.problem = problem
        self.gain = gain
        self.leak = leak

    def reset(self):
        self.first = None
        self.total = 0.0

    def act(self, obs):
        reading = self.problem.read(obs)
        self.first = reading.inputs if self.first is None else self.first
        self.total = (1 - self.leak) * self.total + self.gain * reading.errors
        return self.problem.action(self.first + self.total)


def problem_with(**keywords):
    return PlantEnv(plain_pipe(), actuators={}, **keywords).problem


@pytest.mark.parametrize(
    ("gain", "reached"),
    [(0.04, 1.0), (0.08, 0.5), (0.098, 0.25), (0.128, 0.0)],
)
def test_a_quicker_integrator_reaches_less_of_the_margins(gain, reached):
    problem = problem_with()
    assert LoopCheck(problem).margins_reached(Integrator(problem, gain)) == reached


@pytest.mark.parametrize(
    ("gain", "leak", "symptom", "where"),
    [
        (0.0, 0.0, Symptom.OFFSET, "dead time"),
        (0.04, 0.01, Symptom.OFFSET, "dead time"),
        (0.018, 0.0, Symptom.OFFSET, "a gain of 0.5"),
        (0.08, 0.0, Symptom.SWING, "a gain of 2"),
    ],
)
def test_a_failure_names_its_symptom_and_its_trial(gain, leak, symptom, where):
    problem = problem_with()
    failure = LoopCheck(problem).failure(Integrator(problem, gain, leak), Stage(1.0, True))
    assert failure.symptom == symptom
    assert where in failure.trial


def test_an_unstable_loop_fails_even_without_margins():
    problem = problem_with(margins=0)
    assert LoopCheck(problem).margins_reached(Integrator(problem, 0.16)).symptom == Symptom.SWING
    assert LoopCheck(problem).margins_reached(Integrator(problem, 0.08)) == 1


def test_the_margins_scale_the_errors():
    trials = margin_trials(problem_with(), 2.0)
    assert {trial.error for trial in trials} == {
        EquipmentError(gain=4),
        EquipmentError(gain=0.25),
        EquipmentError(gain=1.25**2, delay=2),
        EquipmentError(load=0.2),
        EquipmentError(load=-0.2),
    }
    steps = [trial.last_setpoints - trial.first_setpoints for trial in trials]
    np.testing.assert_allclose(np.abs(steps), 2, rtol=1e-6)


def test_an_offset_that_no_actuator_could_remove_is_not_judged():
    problem = PlantEnv(plain_pipe(), actuators={"u": {"gain": 0.15}}).problem
    out_of_reach = {trial.error for trial in margin_trials(problem, 1) if not trial.is_within_reach}
    assert out_of_reach == {EquipmentError(load=0.1), EquipmentError(load=-0.1)}
