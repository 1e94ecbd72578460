"""A way to write a user's agent as a file that imports modules of its own."""

AGENT = """
import numpy as np
{top}

class {name}:
    def __init__(self, problem):
        {inside}
        self.action = np.full(1, config.LEVEL, np.float32)

    def reset(self):
        pass

    def act(self, obs):
        return self.action
"""


def own_agent(folder, level, name="Agent", top="import config", inside="pass"):
    """Write an agent whose constant action is two imports away, and return its reference."""
    folder.mkdir(exist_ok=True)
    (folder / "config.py").write_text(f"from levels.one import LEVEL  # {folder.name}")
    (folder / "levels").mkdir(exist_ok=True)
    (folder / "levels/one.py").write_text(f"LEVEL = {level}")
    (folder / "agent.py").write_text(AGENT.format(name=name, top=top, inside=inside))
    return f"{folder}/agent.py:{name}"
