"""The widgets of the manifest: the guided panel, and each stage alone."""

from functools import partial
from typing import TYPE_CHECKING, ClassVar

from qtpy.QtWidgets import QApplication

from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.plugin import catalog
from napari_flowct.plugin.controls import Stage
from napari_flowct.plugin.session import Session
from napari_flowct.plugin.widgets.parts import Dock, Fold, button, row
from napari_flowct.plugin.widgets.results import Results
from napari_flowct.plugin.widgets.sections import Section
from napari_flowct.plugin.widgets.status import ScanChooser, Status
from napari_flowct.plugin.work import Work

if TYPE_CHECKING:
    from napari import Viewer


class GuidedPanel(Dock):
    def __init__(self, napari_viewer: "Viewer") -> None:
        self.session = session = Session.of(napari_viewer)
        self.chooser, self.status = ScanChooser(session), Status(session)
        self.run_all = button("Run all", "Run all stages.", partial(session.run, Work.run_all))
        self.run_all.native.setStyleSheet(
            "QPushButton {background: #2f6fd0; color: white; font-weight: bold;}"
            "QPushButton:hover {background: #4585e6;}"
        )
        self.preview = button(
            "Preview",
            "Run all stages on the first scans, and on one slice of a volume.",
            partial(session.run, Work.preview),
        )
        self.copy_script = button(
            "Copy script",
            "Copy Python that reproduces what was clicked.",
            partial(session.attempt, partial(_copy_script, session)),
        )
        self.correct_scan = button(
            "Correct the motion in this scan",
            "Estimate the flow from this one scan, and reconstruct along it.",
            partial(session.run, Work.correct),
        )
        self.folds = {
            stage: Fold(f"{number}  {stage.title}", Section(session, stage), "Show this stage.")
            for number, stage in enumerate(catalog.PIPELINE, 1)
        }
        self.results = Results(session)
        super().__init__(
            [
                self.chooser,
                row(self.run_all, self.preview, self.copy_script),
                self.status,
                self.correct_scan,
            ],
            [*self.folds.values(), self.results],
        )
        session.docks.add(self.native)
        for stage, fold in self.folds.items():
            fold.heading.native.clicked.connect(lambda _, stage=stage: self._fold_all_but(stage))
        for starter in self.run_all, self.preview:  # which leaves room for the results
            starter.native.clicked.connect(lambda: self._fold_all_but(None))
        session.failed.connect(self._lead_to_acquisition)
        session.changed.connect(self._offer_correction)
        self._offer_correction()

    def _offer_correction(self) -> None:
        state = self.session.study.state if self.session.study else None
        self.correct_scan.visible = bool(state and state.moved and not state.has("corrected"))

    def _fold_all_but(self, kept: Stage | None) -> None:
        for stage, fold in self.folds.items():
            if stage is not kept:
                fold.unfold(False)

    def _lead_to_acquisition(self) -> None:
        study = self.session.study
        if study and study.scan is not None and "acquisition" not in study.state.record.values:
            self.folds[catalog.ACQUISITION].unfold()
            self._fold_all_but(catalog.ACQUISITION)


def _copy_script(session: Session) -> None:
    if not (session.study and session.study.state.record.steps):
        raise InputError("There is nothing to copy yet. Run a stage first.")
    QApplication.clipboard().setText(session.study.state.record.script())  # type: ignore[union-attr]
    session.notice("The script is on the clipboard.")


class StageWidget(Dock):
    stage: ClassVar[Stage]

    def __init__(self, napari_viewer: "Viewer") -> None:
        self.session = session = Session.of(napari_viewer)
        self.status, self.section = Status(session), Section(session, self.stage)
        chooser = [] if self.stage is catalog.SIMULATE else [ScanChooser(session)]
        results = [Results(session)] if self.stage in (catalog.FLOW, catalog.CORRECT) else []
        super().__init__([*chooser, self.status], [self.section, *results])
        session.docks.add(self.native)


class SimulateWidget(StageWidget):
    stage = catalog.SIMULATE


class AcquisitionWidget(StageWidget):
    stage = catalog.ACQUISITION


class AlignWidget(StageWidget):
    stage = catalog.ALIGN


class ReconstructWidget(StageWidget):
    stage = catalog.RECONSTRUCT


class FlowWidget(StageWidget):
    stage = catalog.FLOW


class CorrectWidget(StageWidget):
    stage = catalog.CORRECT


class MeasureWidget(StageWidget):
    stage = catalog.MEASURE


class SaveWidget(StageWidget):
    stage = catalog.SAVE
