"""One section per stage: its form, its buttons, and what it reports."""

from collections.abc import Callable
from functools import partial

import numpy as np
from magicgui.widgets import Container, Slider
from napari.layers import Labels, Layer, Points

from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.io.common.options import BEAMS
from napari_flowct.plugin import catalog
from napari_flowct.plugin.controls import Stage
from napari_flowct.plugin.layers import TAG, Tag
from napari_flowct.plugin.record import call
from napari_flowct.plugin.reports import report
from napari_flowct.plugin.samples import simulated_layers
from napari_flowct.plugin.session import Session
from napari_flowct.plugin.study import from_layer
from napari_flowct.plugin.widgets.form import Form
from napari_flowct.plugin.widgets.parts import Note, button, row
from napari_flowct.plugin.widgets.results import Picture
from napari_flowct.plugin.work import Outcomes, Work

Action = tuple[str, Callable[[Session], object]]


def _running(stages: Callable[[Work], Outcomes]) -> Callable[[Session], None]:
    return partial(Session.run, stages=stages)


def _simulate(session: Session) -> None:
    options = session.keywords(catalog.SIMULATE)
    if "image" in options:
        options["phantom"] = from_layer(options.pop("image"))
    if faults := {name: options.pop(name) for name in catalog.FAULTS if name in options}:
        options["faults"] = faults
    beam, names = options.pop("beam"), ("source_to_axis", "axis_to_detector", "center")
    geometry = {name: options.pop(name) for name in names if name in options}
    if beam != "parallel" and not set(names[:2]) <= set(geometry):
        raise InputError(f"A {beam} beam needs both distances. Give them in pixels.")
    if geometry:
        options["geometry"] = call(f"fct.{BEAMS[beam].__name__}", **geometry)
    session.add(partial(simulated_layers, "simulation", options))


def _paint_mask(session: Session) -> None:
    frames = _frames(session)
    placement = {name: getattr(frames, name)[1:] for name in ("scale", "units", "axis_labels")}
    layer = Labels(np.zeros(frames.data.shape[1:], np.uint8), name="static mask", **placement)
    _offer(session, layer, catalog.FLOW, "static")
    layer.mode, layer.n_edit_dimensions = "paint", layer.ndim


def _paint_bodies(session: Session) -> None:
    frames = _frames(session)
    if session.keywords(catalog.RECONSTRUCT).get("times"):
        raise InputError(
            "Bodies are painted on one frame a scan. Clear the times, and reconstruct."
        )
    names = "scale", "translate", "units", "axis_labels"
    placement = {name: getattr(frames, name) for name in names}
    layer = Labels(np.zeros(frames.data.shape, np.uint16), name="painted bodies", **placement)
    _offer(session, layer, catalog.FLOW, "bodies")
    layer.mode, layer.n_edit_dimensions = "paint", layer.ndim - 1


def _place_points(session: Session) -> None:
    frames = _frames(session)
    names = "ndim", "scale", "translate", "units", "axis_labels"
    looks = {"size": frames.data.shape[-1] / 50, "face_color": "cyan", "border_width": 0}
    layer = Points(name="track points", **{name: getattr(frames, name) for name in names}, **looks)
    _offer(session, layer, catalog.MEASURE, "points")
    layer.mode = "add"


def _frames(session: Session) -> Layer:
    if not (session.study and "frames" in session.study.layers):
        raise InputError("There are no frames to draw on. Reconstruct first.")
    return session.study.layers["frames"]


def _offer(session: Session, layer: Layer, stage: Stage, control: str) -> None:
    """Add a layer to draw in, and choose it in a control."""
    assert session.study is not None
    layer.metadata[TAG] = Tag(units=_frames(session).metadata[TAG].units[-layer.ndim :])
    session.study.drawn.append(layer)
    session.viewer.add_layer(layer)
    session.enter(stage, control, layer)


