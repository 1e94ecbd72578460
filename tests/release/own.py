"""A user's plant and agent, which a release's frozen files refer to."""

from dpsgym import Eq, Field, Input, Parameter, Plant

c = Field("c", (0, 2))
feed = Input("feed", (0.5, 1.5))
tube = Plant({c: -c.dx - Parameter("k", 0.5) * c}, [Eq(c.at(0), feed)], {"c_out": c.at(1)})


class Proportional:
    def __init__(self, problem, gain=0.5):
        self.problem = problem
        self.gain = gain

    @staticmethod
    def search_space(problem):
        return {"gain": (0.1, 3.0, "log")}

    def reset(self):
        pass

    def act(self, obs):
        reading = self.problem.read(obs)
        return self.problem.action(reading.setpoints + self.gain * reading.errors)
