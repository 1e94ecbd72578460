"""Each exportable agent's design, as the constants of its C template."""

from typing import NamedTuple, TypeAlias

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.integrator import AT_BOUND, LEAST_REACH, MOST_TRIM, Integrator
from dpsgym.agents.policy_agent import PolicyAgent
from dpsgym.agents.policy_memory import PolicyMemory
from dpsgym.agents.protocol import Agent
from dpsgym.backends.numba.policy import ACTIVATIONS
from dpsgym.nominal.actuators import Pipeline
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.lateness import Timing
from dpsgym_baselines.feedback.override import FAR_GAIN
from dpsgym_baselines.feedback.pi import PI
from dpsgym_baselines.feedback.pid import PID
from dpsgym_baselines.mpc.dmc import DMC

Constants: TypeAlias = dict[str, object]  # numbers and arrays, by their names in C

RIDGE = 1e-10  # added to a matrix's diagonal, relative to its size, so that it can be factorised


class Law(NamedTuple):
    """A control law, in the form that controller.c needs.

    Attributes:
        template: the name of its template in `c/`, without ".c.jinja".
        constants: the values that the template refers to.
        memory: the length of each array that the law keeps between samples.
    """

    template: str
    constants: Constants
    memory: dict[str, int]


def _convolution(problem: Problem, response: Array, timing: Timing) -> Law:
    """Return the step-response predictor that pid and dmc include.

    It does the work of `free_response` and `Timing.delayed`. The `response` has the shape
    (samples + 1, columns, channels), with a column for each input and each measured parameter.
    """
    parts = problem.sensors.parts
    entries = np.arange(len(problem.sensors.names))
    column_entries = np.append(entries[parts.inputs], entries[parts.parameters])
    age_entries = np.full(len(timing.delays), -1)  # for a channel whose age is not observed
    age_entries[timing.aged] = entries[parts.ages][timing.entries]
    later_response = response[1:]
    past = timing.buffer()
    pipeline = Pipeline(problem, problem.actuators)
    constants: Constants = {
        "CHANNELS": len(age_entries),
        "COLUMNS": len(column_entries),
        "SAMPLES": len(later_response),
        "DEPTH": len(past),
        "column_entries": column_entries,
        "response": later_response,
        "age_entries": age_entries,
        "usual_ages": timing.delays,
        "sensor_approaches": timing.approaches,
        "actuator_approaches": pipeline.approaches,
    }
    memory = {
        "future": later_response[:, 0].size,
        "past": past.size,
        "known": len(column_entries),
        "pending": len(pipeline.delays) * (pipeline.longest + 1),
    }
    return Law("convolution", constants, memory)


def _loop_constants(agent: PI | PID) -> Constants:
    """Return what `LoopMeasurements` does, as matrices and a table over the setpoints.

    A loop's error is error_weights @ observation + target_table(setpoints), and its target is
    target_weights @ setpoints + target_table(setpoints).
    """
    if agent.economic_targets:
        raise ValueError(
            f"Under prices or zones, {agent.name} only follows the best steady state. Export it "
            "without them, and take its setpoints from steady_state(problem, back_off=...)."
        )
    sensors = agent.problem.sensors
    measurements = agent.design.measurements
    loops = len(measurements.most_shift)
    entries = np.eye(len(sensors.names))  # each row picks one entry of the observation
    steady_states = agent.targets.states
    if len(measurements.entries):
        # The loops act on the outputs' errors, which the observation has.
        error_weights = entries[sensors.parts.errors][measurements.entries]
        target_weights = np.eye(sensors.outputs)[measurements.outputs]
        target_table = np.zeros((len(steady_states), loops))
    else:
        # The loops hold weighted sums of the point sensors at their steady values.
        error_weights = -measurements.sensor_weights @ entries[sensors.parts.points]
        target_weights = np.zeros((loops, sensors.outputs))
        target_table = np.array(
            [measurements.profile_weights @ state.profiles.ravel() for state in steady_states]
        )
    return {
        "LOOPS": loops,
        "error_weights": error_weights,
        "target_weights": target_weights,
        "target_table": target_table,
        "cascade_gains": measurements.cascade_gains,
        "most_shifts": measurements.most_shift,
        "law_bounds": agent.bounds,
    }


def _pi(agent: PI) -> Law:
    design = agent.design
    inputs, loops = design.gains.shape
    constants = {
        **_loop_constants(agent),
        "LEAD": design.lead,
        "HAS_BIAS": design.has_bias,
        "gains": design.gains,
        "integral_gains": design.integral_gains,
        "windup_bounds": np.broadcast_to(design.windup_bounds.reshape(2, -1), (2, inputs)),
    }
    return Law("pi", constants, {"integral": inputs, "shift": loops, "start": inputs})


