"""What there is to gain on each `economise` task, with default settings on validation episodes."""

import numpy as np
import scipy.optimize
from measured import keep

import dpsgym
from dpsgym.experiments.environments import environment
from dpsgym.experiments.seeds import seeds
from dpsgym.reports.tables import estimate, figure
from dpsgym.results import statistics

PLANTS = "Bleaching", "HotSpotReactor", "HotWaterPipe", "SolarField"
EPISODES = 24
TUNING_EPISODES = 64


class Constant:
    """An agent that always gives the same action."""

    def __init__(self, problem, action):
        self.action = np.float32(action)

    def reset(self):
        pass

    def act(self, obs):
        return self.action


def best_constant(name):
    """Return the constant action with the least mean loss on tuning episodes."""
    env = environment(name, {"scenario": "economise"})
    problem = env.unwrapped.problem

    def loss(action):
        agent = Constant(problem, action)
        runs = (dpsgym.run_episode(env, agent, seed) for seed in seeds("tuning", TUNING_EPISODES))
        return np.mean([run.metrics.loss for run in runs])

    starts = [problem.action(dpsgym.steady_state(problem, back_off=b).inputs) for b in (0.05, 0.3)]
    first = min(starts, key=loss).astype(float)
    simplex = first + 0.1 * np.eye(len(first) + 1, len(first))
    options = {"initial_simplex": simplex, "xatol": 2e-3, "fatol": np.inf}
    bounds = [(-1, 1)] * len(first)
    optimum = scipy.optimize.minimize(
        loss, first, method="Nelder-Mead", bounds=bounds, options=options
    )
    return optimum.x.tolist()


def row(name):
    """Return the loss of nmpc on the plant, and each alternative's loss over it."""

    def losses(agent, settings=None, **keywords):
        (result,) = dpsgym.evaluate(
            name,
            agent,
            scenario="economise",
            seeds="validation",
            episodes=EPISODES,
            preset="default",
            settings=settings,
            **keywords,
        )
        return result.column("loss")

    nmpc = losses("nmpc")

    def over_nmpc(other):
        ratio = statistics.geometric_ratio([other], [nmpc])
        return estimate(ratio.value, ratio.interval)

    has_forecast = dpsgym.find_benchmark(name).scenarios["economise"].forecast
    return [
        name,
        figure(nmpc.mean()),
        over_nmpc(losses(Constant, {"action": best_constant(name)})),
        over_nmpc(losses("pid")),
        over_nmpc(losses("nmpc", {"constraint_penalty": 0, "horizon": 1.2})),
        over_nmpc(losses("nmpc", forecast={})) if has_forecast else "",
        over_nmpc(losses("oracle")),
    ]


HEADER = [
    "Plant",
    "Loss of nmpc",
    "Best constant input",
    "pid",
    "nmpc, ignoring the constraints",
    "nmpc, with no forecast",
    "oracle",
]

if __name__ == "__main__":
    keep("economise", [HEADER, *map(row, PLANTS)])
