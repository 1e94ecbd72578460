"""Measuring a solver's error against a grid that is twice as fine, for `dpsgym check`."""

import math
from dataclasses import replace

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym._support.files import Json
from dpsgym.backends.numba.monitor import SolverError
from dpsgym.backends.numba.schemes import simulator_of
from dpsgym.discretise.accuracy import Discrepancy, Refinement, Trial, error_between, trial_for
from dpsgym.discretise.flows import carries_jumps, has_inlet_inputs
from dpsgym.envs.env import PlantEnv
from dpsgym.model.resolution import MAX_ACROSS

STEP_SIZE = 0.6  # the largest random action, as a fraction of an input's half-range
STEPS_PER_SETTLING_TIME = 4
STABLE_STEPS = 8
UNSTABLE_STEPS = 2  # An unstable plant gets only a short run, since it magnifies any error.


def grid_error(env: PlantEnv, keywords: Json, is_stable: bool) -> Json:
    """Return the RMS and the peak error, and whether they are within their limits.

    A plant with a periodic domain, or whose resolution was searched for, gets the search's own
    trial. Any other plant gets random steps of its inputs. If those fail on a plant that carries
    jumps, the trial decides, since it leaves out the samples that lie on a jump.

    Args:
        keywords: those that `env` was made with.
    """
    plant = env.problem.plant
    if plant.found or plant.periodic:
        error = _error_in_trial(env)
    else:
        error = _error_under_steps(env, keywords, STABLE_STEPS if is_stable else UNSTABLE_STEPS)
        if error.size > 1 and is_stable and carries_jumps(plant) and has_inlet_inputs(plant):
            error = _error_in_trial(env)
    if plant.sections:
        error = max(error, _error_across(env), key=lambda one: one.size)
    return {**error._asdict(), "within_limits": error.size <= 1}


def _error_in_trial(env: PlantEnv) -> Discrepancy:
    plant = env.problem.plant
    sample_time = env.problem.sample_time
    trial = trial_for(plant, sample_time, simulator_of) or Trial(sample_time)
    return Refinement(plant, trial, simulator_of, env.batch.solver.refine).error()


def _error_across(env: PlantEnv) -> Discrepancy:
    """Compare the plant with itself at half as many points across again, in the search's trial."""
    plant = env.problem.plant
    sample_time = env.problem.sample_time
    points = min(math.ceil(1.5 * plant.points_across), MAX_ACROSS)
    finer = plant.with_found(replace(plant.found or plant.resolution, across=points))
    trial = trial_for(plant, sample_time, simulator_of) or Trial(sample_time)
    return Refinement(plant, trial, simulator_of, finer_across=finer).error()


def _error_under_steps(env: PlantEnv, keywords: Json, step_count: int) -> Discrepancy:
    """Compare the outputs on the two grids, relative to how far they move on the finer one."""
    problem = env.problem
    benchmark = env.batch.setup.benchmark
    refine = env.batch.solver.refine
    # The scenario is `track`, since slow actuators would round off the steps.
    shared_keywords: Json = {
        "scenario": "track",
        "parameters": keywords.get("parameters"),
        "sample_time": keywords.get("sample_time"),
    }
    coarse_env = PlantEnv(benchmark, refine=refine, **shared_keywords)
    fine_env = PlantEnv(benchmark, refine=2 * refine, **shared_keywords)

    hold = max(1, round(problem.settling_time / problem.sample_time / STEPS_PER_SETTLING_TIME))
    shape = step_count, len(problem.plant.inputs)
    actions = np.random.default_rng(0).uniform(-STEP_SIZE, STEP_SIZE, shape).repeat(hold, axis=0)
    coarse = _response(coarse_env, actions)
    fine = _response(fine_env, actions)
    samples = min(len(coarse), len(fine))
    return error_between(coarse[:samples], fine[:samples], np.ptp(fine, axis=0))


def _response(env: PlantEnv, actions: Array) -> Array:
    """Return the outputs under the actions, with the shape (samples, outputs).

    The response ends early if the plant runs away, and is all NaN if the solver fails.
    """
    _, info = env.reset(seed=0)
    outputs = [info["outputs"]]
    for action in actions:
        try:
            _, _, terminated, _, info = env.step(action)
        except SolverError:
            return np.full((len(actions) + 1, len(outputs[0])), np.nan)
        if terminated:
            break
        outputs.append(info["outputs"])
    return np.array(outputs)
