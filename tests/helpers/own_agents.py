"""Users' agents, most of which misbehave."""

import os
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
        Path("pid.new").write_text(str(os.getpid()))
        Path("pid.new").replace("pid")
        time.sleep(600)


class Slow(Still):
    def reset(self):
        time.sleep(0.1)


class Crashes(Still):
    def act(self, obs):
        os._exit(9)


class KilledOnce(Still):
    """Its worker dies the first time that it runs in a folder."""

    def reset(self):
        if not Path("killed").exists():
            Path("killed").touch()
            os._exit(9)


class Remembers(Still):
    """It prints, and its action depends on how many episodes it has seen."""

    def reset(self):
        print("a new episode")
        self.action = self.action + 0.01
