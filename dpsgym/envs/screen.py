"""The pictures of an environment's copies, which cost next to nothing until one is asked for."""

from collections import deque
from collections.abc import Iterable
from typing import TYPE_CHECKING

from dpsgym._support.arrays import Frame
from dpsgym.backends.numba.episodes.batch import Batch

if TYPE_CHECKING:
    from dpsgym.envs.rendering import Viewer

MAX_HISTORY = 2000  # steps; older ones scroll out of the picture
_MAX_BACKLOG = 64 * 2**20  # bytes


class Screen:
    """Until the first frame it keeps only the reports, so those steps show no readings."""

    def __init__(self, batch: Batch, mode: str, fps: float) -> None:
        self._batch = batch
        self._mode = mode
        self._fps = fps
        most = min(MAX_HISTORY, 1 + _MAX_BACKLOG // batch.copies.reports.nbytes)
        self._backlog = deque[bytes](maxlen=most)
        self._viewers: list[Viewer] = []
        if mode == "human":
            self._open()

    def _open(self) -> None:
        from dpsgym.envs.rendering import Viewer  # late, since it loads Matplotlib

        for copy in range(self._batch.count):
            self._viewers.append(Viewer(self._batch, copy, self._mode, self._fps))
            self._viewers[-1].recorder.catch_up(self._backlog)
        self._backlog.clear()

    def record(self, chosen: Iterable[bool] = (True,)) -> None:
        """After each reset and each step, for the chosen copies."""
        if not self._viewers:
            self._backlog.append(self._batch.copies.reports.tobytes())
            return
        for viewer, is_chosen in zip(self._viewers, chosen, strict=True):
            if is_chosen:
                viewer.record()

    def frame(self, copy: int) -> Frame | None:
        if not self._viewers:
            self._open()
        return self._viewers[copy].render()

    def close(self) -> None:
        for viewer in self._viewers:
            viewer.close()
