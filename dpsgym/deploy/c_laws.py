"""Each exportable agent's design, as the constants of its C template."""

from typing import NamedTuple, TypeAlias

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.policy_agent import PolicyAgent
from dpsgym.agents.protocol import Agent
from dpsgym.deploy.policy_memory import PolicyMemory
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.lateness import Timing
from dpsgym_baselines.feedback.pi import PI
from dpsgym_baselines.feedback.pid import PID
from dpsgym_baselines.mpc.dmc import DMC

Constants: TypeAlias = dict[str, object]  # numbers, and arrays of them


class Law(NamedTuple):
    """`memory` gives the length of each array that it keeps."""

    template: str
    constants: Constants
    memory: dict[str, int]


def _convolution(problem: Problem, response: Array, timing: Timing) -> Law:
    """See `free_response` and `Timing.delayed`."""
    parts = problem.sensors.parts
    entries = np.arange(len(problem.sensors.names))
    columns = np.append(entries[parts.inputs], entries[parts.parameters])
    ages = np.full(len(timing.delays), -1)
    ages[timing.aged] = entries[parts.ages][timing.entries]
    constants: Constants = {
        "CHANNELS": len(ages),
        "COLUMNS": len(columns),
        "SAMPLES": len(response[1:]),
        "DEPTH": len(timing.buffer()),
        "column_entries": columns,
        "response": response[1:],
        "age_entries": ages,
        "usual_ages": timing.delays,
    }
    memory = {"future": response[1:, 0].size, "past": timing.buffer().size, "known": len(columns)}
    return Law("", constants, memory)


def _loops(agent: PI | PID) -> Constants:
    """What `LoopMeasurements` does, as matrices on the observation, the setpoints and a table."""
    if agent.economic_targets:
        raise ValueError(
            f"Under prices or zones, {agent.name} only follows the best steady state. Export it "
            "without them, and take its setpoints from steady_state(problem, back_off=...)."
        )
    sensors = agent.problem.sensors
    watched = agent.design.measurements
    shown = np.eye(len(sensors.names))
    loops = len(watched.most_shift)
    aims = [watched.profile_weights @ state.profiles.ravel() for state in agent.targets.states]
    is_direct = bool(len(watched.entries))
    return {
        "LOOPS": loops,
        "error_weights": shown[sensors.parts.errors][watched.entries]
        if is_direct
        else -watched.sensor_weights @ shown[sensors.parts.points],
        "aim_weights": np.eye(sensors.outputs)[watched.outputs]
        if is_direct
        else np.zeros((loops, sensors.outputs)),
        "aim_table": np.zeros((len(aims), loops)) if is_direct else aims,
        "cascade_gains": watched.cascade_gains,
        "most_shifts": watched.most_shift,
        "law_bounds": agent.bounds,
    }


def _pi(agent: PI) -> Law:
    design = agent.design
    (inputs, loops) = agent.design.gains.shape
    constants = _loops(agent) | {
        "LEAD": design.lead,
        "HAS_BIAS": design.has_bias,
        "gains": design.gains,
        "integral_gains": design.integral_gains,
        "windup_bounds": np.broadcast_to(design.windup_bounds.reshape(2, -1), (2, inputs)),
    }
    return Law("pi", constants, {"integral": inputs, "shift": loops})


def _pid(agent: PID) -> Law:
    design = agent.design
    rule = agent.design.rule
    smith = _convolution(agent.problem, rule.step_response, design.timing)
    (inputs, loops) = rule.gains.shape
    constants = (
        _loops(agent)
        | smith.constants
        | {
            "LEAD": rule.lead,
            "LEAD_TIME": float(rule.lead_time),
            "LAG_TIME": float(rule.lag_time),
            "SCHEDULED": len(design.schedule[0]),
            "schedule_setpoints": design.schedule[0],
            "schedule_factors": design.schedule[1],
            "gains": rule.gains,
            "integral_gains": rule.integral_gains,
            "derivative_gains": rule.derivative_gains,
            "derivative_filters": rule.derivative_filters,
            "dead_times": rule.dead_times,
            "disturbance_gains": rule.disturbance_gains,
            "nominal_parameters": design.nominal,
            "windup_bounds": design.bounds,
        }
    )
    memory = {"integral": inputs, "trend": inputs, "steady": inputs}
    memory |= {"shift": loops, "derivative": loops, "errors": loops}
    return Law("pid", constants, memory | smith.memory)