def _override_constants(agent: PID) -> Constants:
    """Return the override, with each row's excess as weights on the whole observation."""
    override = agent.design.override
    sensors = agent.problem.sensors
    entries = np.eye(len(sensors.names))
    setpoints = entries[sensors.parts.setpoints][list(sensors.measured_outputs)]
    readings = np.vstack([entries[sensors.parts.points], setpoints - entries[sensors.parts.errors]])
    return {
        "OVERRIDES": len(override.gains),
        "TRACKING_RATE": override.tracking_rate,
        "FAR_GAIN": FAR_GAIN,
        "excess_bands": override.bands,
        "excess_gains": override.proportional_gains,
        "reset_rates": override.reset_rates,
        "excess_weights": override.weights @ readings,
        "excess_offsets": override.offsets,
        "override_gains": override.gains,
    }


def _pid(agent: PID) -> Law:
    design = agent.design
    rule = design.rule
    smith_predictor = _convolution(agent.problem, rule.step_response, design.timing)
    inputs, loops = rule.gains.shape
    schedule_setpoints, schedule_factors = design.schedule
    constants = {
        **_loop_constants(agent),
        **smith_predictor.constants,
        **_override_constants(agent),
        "LEAD": rule.lead,
        "LEAD_TIME": float(rule.lead_time),
        "LAG_TIME": float(rule.lag_time),
        "SCHEDULED": len(schedule_setpoints),
        "schedule_setpoints": schedule_setpoints,
        "schedule_factors": schedule_factors,
        "gains": rule.gains,
        "integral_gains": rule.integral_gains,
        "derivative_gains": rule.derivative_gains,
        "derivative_filters": rule.derivative_filters,
        "dead_times": rule.dead_times,
        "disturbance_gains": rule.disturbance_gains,
        "nominal_parameters": design.nominal,
        "windup_bounds": design.bounds,
    }
    memory = {
        "integral": inputs,
        "start": inputs,
        "followed": len(design.override.gains),
        "trend": inputs,
        "steady": inputs,
        "shift": loops,
        "derivative": loops,
        "errors": loops,
        **smith_predictor.memory,
    }
    return Law("pid", constants, memory)


def _check_exportable(agent: DMC) -> None:
    """Refuse a dmc that uses anything that dmc.c.jinja does not have."""
    problem = agent.problem
    if problem.is_economic or problem.sensors.forecasts:
        raise ValueError(
            "dmc cannot be exported with prices, zones or a forecast. Train dpc or imitation, and "
            "export that."
        )
    if agent.estimator:
        raise ValueError(
            "dmc estimates the profiles here, as it must under constraints or limits, and "
            "that cannot be exported. Export pid, or train dpc or imitation and export that."
        )
    cost = agent.design.qp.cost
    settings = cost.settings
    if (
        cost.compensation
        or settings.input_weight
        or settings.terminal_constraint
        or settings.setpoint_filter < 1
    ):
        raise ValueError(
            "dmc cannot be exported with compensation, input_weight, setpoint_filter or "
            "terminal_constraint. Leave those out."
        )


def _dmc(agent: DMC) -> Law:
    """Return dmc's quadratic programme in its dual form.

    Let d be the plan's change from holding the last inputs, in ranges of the inputs. The programme
    minimises d' H d / 2 + g' d, subject to lower <= A d <= upper. The Hessian H and the rows A are
    fixed, so C needs only A d = -A H⁻¹ g - A H⁻¹ A' m, where m are the multipliers. The gradient g
    is linear in the predicted errors, and the limits are affine in the last inputs.
    """
    _check_exportable(agent)
    design = agent.design
    problem = agent.problem
    cost = design.qp.cost
    horizon = cost.horizon
    limits = cost.limits
    jacobian = design.error_sensitivities
    inputs = len(problem.plant.inputs)

    low, high = np.tile(cost.bounds, len(horizon.lengths))
    ranges = high - low
    hessian = (jacobian @ jacobian.T + cost.rows.T @ cost.rows) * np.outer(ranges, ranges)
    hessian += RIDGE * hessian.trace() * np.eye(len(ranges))
    rows = np.vstack([np.eye(len(ranges)), limits.step_rows])  # the bounds, and the rate limits
    solved_rows = np.linalg.solve(hessian, rows.T).T  # A H⁻¹
    # Each row is divided by its norm in H⁻¹, which gives the dual's matrix a unit diagonal.
    norms = np.sqrt((solved_rows * rows).sum(axis=1))
    free_gains = -(solved_rows * ranges) @ jacobian * cost.roots.ravel() / norms[:, None]
    dual_matrix = solved_rows @ rows.T / np.outer(norms, norms) + RIDGE * np.eye(len(rows))

    def room(last_inputs: Array) -> Array:
        """Return the upper and the lower limits of A d, with the shape (2, rows)."""
        plan = horizon.held(last_inputs)
        to_bounds = ([high, low] - plan.ravel()) / ranges
        return np.hstack([to_bounds, limits.room(plan, last_inputs)]) / norms

    middle = cost.bounds.mean(axis=0)
    middle_room = room(middle)
    # The last inputs shift the upper and the lower limits alike.
    room_jacobian = [room(middle + unit)[0] - middle_room[0] for unit in np.eye(inputs)]

    # The reference at each point of the horizon interpolates the setpoint and its preview.
    setpoints = 1 + problem.sensors.preview
    setpoint_times = np.arange(0.5, setpoints)
    reference_weights = [
        np.interp(horizon.point_times, setpoint_times, unit) for unit in np.eye(setpoints)
    ]

    # The first rows of A d are the first move. These factors turn it into a change of the commands.
    command_factors = limits.command(np.ones(inputs), np.zeros(inputs))
    move_sizes = norms[:inputs] * ranges[:inputs] * command_factors

    predictor = _convolution(problem, design.response, design.timing)
    constants = {
        **predictor.constants,
        "STEPS": horizon.steps,
        "ROWS": len(rows),
        "DISTURBANCE_GAIN": float(design.disturbance_gain),
        "reference_weights": np.transpose(reference_weights),
        "free_gains": free_gains,
        "dual_matrix": dual_matrix,
        "middle_room": middle_room,
        "room_jacobian": np.transpose(room_jacobian),
        "move_sizes": move_sizes,
        "law_bounds": agent.bounds,
    }
    memory = {
        **predictor.memory,
        "unexplained": len(problem.plant.outputs),
        "factor": len(rows) ** 2,
    }
    return Law("dmc", constants, memory)


