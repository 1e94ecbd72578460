"""Drawing the frames of one copy's episode as it runs. Importing this module loads Matplotlib."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from dpsgym._support.arrays import Frame
from dpsgym._support.files import Json
from dpsgym.backends.numba.episodes.batch import Batch, TrueState
from dpsgym.envs import plots
from dpsgym.envs.recording import MAX_RENDERED_STEPS, History, Recorder

_FIGURE_OPTIONS: dict[str, Any] = {"figsize": (8, 4), "dpi": 80, "layout": "constrained"}


class Viewer:
    """A figure with profiles on the left, and outputs, setpoints and inputs over time on the right.

    In the mode "human" it is a window that follows each step. Otherwise it is drawn on request.
    """

    def __init__(self, batch: Batch, copy: int, mode: str, fps: float) -> None:
        self.problem = batch.setup.problem
        self.mode = mode
        self.fps = fps
        self.recorder = Recorder(batch, copy, MAX_RENDERED_STEPS)
        self._figure: Any = None  # The methods of its canvas depend on Matplotlib's back end.

    def _true_state(self) -> TrueState:
        return self.recorder.batch.true_state(self.recorder.copy)

    def record(self) -> None:
        """Take in a reset or a step. In the mode "human", show it for the time of one frame."""
        self.recorder.record()
        if self.mode == "human":
            self._draw(self.recorder.history(), self._true_state())
            self._figure.canvas.draw_idle()
            self._figure.canvas.start_event_loop(1 / self.fps)

    def render(self) -> Frame | None:
        """Return the present picture, or None in the mode "human" or before the first reset."""
        if self.mode == "human" or len(self.recorder) == 0:
            return None
        return self.frame(self.recorder.history(), self._true_state())

    def frame(self, history: History, state: TrueState) -> Frame:
        """Return the picture of any history and profiles, with the shape (height, width, 3)."""
        with plots.styled():
            self._draw(history, state)
            self._figure.canvas.draw()
        return np.array(self._figure.canvas.buffer_rgba())[..., :3].copy()

    def _open_figure(self) -> None:
        if self.mode == "human":
            from matplotlib import pyplot  # late, since only a window needs it

            self._figure = pyplot.figure(**_FIGURE_OPTIONS)
            if self._figure.canvas.required_interactive_framework:
                self._figure.show()
        else:
            self._figure = FigureCanvasAgg(Figure(**_FIGURE_OPTIONS)).figure
        self._axes = plots.overview_axes(self._figure, self.problem)

    @plots.styled()
    def _draw(self, history: History, state: TrueState) -> None:
        if self._figure is None:
            self._open_figure()
        profile_axes, history_axes = self._axes
        for axis in (*profile_axes, *history_axes):
            axis.clear()
        plots.draw_profiles(profile_axes, self.problem, state.x, state.fields)
        plots.draw_history(history_axes, self.problem, {"output": history})
        self._figure.suptitle(f"{self.problem.name}: ISM {history.isms[-1]:.3g}")

    def close(self) -> None:
        """Let go of the figure. The next frame opens a new one."""
        if self._figure is not None and self.mode == "human":
            from matplotlib import pyplot

            pyplot.close(self._figure)
        self._figure = None

    def __getstate__(self) -> Json:
        """Leave the figure out of a pickle or a copy, which opens its own."""
        return {**vars(self), "_figure": None, "_axes": None}