def _dmc(agent: DMC) -> Law:
    """Its programme has a fixed Hessian H and fixed rows A, so C needs only its dual."""
    design = agent.design
    cost = agent.design.qp.cost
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
    horizon = cost.horizon
    limits = cost.limits
    inputs = len(problem.plant.inputs)
    low, high = np.tile(cost.bounds, len(horizon.lengths))
    ranges = high - low
    hessian = (design.slopes @ design.slopes.T + cost.rows.T @ cost.rows) * np.outer(ranges, ranges)
    hessian += 1e-10 * hessian.trace() * np.eye(len(ranges))
    rows = np.vstack([np.eye(len(ranges)), limits.step_rows])
    reach = np.linalg.solve(hessian, rows.T).T
    sizes = np.sqrt((reach * rows).sum(axis=1))  # that give the dual's matrix a unit diagonal

    def room(last: Array) -> Array:
        plan = horizon.held(last)
        return np.hstack([([high, low] - plan.ravel()) / ranges, limits.room(plan, last)]) / sizes

    middle = cost.bounds.mean(axis=0)
    shown = np.eye(1 + problem.sensors.preview)
    factors = limits.command(np.ones(inputs), np.zeros(inputs))
    predictor = _convolution(problem, design.response, design.timing)
    constants = predictor.constants | {
        "STEPS": horizon.steps,
        "ROWS": len(rows),
        "DISTURBANCE_GAIN": float(design.disturbance_gain),
        "reference_weights": np.transpose(
            [np.interp(horizon.point_times, np.arange(0.5, len(shown)), unit) for unit in shown]
        ),
        "free_gains": -(reach * ranges) @ design.slopes * cost.roots.ravel() / sizes[:, None],
        "dual_matrix": reach @ rows.T / np.outer(sizes, sizes) + 1e-10 * np.eye(len(rows)),
        "middle_room": room(middle),
        "room_slopes": np.transpose(
            [room(middle + unit)[0] - room(middle)[0] for unit in np.eye(inputs)]
        ),
        "move_sizes": (sizes * np.resize(ranges, len(sizes)))[:inputs] * factors,
        "law_bounds": agent.bounds,
    }
    memory = {"unexplained": len(problem.plant.outputs), "factor": len(rows) ** 2}
    return Law("dmc", constants, predictor.memory | memory)


def _policy(agent: PolicyAgent) -> Law:
    policy = agent.policy
    plan = PolicyMemory.of(agent.policy)
    about = agent.policy.about
    cells = len(policy.cell[1]) // 2 if policy.cell else 0
    kinds = ["tanh", "relu", "clip"]
    layers = [policy.cell, *policy.layers] if policy.cell else policy.layers
    widths = [len(policy.gain), *(len(bias) for _, bias in policy.layers)]
    constants: Constants = {
        "HISTORY": len(plan.first),
        "FEATURES": len(plan.plus),
        "CELLS": cells,
        "LAYERS": len(policy.layers),
        "WIDEST": max(*widths, 2 * cells),
        "HIDDEN_KIND": kinds.index(about["activation"]),
        "OUTPUT_KIND": kinds.index(about["output"]),
        "LIMIT": float(about.get("limit") or np.inf),
        "INCREMENT": float(about.get("increment") or 0),
        "widths": widths,
        "feature_offsets": policy.offset,
        "feature_gains": policy.gain,
        "weights": np.concatenate([np.column_stack([w.T, b]).ravel() for w, b in layers]),
    }
    constants |= {f"memory_{n}": getattr(plan, n) for n in ("first", "kept", "mixed", "rates")}
    constants |= {"features_plus": plan.plus, "features_minus": plan.minus}
    return Law(
        "policy",
        constants,
        {"z": len(plan.first) + len(agent.problem.sensors.names) + 1, "cell": cells},
    )


def law_of(agent: Agent) -> Law:
    """A subclass may act otherwise than its design says, and so is refused."""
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
    return ValueError(
        f"{name} cannot be exported: only pi, pid, dmc and learned policies can. For an MPC, train "
        "dpc or imitation and export that, or run it in Python as a dpsgym.Controller."
    )
