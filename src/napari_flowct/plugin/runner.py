"""Work off the GUI thread: one job at a time, with progress, notices and cancelling."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from queue import SimpleQueue

from psygnal import Signal
from qtpy.QtCore import QObject, QTimer

from napari_flowct.compute.runtime.errors import Cancelled
from napari_flowct.compute.runtime.progress import watch

# A job runs on its own thread, and yields what the GUI thread is to call for it.
Job = Iterator[Callable[[], object]]

_POLL_MILLISECONDS = 20


class _Worker(threading.Thread):
    """Touches no Qt object, so that it may outlive the window."""

    def __init__(self, job: Job, after: threading.Thread | None) -> None:
        super().__init__(name="flowct-job")
        self.job, self.after = job, after
        self.outbox: SimpleQueue[Callable[[], object] | str | Exception] = SimpleQueue()
        self.progress = ("", 0.0)
        self.cancelled = False

    def run(self) -> None:
        if self.after:
            self.after.join()
            self.after = None
        try:
            with watch(self._report, on_notice=self.outbox.put):
                for call in self.job:
                    self.outbox.put(call)
                    self._report(*self.progress)
        except Cancelled:
            pass
        except Exception as error:
            self.outbox.put(error)

    def _report(self, stage: str, fraction: float) -> None:
        if self.cancelled or not threading.main_thread().is_alive():
            raise Cancelled
        self.progress = (stage, fraction)


class Runner:
    """Runs jobs in the order given. They end with `owner`, the window."""

    started = Signal()
    progressed = Signal(str, float)
    noticed = Signal(str)
    failed = Signal(Exception)
    finished = Signal()

    def __init__(self, owner: QObject) -> None:
        self._waiting: deque[Callable[[], Job]] = deque()
        self._worker: _Worker | None = None
        self._timer = QTimer(owner)
        self._timer.setInterval(_POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)
        owner.destroyed.connect(lambda: self.cancel())

    @property
    def busy(self) -> bool:
        return self._timer.isActive()

    def submit(self, make_job: Callable[[], Job]) -> None:
        """Queue a job. `make_job` is called on the GUI thread once all before it is done."""
        self._waiting.append(make_job)
        if not self.busy:
            self._timer.start()
            self.started.emit()

    def cancel(self) -> None:
        """Drop all jobs at once. The thread stops at its next checkpoint, unheard."""
        self._waiting.clear()
        if self._worker:
            self._worker.cancelled = True

    def _poll(self) -> None:
        worker = self._worker
        if worker and not worker.cancelled:
            alive = worker.is_alive()
            self.progressed.emit(*worker.progress)
            if not worker.outbox.empty():  # one at a time, so that the window repaints between
                self._deliver(worker.outbox.get())
                return
            if alive:
                return
        if self._waiting:
            self._deliver(self._start_next)
        else:
            self._timer.stop()
            self.finished.emit()

    def _start_next(self) -> None:
        self._worker = _Worker(self._waiting.popleft()(), after=self._worker)
        self._worker.start()

    def _deliver(self, item: Callable[[], object] | str | Exception) -> None:
        if isinstance(item, str):
            self.noticed.emit(item)
        elif isinstance(item, Exception):
            self.failed.emit(item)
        else:
            try:
                item()
            except Exception as error:
                self.failed.emit(error)
