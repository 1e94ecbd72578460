"""The pictures of an environment's copies, which cost next to nothing until one is asked for."""

from collections import deque
from collections.abc import Iterable
from typing import TYPE_CHECKING

from dpsgym._support.arrays import Frame
from dpsgym.backends.numba.episodes.batch import Batch
from dpsgym.envs.recording import MAX_RENDERED_STEPS

if TYPE_CHECKING:
    from dpsgym.envs.rendering import Viewer

_MAX_BACKLOG_BYTES = 64 * 2**20


class Display:
    """A `Viewer` for each copy of a batch, which is made only when a frame is first needed.

    Until then the display keeps a backlog of the reports alone, so those steps show no readings.
    In the mode "human" the viewers are made at once.
    """

    def __init__(self, batch: Batch, mode: str, fps: float) -> None:
        self._batch = batch
        self._mode = mode
        self._fps = fps
        steps_that_fit = 1 + _MAX_BACKLOG_BYTES // batch.copies.reports.nbytes
        self._backlog = deque[bytes](maxlen=min(MAX_RENDERED_STEPS, steps_that_fit))
        self._viewers: list[Viewer] = []
        if mode == "human":
            self._open_viewers()

    def _open_viewers(self) -> None:
        from dpsgym.envs.rendering import Viewer  # late, since it loads Matplotlib

        for copy in range(self._batch.count):
            viewer = Viewer(self._batch, copy, self._mode, self._fps)
            viewer.recorder.catch_up(self._backlog)
            self._viewers.append(viewer)
        self._backlog.clear()

    def record(self, chosen: Iterable[bool] = (True,)) -> None:
        """Take in a reset or a step. `chosen` says of each copy whether it took part."""
        if not self._viewers:
            self._backlog.append(self._batch.copies.reports.tobytes())
            return
        for viewer, is_chosen in zip(self._viewers, chosen, strict=True):
            if is_chosen:
                viewer.record()

    def frame(self, copy: int) -> Frame | None:
        """Return one copy's picture, or None in the mode "human" or before the first reset."""
        if not self._viewers:
            self._open_viewers()
        return self._viewers[copy].render()

    def close(self) -> None:
        """Close every copy's figure."""
        for viewer in self._viewers:
            viewer.close()
