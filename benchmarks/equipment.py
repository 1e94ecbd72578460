"""How the MPCs fare with a late analyser and under a constraint, on PFR's validation episodes."""

import dataclasses

import dpsgym
from dpsgym.scoring import statistics
from dpsgym.scoring.environments import setup_of

PFR = dpsgym.find_benchmark("PFR")
EPISODES = {"episodes": 100, "seeds": "validation"}
MANY = EPISODES | {"episodes": 1000}  # the analyser's worth is too small to see in a hundred
LATE = {"CB_out": {"delay": 0.5, "period": 0.3}}  # 5 samples late, and every third


class Ignoring:
    """`nmpc` as if the plant had no analyser, on the same noise as the others."""

    def __init__(self, problem):
        blind = setup_of(dataclasses.replace(PFR, unmeasured=["CB_out"]), {"scenario": "robust"})
        self.inner = dpsgym.make_agent("nmpc", blind.problem)
        self.kept = [problem.sensors.names.index(name) for name in blind.problem.sensors.names]

    def reset(self):
        self.inner.reset()

    def act(self, obs):
        return self.inner.act(obs[self.kept])


def late_analyser():
    (prompt,) = dpsgym.evaluate(PFR, "nmpc", scenario="robust", **MANY)
    late, ignored = dpsgym.evaluate(
        PFR, ["nmpc", Ignoring], scenario="robust", instruments=LATE, **MANY
    )
    low, high = statistics.difference(ignored.column("ism"), late.column("ism"))
    print(f"robust, nmpc: the late analyser's ISM is {late.ism / prompt.ism:.3f} of a prompt one's")
    print(f"  ignoring it is {low / late.ism:.1%} to {high / late.ism:.1%} higher (95 % interval)")


def constraint():
    for agent in ("nmpc", "cbmpc"):
        kept, ignored = (
            dpsgym.evaluate(
                PFR,
                agent,
                scenario="operate",
                constraints={"Tr": [None, 336]},
                preset="default",
                settings=own,
                **EPISODES,
            )[0]
            .column("cost_loss")
            .mean()
            for own in ({}, {"constraint_penalty": 0})
        )
        print(f"operate with Tr ≤ 336, {agent}: {kept / ignored:.3f} of the cost of ignoring it")


if __name__ == "__main__":
    late_analyser()
    constraint()
