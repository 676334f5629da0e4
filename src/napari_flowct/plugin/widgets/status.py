"""The top of every widget: which scan, what is known of it, progress and messages."""

from functools import partial

from magicgui.widgets import Container, ProgressBar, TextEdit
from qtpy.QtCore import Qt
from qtpy.QtGui import QTextCursor
from qtpy.QtWidgets import QFileDialog, QMenu

from napari_flowct.plugin.readers import open_layers
from napari_flowct.plugin.reports import summary
from napari_flowct.plugin.samples import SAMPLES, simulated_layers
from napari_flowct.plugin.session import JOIN, Session
from napari_flowct.plugin.widgets.parts import Note, button, menu, named_choices, row

_STEPS = 1000
_MESSAGE_LINES = 5
_LEAST_TEXT_WIDTH = 280
_SAMPLE_TITLES = {"swirl": "2D sample", "squeeze": "3D sample"}


class ScanChooser(Container):
    def __init__(self, session: Session) -> None:
        self.session = session
        self.scan = menu(
            choices=lambda _: named_choices((study.name, study) for study in session.studies),
            tooltip="The scan to work on. Any Image layer will do.",
        )
        self.open = button("Open…", "Open a scan, a saved result or a sample.", lambda: None)
        self.open.max_width = 80
        choices = QMenu(self.open.native)
        choices.addAction(
            "Files…", lambda: self._open(QFileDialog.getOpenFileNames(self.native)[0])
        )
        choices.addAction(
            "Folder…", lambda: self._open(QFileDialog.getExistingDirectory(self.native))
        )
        choices.addAction(JOIN, lambda: session.attempt(session.join))
        for name, title in _SAMPLE_TITLES.items():
            add = partial(session.add, partial(simulated_layers, name, SAMPLES[name]))
            choices.addAction(title, lambda add=add: session.attempt(add))
        self.open.native.setMenu(choices)
        self.summary = Note()
        super().__init__(widgets=[row(self.scan, self.open), self.summary], labels=False)
        self.margins = (0, 0, 0, 0)
        self._follow_session()
        self.scan.changed.connect(session.choose)
        session.changed.connect(self._follow_session)

    def _open(self, paths: str | list[str]) -> None:
        if paths:
            self.session.attempt(partial(self.session.add, partial(open_layers, paths)))

    def _follow_session(self) -> None:
        study = self.session.study
        with self.scan.changed.blocked():
            self.scan.reset_choices()
            if study:
                self.scan.value = study
        self.summary.say(summary(study))


class Status(Container):
    """The progress bar with its Cancel button while work goes on, and the messages."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self.bar = ProgressBar(max=_STEPS, tooltip="How much of this stage is done.")
        self.cancel = button("Cancel", "Stop. Finished stages are kept.", session.cancel)
        self.progress = row(self.bar, self.cancel)
        self.messages = TextEdit(tooltip="Messages about the last run.")
        self.messages.read_only = True
        super().__init__(widgets=[self.progress, self.messages], labels=False)
        self.margins = (0, 0, 0, 0)
        self._follow_session()
        session.runner.progressed.connect(self._show_progress)
        for signal in session.told, session.runner.started, session.runner.finished:
            signal.connect(self._follow_session)

    def _show_progress(self, stage: str, fraction: float) -> None:
        self.bar.value = round(_STEPS * min(max(fraction, 0), 1))
        self.bar.native.setFormat(f"{stage.replace('%', '')} %p%" if stage else "Working")

    def _follow_session(self) -> None:
        session, box = self.session, self.messages.native
        if not session.runner.busy:
            self._show_progress("", 0)
        self.progress.visible = session.runner.busy
        text = "\n".join(filter(None, [*session.notices, session.error]))
        box.setPlainText(text)
        box.setStyleSheet("QTextEdit {border: 1px solid #e05555;}" if session.error else "")
        metrics, width = box.fontMetrics(), max(_LEAST_TEXT_WIDTH, self.native.width() - 50)
        needed = metrics.boundingRect(0, 0, width, 0, Qt.TextFlag.TextWordWrap, text).height()
        box.setFixedHeight(min(needed, _MESSAGE_LINES * metrics.lineSpacing()) + 26)
        self.messages.visible = bool(text)
        self.visible = bool(text) or session.runner.busy
        box.moveCursor(QTextCursor.MoveOperation.End)
