"""A PID's gains as an engineer states them: Kp (e + ∫e dt / Ti + Td de/dt)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Integers
from dpsgym.tasks import Problem
from dpsgym_baselines.feedback.pid_rule import Rule


class Gains(NamedTuple):
    """Of a loop, in the plant's units, for the input that it moves most."""

    input: str
    Kp: float
    Ti: float
    Td: float


def _main_inputs(problem: Problem, rule: Rule) -> tuple[Integers, Integers]:
    """Their places among the gains."""
    sizes = (np.abs(rule.gains) + np.abs(rule.integral_gains)) / problem.plant.input_spreads[
        :, None
    ]
    return sizes.argmax(axis=0), np.arange(sizes.shape[1])


def standard_form(problem: Problem, rule: Rule) -> list[Gains]:
    main = _main_inputs(problem, rule)
    sample = problem.sample_time
    gains = rule.gains[main]
    with np.errstate(all="ignore"):
        times = (
            sample * gains / rule.integral_gains[main],
            sample * rule.derivative_gains[main] / gains,
        )
    names = [problem.plant.input_names[k] for k in main[0]]
    return [
        Gains(name, *row)
        for name, row in zip(names, np.transpose([gains, *times]).tolist(), strict=True)
    ]


def _by_loop(name: str, given: object, usual: Array, least: float) -> Array:
    if given is None:
        return usual
    entries = given if checks.is_list(given) else [given] * len(usual)
    if len(entries) != len(usual):
        raise ValueError(f"{name} must be one number, or one for each of the {len(usual)} loops.")
    return np.array([checks.number(name, entry, least) for entry in entries])


def with_standard_form(
    problem: Problem, rule: Rule, gain: object, integral_time: object, derivative_time: object
) -> Rule:
    """Those that are None stay as the rule has them."""
    if gain is None and integral_time is None and derivative_time is None:
        return rule
    usual = np.transpose([loop[1:] for loop in standard_form(problem, rule)])
    gains = rule.gains / usual[0] * _by_loop("gain", gain, usual[0], -np.inf)
    integral = _by_loop("integral_time", integral_time, usual[1], 1e-12) / problem.sample_time
    derivative = _by_loop("derivative_time", derivative_time, usual[2], 0.0) / problem.sample_time
    return replace(
        rule, gains=gains, integral_gains=gains / integral, derivative_gains=gains * derivative
    )
