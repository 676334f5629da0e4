"""Work off the GUI thread: one job at a time, with progress, notices and cancelling."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from queue import SimpleQueue
from typing import TypeVar

from psygnal import Signal
from qtpy.QtCore import QEventLoop, QObject, QTimer

from napari_flowct.compute.runtime.errors import Cancelled
from napari_flowct.compute.runtime.progress import checkpoint, watch

T = TypeVar("T")
# A job runs on its own thread, from which it may `post` to the GUI thread or `ask` it.
Job = Callable[[], object]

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
                self.job()
        except Cancelled:
            pass
        except Exception as error:
            self.outbox.put(error)

    def _report(self, stage: str, fraction: float) -> None:
        if self.cancelled or not threading.main_thread().is_alive():
            raise Cancelled
        self.progress = (stage, fraction)


def post(action: Callable[[], object]) -> None:
    """From a job: have the GUI thread do something, unless the job is cancelled before that."""
    worker = threading.current_thread()
    assert isinstance(worker, _Worker)
    worker.outbox.put(action)
    checkpoint()


def ask(question: Callable[[], T]) -> T:
    """The same, and wait for the answer."""
    answer: Future[T] = Future()
    post(partial(_fulfill, answer, question))
    while not wait([answer], _POLL_MILLISECONDS / 1000).done:
        checkpoint()
    return answer.result()


def _fulfill(future: Future[T], function: Callable[[], T]) -> None:
    try:
        future.set_result(function())
    except Exception as error:
        future.set_exception(error)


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
        self._waits: list[QEventLoop] = []
        owner.destroyed.connect(lambda: self._close())

    @property
    def busy(self) -> bool:
        return self._timer.isActive()

    def submit(self, make_job: Callable[[], Job]) -> None:
        """Queue a job. `make_job` is called on the GUI thread once all before it is done."""
        self._waiting.append(make_job)
        if not self.busy:
            self._timer.start()
            self.started.emit()

    def wait_for(self, function: Callable[[], T]) -> T:
        """Run a job for a caller that needs its answer. The window goes on meanwhile."""
        answer: Future[T] = Future()
        self._waits.append(loop := QEventLoop())
        self.submit(lambda: partial(_fulfill, answer, function))
        loop.exec()
        if not answer.done():
            raise Cancelled
        return answer.result()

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
            self._release()
            self.finished.emit()

    def _release(self) -> None:
        while self._waits:
            self._waits.pop().quit()

    def _close(self) -> None:
        self.cancel()
        self._release()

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
