"""Frames of an episode as it runs."""

from collections import deque
from types import SimpleNamespace
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from dpsgym.arrays import Frame
from dpsgym.envs import plots
from dpsgym.envs.batch import TrueState
from dpsgym.files import Json
from dpsgym.scenarios import Problem

SIZE: Any = {"figsize": (8, 4), "dpi": 80, "layout": "constrained"}
MAX_HISTORY = 2000  # steps; older ones scroll out of the picture


class Viewer:
    """Profiles on the left, and outputs, setpoints and inputs over time on the right."""

    def __init__(self, problem: Problem, mode: str, fps: float) -> None:
        self.problem, self.mode, self.fps = problem, mode, fps
        self._infos: deque[Json] = deque(maxlen=MAX_HISTORY)
        self._figure: Any = None

    def record(self, info: Json, state: TrueState) -> None:
        if info["time"] == 0:
            self._infos.clear()
        self._infos.append({key: np.copy(value) for key, value in info.items()})
        self._state = state
        if self.mode == "human":
            self._draw()
            self._figure.canvas.draw_idle()
            self._figure.canvas.start_event_loop(1 / self.fps)

    def render(self) -> Frame | None:
        if self.mode == "human" or not self._infos:
            return None
        with plots.styled():
            self._draw()
            self._figure.canvas.draw()
        return np.array(self._figure.canvas.buffer_rgba())[..., :3].copy()

    def _open(self) -> None:
        if self.mode == "human":
            from matplotlib import pyplot

            self._figure = pyplot.figure(**SIZE)
            if self._figure.canvas.required_interactive_framework:
                self._figure.show()
        else:
            self._figure = FigureCanvasAgg(Figure(**SIZE)).figure
        self._axes = plots.overview_axes(self._figure, self.problem)

    @plots.styled()
    def _draw(self) -> None:
        if self._figure is None:
            self._open()
        profiles, history = self._axes
        for axis in (*profiles, *history):
            axis.clear()
        columns = {key: np.array([info[key] for info in self._infos]) for key in self._infos[0]}
        plots.draw_profiles(profiles, self.problem, *self._state)
        plots.draw_history(
            history, self.problem, {"output": SimpleNamespace(times=columns["time"], **columns)}
        )
        self._figure.suptitle(f"{self.problem.name}: ISM {columns['ism'][-1]:.3g}")

    def close(self) -> None:
        if self._figure is not None and self.mode == "human":
            from matplotlib import pyplot

            pyplot.close(self._figure)
        self._figure = None

    def __getstate__(self) -> Json:
        return {**vars(self), "_figure": None, "_axes": None}
