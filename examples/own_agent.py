"""An agent of your own: dpsgym evaluate CounterFlowPFR --agent examples/own_agent.py:Integrator"""

from typing import ClassVar

import numpy as np


class Integrator:
    """PI in velocity form, which needs only the error and the last action."""

    knows = "sensors"
    search_space: ClassVar = {"gain": (0.1, 10.0, "log"), "integral_gain": (0.01, 1.0, "log")}

    def __init__(self, problem, gain=1.0, integral_gain=0.1):
        self.gain = gain
        self.integral_gain = integral_gain
        self.error = [name.startswith("error:") for name in problem.sensors.names].index(True)

    def reset(self):
        self.last_error = 0.0

    def act(self, obs):
        error = obs[self.error]
        last_action = obs[-1:]
        change = self.gain * (error - self.last_error) + self.integral_gain * error
        self.last_error = error
        return np.clip(last_action + change, -1, 1)