# The buttons of each stage: their text, tooltip and effect.
ACTIONS: dict[Stage, dict[str, Action]] = {
    catalog.SIMULATE: {"Simulate": ("Scan an object while it moves.", _simulate)},
    catalog.ACQUISITION: {
        "Apply": ("Prepare the views with these settings, and look.", _running(Work.glance)),
        "Find axis": ("Slide through centers around the likeliest.", _running(Work.find_axis)),
    },
    catalog.ALIGN: {
        "Align": ("Fit the axis and the shift of each view, and look.", _running(Work.align))
    },
    catalog.RECONSTRUCT: {
        "Reconstruct": ("Reconstruct each scan as if nothing moved.", _running(Work.reconstruct))
    },
    catalog.FLOW: {
        "Estimate flow": ("Find how matter moves.", _running(Work.estimate_flow)),
        "Paint mask": ("Add a Labels layer, to paint what does not move.", _paint_mask),
        "Paint bodies": ("Add a Labels layer, to paint parts that move apart.", _paint_bodies),
    },
    catalog.CORRECT: {
        "Correct": ("Reconstruct again, following the flow.", _running(Work.correct))
    },
    catalog.MEASURE: {
        "Measure": ("Show the quantity, and track the points.", _running(Work.measure)),
        "Place points": ("Add a Points layer, to click on what to track.", _place_points),
    },
    catalog.SAVE: {
        "Save": ("Write what has been made.", _running(Work.save)),
        "Run to disk": (
            "Run all stages chunk by chunk into the path, for data larger than memory. "
            "An interrupted run resumes.",
            _running(Work.run_to_disk),
        ),
    },
}


class Section(Container):
    """`buttons` holds the stage's buttons, by their text."""

    def __init__(self, session: Session, stage: Stage) -> None:
        self.session, self.stage = session, stage
        self.form, self.report = Form(session, stage), Note()
        self.buttons = {
            text: button(text, tooltip, partial(session.attempt, partial(action, session)))
            for text, (tooltip, action) in ACTIONS[stage].items()
        }
        super().__init__(
            widgets=[self.form, row(*self.buttons.values()), self.report], labels=False
        )
        self.margins = (8, 2, 0, 6)
        if stage is catalog.ACQUISITION:
            self.centers = CenterSlider(session)
            self.insert(2, self.centers)
        self.plot = Picture("How far each view lay out of place. Save has them as CSV.", 150)
        self.append(self.plot)
        self._follow_session()
        session.changed.connect(self._follow_session)

    def _follow_session(self) -> None:
        study = self.session.study
        self.report.say(report(self.stage, study.state) if study else "")
        plot = study.state.shift_plot if study and self.stage is catalog.ALIGN else None
        self.plot.visible = plot is not None
        if plot is not None:
            self.plot.draw(plot)


class CenterSlider(Container):
    """Shows the slice made with each candidate center, and enters the one that is in view."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self.slider = Slider(readout=False, tooltip="Slide to the sharpest image, then Apply.")
        self.hint = Note()
        super().__init__(widgets=[self.slider, self.hint], labels=False)
        self.margins = (0, 0, 0, 0)
        self._follow_session()
        self.slider.changed.connect(self._pick)
        session.changed.connect(self._follow_session)

    def _follow_session(self) -> None:
        study = self.session.study
        centers = study.state.centers if study and "center preview" in study.layers else {}
        self.visible = bool(centers)
        if study and centers:
            entered = study.entries[catalog.ACQUISITION].get("center")
            index = next((k for k, c in enumerate(centers) if str(c) == entered), len(centers) // 2)
            with self.slider.changed.blocked():
                self.slider.max, self.slider.value = len(centers) - 1, index
            self.hint.say(f"Center {list(centers)[index]:g} px. Slide to the sharpest, then Apply.")

    def _pick(self, index: int) -> None:
        if study := self.session.study:
            center, study.layers["center preview"].data = list(study.state.centers.items())[index]
            self.session.enter(catalog.ACQUISITION, "center", str(center))
