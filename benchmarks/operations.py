"""The counts of operations against measured times: python benchmarks/operations.py"""

import gymnasium as gym
from measured import keep
from timing import best_of, move_seconds

import dpsgym
from dpsgym.reports import tables
from dpsgym_baselines.reproduce.paper_runs import growth, published_run

SIZES = 80, 160  # so large that Python's overhead and partly filled vectors do not count
MOVES = [
    ("CounterFlowPFR", "track", "fd-mpc"),
    ("CounterFlowPFR", "track", "nmpc"),
    ("Slab", "track", "nmpc"),
    ("Slab", "robust", "nmpc"),
    ("Bleaching", "robust", "nmpc"),
    ("RecycleReactor", "operate", "nmpc"),
    ("Canal", "operate", "nmpc"),
]


def operation_growth():
    """Yield the table of how a prediction's counted and timed costs grow with the grid."""
    yield ["Plant", "Counted", "Timed"]
    for plant in ("HeatExchanger", "PFR", "CounterFlowPFR"):
        counts = []
        times = []
        for points in SIZES:
            loop = published_run(plant, "cbmpc", points=points).agent.loop
            plans = loop.solution.plan[None].repeat(200, axis=0)
            counts.append(loop.model.prediction_cost)
            times.append(best_of(lambda loop=loop, plans=plans: loop.model.predict(plans)))
        yield [plant, f"{growth(SIZES, counts):.2f}", f"{growth(SIZES, times):.2f}"]


def operation_rates():
    """Yield the table of each agent's operations for a move, and how fast it does them."""
    yield ["Agent", "Operations per step", "Operations per nanosecond"]
    for plant, scenario, name in MOVES:
        env = gym.make(f"dps/{plant}-v0", scenario=scenario)
        agent = dpsgym.make_agent(name, env)
        seconds = move_seconds(env, agent, 0)
        count = agent.operations / len(seconds)
        rate = agent.operations / seconds.sum() / 1e9
        yield [f"{name} on {plant}, {scenario}", tables.count(count), f"{rate:.1f}"]


if __name__ == "__main__":
    for table in (operation_growth, operation_rates):
        keep(table.__name__, table())
