"""The top of every widget: which scan, what is known of it, progress and messages."""

from collections.abc import Callable
from functools import partial
from typing import Any

from magicgui.widgets import Container, ProgressBar, TextEdit
from qtpy.QtCore import Qt
from qtpy.QtGui import QTextCursor
from qtpy.QtWidgets import QFileDialog, QMenu

from napari_flowct.compute.simd.jit import COMPILING
from napari_flowct.plugin.arrivals import JOIN
from napari_flowct.plugin.contributions.samples import sample_layers
from napari_flowct.plugin.model.opening import series_layers
from napari_flowct.plugin.model.reports import notices_of, summary, verdict_of
from napari_flowct.plugin.session import Session
from napari_flowct.plugin.widgets.parts import (
    DOUBTFUL,
    GOOD,
    Menu,
    Note,
    button,
    named_choices,
    row,
)

_STEPS = 1000
_MESSAGE_LINES = 5
_LEAST_TEXT_WIDTH = 280
_SAMPLE_TITLES = {"swirl": "2D sample", "squeeze": "3D sample"}


class ScanChooser(Container):
    def __init__(self, session: Session) -> None:
        self.session = session
        self.scan = Menu(
            tooltip="The acquisition to work on. Any Image layer will do.",
        )
        self.open = button(
            "Open…", "Open an acquisition, a saved result, settings or a sample.", lambda: None
        )
        self.open.max_width = 80
        choices = QMenu(self.open.native)
        self._offer_paths(choices, session.arrivals.open)
        choices.addAction(JOIN, lambda: session.attempt(session.arrivals.join))
        choices.addMenu(images := QMenu("Reconstructed images", choices))
        self._offer_paths(images, lambda paths: session.arrivals.add(partial(series_layers, paths)))
        images.addAction(
            "Selected layers", lambda: session.attempt(session.arrivals.take_as_images)
        )
        for name, title in _SAMPLE_TITLES.items():
            add = partial(session.arrivals.add, partial(sample_layers, name))
            choices.addAction(title, lambda add=add: session.attempt(add))
        self.open.native.setMenu(choices)
        self.summary = Note()
        super().__init__(widgets=[row(self.scan, self.open), self.summary], labels=False)
        self.margins = (0, 0, 0, 0)
        self._follow_session()
        self.scan.picked.connect(session.choose)
        session.changed.connect(self._follow_session)

    def _offer_paths(self, menu: QMenu, open_paths: Callable[[Any], None]) -> None:
        def add(paths: str | list[str]) -> None:
            if paths:
                self.session.attempt(partial(open_paths, paths))

        menu.addAction("Files…", lambda: add(QFileDialog.getOpenFileNames(self.native)[0]))
        menu.addAction("Folder…", lambda: add(QFileDialog.getExistingDirectory(self.native)))

    def _follow_session(self) -> None:
        study = self.session.study
        self.scan.offer(named_choices((each.name, each) for each in self.session.studies), study)
        self.summary.say(summary(study))


class News(Container):
    """The progress bar with its Cancel button while work goes on, the verdict and the messages."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self.bar = ProgressBar(max=_STEPS, tooltip="How much of this stage is done.")
        self.cancel = button("Cancel", "Stop. Finished stages are kept.", session.cancel)
        self.progress = row(self.bar, self.cancel)
        self.messages = TextEdit(tooltip="Messages about these results, and the last click.")
        self.verdict = Note()
        self.messages.read_only = True
        super().__init__(widgets=[self.progress, self.verdict, self.messages], labels=False)
        self.margins = (0, 0, 0, 0)
        self._follow_session()
        for runner in session.runner, session.errands:
            runner.progressed.connect(self._show_progress)
            runner.started.connect(self._follow_session)
            runner.finished.connect(self._follow_session)
        session.messages.told.connect(self._follow_session)
        session.changed.connect(self._follow_session)

    def _show_progress(self, stage: str, fraction: float) -> None:
        self.bar.value = round(_STEPS * min(max(fraction, 0), 1))
        self.bar.native.setFormat(f"{stage.replace('%', '')} %p%" if stage else "Working")

    def _follow_session(self) -> None:
        session, box, error = self.session, self.messages.native, self.session.messages.error
        if not session.busy:
            self._show_progress("", 0)
        self.progress.visible = session.busy
        verdict, is_doubtful = verdict_of(session.state, session.request)
        self.verdict.say(verdict, DOUBTFUL if is_doubtful else GOOD)
        told = [*notices_of(session.state, session.request, session.messages.notices), error]
        text = "\n".join(n for n in dict.fromkeys(told) if n and (session.busy or n != COMPILING))
        self.visible = bool(text or verdict) or session.busy
        self.messages.visible = bool(text)
        if text == box.toPlainText():
            return
        box.setPlainText(text)
        box.setStyleSheet("QTextEdit {border: 1px solid #e05555;}" if error else "")
        metrics, width = box.fontMetrics(), max(_LEAST_TEXT_WIDTH, self.native.width() - 50)
        needed = metrics.boundingRect(0, 0, width, 0, Qt.TextFlag.TextWordWrap, text).height()
        box.setFixedHeight(min(needed, _MESSAGE_LINES * metrics.lineSpacing()) + 26)
        box.moveCursor(QTextCursor.MoveOperation.End)
