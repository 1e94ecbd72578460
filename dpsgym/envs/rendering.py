"""Frames of an episode as it runs."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from dpsgym._support.arrays import Frame
from dpsgym._support.files import Json
from dpsgym.backends.numba.episodes.batch import Batch, TrueState
from dpsgym.envs import plots
from dpsgym.envs.recording import History, Recorder
from dpsgym.envs.screen import MAX_HISTORY

SIZE: Any = {"figsize": (8, 4), "dpi": 80, "layout": "constrained"}


class Viewer:
    """Profiles on the left, and outputs, setpoints and inputs over time on the right."""

    def __init__(self, batch: Batch, copy: int, mode: str, fps: float) -> None:
        self.problem = batch.setup.problem
        self.mode = mode
        self.fps = fps
        self.recorder = Recorder(batch, copy, MAX_HISTORY)
        self._figure: Any = None

    def _now(self) -> tuple[History, TrueState]:
        return self.recorder.history(), self.recorder.batch.true_state(self.recorder.copy)

    def record(self) -> None:
        self.recorder.record()
        if self.mode == "human":
            self._draw(*self._now())
            self._figure.canvas.draw_idle()
            self._figure.canvas.start_event_loop(1 / self.fps)

    def render(self) -> Frame | None:
        return self.frame(*self._now()) if self.mode != "human" and len(self.recorder) else None

    def frame(self, history: History, state: TrueState) -> Frame:
        with plots.styled():
            self._draw(history, state)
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
    def _draw(self, history: History, state: TrueState) -> None:
        if self._figure is None:
            self._open()
        left, right = self._axes
        for axis in (*left, *right):
            axis.clear()
        plots.draw_profiles(left, self.problem, *state)
        plots.draw_history(right, self.problem, {"output": history})
        self._figure.suptitle(f"{self.problem.name}: ISM {history.isms[-1]:.3g}")

    def close(self) -> None:
        if self._figure is not None and self.mode == "human":
            from matplotlib import pyplot

            pyplot.close(self._figure)
        self._figure = None

    def __getstate__(self) -> Json:
        return {**vars(self), "_figure": None, "_axes": None}