def _integrator_constants(integrator: Integrator | None) -> Constants:
    if integrator is None:  # It is written as one that has no outputs.
        integrator = Integrator.of({"rate": 0.0, "outputs": []}, [])
    return {
        "TRIMS": len(integrator.errors),
        "TRIM_RATE": float(integrator.rate),
        "LEAST_FREE": integrator.least_free,
        "MOST_TRIM": MOST_TRIM,
        "LEAST_REACH": LEAST_REACH,
        "AT_BOUND": AT_BOUND,
        "trim_errors": integrator.errors,
        "trim_shifts": integrator.shifts,
    }


def _policy(agent: PolicyAgent) -> Law:
    policy = agent.policy
    about = policy.about
    tables = PolicyMemory.of(policy)
    widths = [len(policy.gain), *(len(bias) for _, bias in policy.layers)]
    # C reads any cell first, and for each unit its weights and then its bias.
    layers = [policy.cell, *policy.layers] if policy.cell else policy.layers
    matrices = [np.column_stack([weights.T, bias]) for weights, bias in layers]
    constants: Constants = {
        "HISTORY": len(tables.first),
        "FEATURES": len(tables.plus),
        "CELLS": tables.cell_units,
        "LAYERS": len(policy.layers),
        "WIDEST": max(*widths, 2 * tables.cell_units),
        "HIDDEN_KIND": ACTIVATIONS.index(about["activation"]),
        "OUTPUT_KIND": ACTIVATIONS.index(about["output"]),
        "LIMIT": float(about.get("limit") or np.inf),
        "INCREMENT": float(about.get("increment") or 0),
        "widths": widths,
        "feature_offsets": policy.offset,
        "feature_gains": policy.gain,
        "weights": np.concatenate([matrix.ravel() for matrix in matrices]),
        "memory_first": tables.first,
        "memory_kept": tables.kept,
        "memory_mixed": tables.mixed,
        "memory_rates": tables.rates,
        "features_plus": tables.plus,
        "features_minus": tables.minus,
        **_integrator_constants(policy.history().integrator),
    }
    memory = {
        "z": len(tables.first) + len(agent.problem.sensors.names) + 1,  # see `PolicyMemory`
        "cell": tables.cell_units,
        "trims": tables.trims,
    }
    return Law("policy", constants, memory)


def law_of(agent: Agent) -> Law:
    """Return an agent's law. A subclass is refused, since it may not act as its design says."""
    if type(agent) is PI:
        return _pi(agent)
    if type(agent) is PID:
        return _pid(agent)
    if type(agent) is DMC:
        return _dmc(agent)
    if isinstance(agent, PolicyAgent) and type(agent).act is PolicyAgent.act:
        return _policy(agent)
    raise not_exportable(str(getattr(agent, "name", type(agent).__name__)))


def not_exportable(name: str) -> ValueError:
    """Return the error for an agent that has no law in C."""
    return ValueError(
        f"{name} cannot be exported: only pi, pid, dmc and learned policies can. For an MPC, train "
        "dpc or imitation and export that, or run it in Python as a dpsgym.Controller."
    )
