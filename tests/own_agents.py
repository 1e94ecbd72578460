"""Users' agents, most of which misbehave."""

import os
import signal
import time
from pathlib import Path

import numpy as np


class Still:
    def __init__(self, problem, level=0.0):
        self.action = np.full(len(problem.plant.inputs), level, np.float32)

    def reset(self):
        pass

    def act(self, obs):
        return self.action


class Raises(Still):
    def act(self, obs):
        raise KeyError("<b>lost</b>")


class NotANumber(Still):
    def act(self, obs):
        return self.action * np.nan


class Hangs(Still):
    def act(self, obs):
        time.sleep(600)


class Crashes(Still):
    def act(self, obs):
        os.kill(os.getpid(), signal.SIGKILL)


class KilledOnce(Still):
    """Its worker dies the first time that it runs in a folder."""

    def reset(self):
        if not Path("killed").exists():
            Path("killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)


class Remembers(Still):
    """It prints, and its action depends on how many episodes it has seen."""

    def reset(self):
        print("a new episode")
        self.action = self.action + 0.01
