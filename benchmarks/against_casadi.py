"""A move of nmpc beside one of CasADi with IPOPT, in one run. It needs: pip install casadi

Both control PFR on `track` from the whole state, with the same horizon, moves and intervals.
"""

import casadi
import gymnasium as gym
import numpy as np
import sympy
from measured import keep

import dpsgym
from dpsgym.discretise.grids import Grid, grid_change
from dpsgym.experiments.seeds import seeds
from dpsgym.reports.tables import figure, seconds

INTERVALS = 31
EPISODES = 2
IPOPT = {"ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6}, "print_time": False}


def one_sample(problem):
    """Return a CasADi function for one sample, by upwind differences and classical Runge-Kutta.

    It maps a state and an input to the next state, and to the output halfway and at the end.
    """
    plant = problem.plant
    constants = {p.symbol: p.value for p in problem.plant.parameters}
    symbols = [entry.symbol for entry in plant.fields + plant.inputs]
    sources = [term.source.subs(constants) for term in plant.terms]
    sources = sympy.lambdify(symbols, sources, [{"exp": casadi.exp}])
    crossings = float(plant.terms[0].speed.subs(constants)) * INTERVALS / plant.length
    feeds = [float((c.value / c.weights.left_value).subs(constants)) for c in plant.conditions]
    feeds = casadi.DM([feeds])[:, np.argsort([c.field for c in plant.conditions]).tolist()]
    first = casadi.SX.sym("q", INTERVALS, len(plant.fields))
    u = casadi.SX.sym("u")

    def rates(q):
        upwind = casadi.vertcat(feeds, q[:-1, :])
        return casadi.horzcat(*sources(*casadi.horzsplit(q), u)) - crossings * (q - upwind)

    steps = int(np.ceil(crossings * problem.sample_time / 2))
    q = first
    h = problem.sample_time / 2 / steps
    outputs = []
    for _ in range(2):
        for _ in range(steps):
            k1 = rates(q)
            k2 = rates(q + h / 2 * k1)
            k3 = rates(q + h / 2 * k2)
            q = q + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(q + h * k3))
        outputs.append(q[-1, plant.output_point(0)[0]])
    return casadi.Function("sample", [first, u], [q, *outputs])


class CasadiMPC:
    """Single shooting in half-ranges, from the last plan. `iterations` limits IPOPT's."""

    def __init__(self, problem, like, nodes, iterations):
        self.problem = problem
        sample = one_sample(problem)
        plant = problem.plant
        lengths = like.loop.model.horizon.lengths
        spread = plant.input_spreads[0]
        self.to_grid = grid_change(nodes, Grid(plant.length, INTERVALS))[:, 1:]
        plan = casadi.MX.sym("plan", len(lengths))
        setpoint = casadi.MX.sym("setpoint")
        last_action = casadi.MX.sym("last_action")
        start = casadi.MX.sym("start", INTERVALS, len(plant.fields))
        moves = spread * casadi.diff(casadi.vertcat(last_action, plan))
        cost = like.settings.cost.move_weight * casadi.sumsqr(moves)
        q = start
        for move in np.repeat(range(len(lengths)), lengths).tolist():
            q, middle, end = sample(q, plant.bounds.mean() + spread * plan[move])
            # Simpson's rule, in which a sample's end also serves as the next one's start.
            cost += (2 * (middle - setpoint) ** 2 + (end - setpoint) ** 2) / 3
        parameters = casadi.veccat(start, setpoint, last_action)
        nlp = {"x": plan, "p": parameters, "f": cost / problem.unit_loss}
        options = IPOPT | {"ipopt": IPOPT["ipopt"] | {"max_iter": iterations}}
        self.solver = casadi.nlpsol("mpc", "ipopt", nlp, options)

    def reset(self):
        self.plan = 0.0

    def act(self, obs):
        reading = self.problem.read(obs)
        profiles = reading.points.reshape(len(self.problem.plant.fields), -1) @ self.to_grid
        parameters = [*profiles.ravel(), *reading.setpoints, *self.problem.action(reading.inputs)]
        self.plan = self.solver(x0=self.plan, p=parameters, lbx=-1, ubx=1)["x"]
        return np.float32([float(self.plan[0])])


def rows():
    """Yield the table of each controller's ISM and its median time for a move."""
    env = gym.make("dps/PFR-v0", scenario="track", sensors="full")
    problem = env.unwrapped.problem
    nodes = env.unwrapped.batch.solver.grid
    nmpc = dpsgym.make_agent("nmpc", env, "default", intervals=INTERVALS, horizon=1.2)
    agents = {
        "nmpc": nmpc,
        "CasADi and IPOPT, converged": CasadiMPC(problem, nmpc, nodes, 100),
        "CasADi and IPOPT, three iterations": CasadiMPC(problem, nmpc, nodes, 3),
    }
    yield ["Controller", "ISM", "Time per step", "Over nmpc's"]
    unit = None
    for name, agent in agents.items():
        runs = [dpsgym.run_episode(env, agent, k).metrics for k in seeds("validation", EPISODES)]
        time = float(np.median([run.median_seconds for run in runs]))
        if unit is None:
            unit = time  # nmpc comes first
        yield [name, figure(np.mean([run.ism for run in runs])), seconds(time), figure(time / unit)]


if __name__ == "__main__":
    keep("against_casadi", rows())
