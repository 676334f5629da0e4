"""What ties one viewer together: clicks go from here to the jobs, and their news to the views."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from napari.layers import Layer
from psygnal import Signal
from qtpy.QtCore import QTimer

from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.messages import Message
from napari_flowct.plugin.arrivals import Arrivals
from napari_flowct.plugin.jobs.compiling import compile_ahead
from napari_flowct.plugin.jobs.following import due
from napari_flowct.plugin.jobs.runner import Job, Runner, post
from napari_flowct.plugin.jobs.series import work_for
from napari_flowct.plugin.jobs.work import Task
from napari_flowct.plugin.model import boxes, catalog, guides, sides
from napari_flowct.plugin.model.arrows import ArrowStyle
from napari_flowct.plugin.model.controls import Entries, Stage
from napari_flowct.plugin.model.drawn import fixed_shapes
from napari_flowct.plugin.model.forms import Forms
from napari_flowct.plugin.model.look import changed
from napari_flowct.plugin.model.reports import outdated_roles
from napari_flowct.plugin.model.request import Request
from napari_flowct.plugin.model.sketches import Sketch
from napari_flowct.plugin.model.state import State
from napari_flowct.plugin.model.study import Study
from napari_flowct.plugin.model.tags import TAG, LayerData
from napari_flowct.plugin.model.wanted import wanted_layers
from napari_flowct.plugin.view.canvas import Canvas, follow_eyes
from napari_flowct.plugin.view.clicks import on_click
from napari_flowct.plugin.view.console import Console
from napari_flowct.plugin.view.legends import Legends
from napari_flowct.plugin.view.messages import Messages
from napari_flowct.plugin.view.roster import Roster

if TYPE_CHECKING:
    from napari import Viewer


_EDITS = ("data", "paint")
_CHANGES = ("inserted", "removed", "visible", "name", "scale", "units", *_EDITS)


class Session:
    """Widgets only show and edit this, so any of them may be closed at any time.

    `runner` does the work on scans, and `errands` the opening and saving that napari asks for.
    The signal tells that anything has `changed`.
    """

    changed = Signal()

    _of_viewer: ClassVar[dict[int, "Session"]] = {}

    @classmethod
    def of(cls, viewer: "Viewer") -> "Session":
        viewer = getattr(viewer, "__wrapped__", viewer)  # napari hands widgets a proxy
        if id(viewer) not in cls._of_viewer:
            cls._of_viewer[id(viewer)] = cls(viewer)
        return cls._of_viewer[id(viewer)]

    def __init__(self, viewer: "Viewer") -> None:
        self.viewer, self.forms, self.messages = viewer, Forms(), Messages()
        self.arrow_style = ArrowStyle()
        self.request = Request(None)  # what the forms now ask of the chosen study
        self._roster = roster = Roster(viewer)
        self.studies, self.choose = roster.studies, roster.choose
        self.canvas, self.legends = Canvas(viewer, self.studies), Legends(viewer)
        self.arrivals = Arrivals(self)
        self.console = Console(viewer, self.arrivals.take)
        self._at_work: set[Study] = set()
        self._is_turning = False
        self._outdated: dict[str, str] = {}
        self._drawn_for: object = None
        self._tried: dict[str, object] = {}

        window = viewer.window.main_menu
        window.destroyed.connect(lambda: self._close())
        self.runner, self.errands = Runner(window), Runner(window)
        for runner in self.runner, self.errands:
            runner.noticed.connect(self.messages.notice)
            runner.failed.connect(self.messages.fail)
        self.runner.finished.connect(self._finish)
        self._settling = QTimer(window)
        self._settling.setSingleShot(True)
        self._settling.timeout.connect(self.settle)
        roster.chosen.connect(self._on_chosen)
        roster.arrived.connect(self.arrivals.expect)
        roster.left.connect(self._on_left)
        roster.touched.connect(self._on_touched)
        roster.listen()
        viewer.dims.events.ndisplay.connect(self._on_axes)
        viewer.dims.events.order.connect(self._on_axes)
        on_click(viewer, self._move_cursor)
        viewer.dims.events.point.connect(self._show_legends)
        self._settling.start(0)
        compile_ahead()

    @property
    def study(self) -> Study | None:
        return self._roster.study

    @property
    def state(self) -> State:
        return self.study.state if self.study else State()

    @property
    def facts(self) -> dict[str, Any]:
        return self.study.facts if self.study else {}

    @property
    def busy(self) -> bool:
        return self.runner.busy or self.errands.busy

    def entries(self, stage: Stage) -> Entries:
        return self.forms.entries(stage, self.study)

    def enter(self, stage: Stage, name: str, value: Any) -> None:
        self.forms.enter(stage, name, value, self.study)
        if self.study and stage is catalog.PLOT and name == "region":
            self.study.drawn_at = self.viewer.dims.point
        self.refresh()

    def offer(self, sketch: Sketch) -> Layer:
        """Add a layer to draw in on the chosen study, and choose it in its control."""
        layer = self.add_sketch(self.chosen(), sketch)
        self.enter(sketch.stage, sketch.control, layer)
        return layer

    def draw_box(self, blank: LayerData) -> Layer:
        """Add a layer for one shape, which then gives the entry of the box."""
        study = self.chosen()
        if study.boxing not in study.drawn:
            study.boxing = self._add_drawn(study, blank)
        return study.boxing

    def _take_box(self, study: Study) -> None:
        if study.boxing in study.drawn and (shapes := fixed_shapes(study.boxing, study)):
            self.viewer.layers.remove(study.boxing)
            assert study.shown
            self.enter(catalog.ACQUISITION, "box", boxes.entry_for(shapes[-1], study.shown))

    def add_sketch(self, study: Study, sketch: Sketch) -> Layer:
        layer = self._add_drawn(study, sketch.layer)
        self.forms.enter(sketch.stage, sketch.control, layer, study)
        return layer

    def _add_drawn(self, study: Study, made: LayerData) -> Layer:
        study.drawn.append(layer := Layer.create(*made))
        self.canvas.insert(len(self.viewer.layers), layer)
        return layer

    def look(self, **changes: Any) -> None:
        """Change fields of the chosen study's `Look`."""
        if study := self.study:
            study.look = changed(study.look, **changes)
            self.refresh(redraw=True, insist=not changes.keys() & {"wipe", "cursor"})

    def keep(self) -> None:
        """Set the chosen run aside, so that the next one can be compared with it."""
        study = self.chosen()
        titles = {each.title for each in self.studies}
        kept = next(k for n in count(1) if (k := study.kept(n)).title not in titles)
        self.studies.append(kept)
        self.messages.notice(Message("run-kept", name=kept.name))
        self.refresh()

    def discard(self) -> None:
        """Forget the chosen run, which is one that was kept."""
        study = self.chosen()
        layers = list(study.layers.values())
        self.choose(study.kept_from if study.kept_from in self.studies else study)
        self._roster.drop(study)
        for layer in layers:
            self.viewer.layers.remove(layer)
        self.settle()

    def restyle_arrows(self, **changes: Any) -> None:
        self.arrow_style = replace(self.arrow_style, **changes)
        self.refresh(redraw=True)

    def attempt(self, action: Callable[[], object]) -> None:
        """Do what a click asks, and show a refusal as a message."""
        self.messages.clear(notices=not self.busy)
        self.guarded(action)

    def guarded(self, action: Callable[[], object]) -> None:
        try:
            action()
        except InputError as error:
            self.messages.fail(error)

    def run(self, task: Task) -> None:
        """Work on the chosen study, with the settings as they are now."""
        self.attempt(lambda: self.submit(self.chosen(), task))

    def chosen(self) -> Study:
        if self.study is None:
            raise InputError("no-scan-yet")
        return self.study

    def cancel(self) -> None:
        self.runner.cancel()
        self.errands.cancel()
        self.messages.notice(Message("cancelled"))

    def submit(self, study: Study, task: Task) -> None:
        study.look_again()
        request = self.forms.request(study)

        def show(state: State, **look: Any) -> None:
            post(partial(self.show, study, state, **look))

        def job() -> Job:
            return partial(task, work_for(study.state, request, show))

        self._at_work.add(study)
        self.runner.submit(job)
        self.refresh()

    def show(self, study: Study, state: State, entered: float | None = None, **look: Any) -> None:
        if entered is not None:
            study.entries[catalog.ACQUISITION]["center"] = str(entered)
        study.state, study.look = state, changed(study.look, **look)
        study.tag_layers()
        if self.study and study in (self.study, self.study.look.other):
            self.refresh(redraw=True, insist=bool(look))

    def _finish(self) -> None:
        self._at_work.clear()
        self._settling.start(0)

    def refresh(self, *, redraw: bool = False, insist: bool = False) -> None:
        """Bring the canvas, the console and the widgets in line with the model."""
        study = self.study
        self.request = self.forms.request(study, strict=False) if study else Request(None)
        displayed, plot = self.canvas.navigator.displayed, self.request.plot
        drawn_for = self._drawn_for
        self._drawn_for = displayed, plot.get("region"), plot.get("depth"), self.request.box
        if study and (redraw or drawn_for != self._drawn_for or guides.ROLE in study.layers):
            wanted = wanted_layers(study, self.request, self.arrow_style, displayed)
            self.canvas.show(study, wanted, insist=insist)
        self._outdated = outdated_roles(study, self.request) if study else {}
        self.canvas.name_layers(study, self._outdated)
        self._show_legends()
        if self.state.record.values or self.console.link.shown:
            self.console.show(self.state)
        self.changed.emit()
        if study and not self.runner.busy:
            self._follow_up(study)

    def _follow_up(self, study: Study) -> None:
        """Each task once for each change, so that one that is cancelled stays so.

        This is no click, so it leaves the messages, unless the same task is what failed.
        """
        for each, name, options, task in due(study, self.request, self.arrow_style):
            key, attempt = f"{name} {each is study}", (each.state, options)
            if self._tried.get(key) != attempt:
                self._tried[key] = attempt
                if name in each.state.failed:
                    self.messages.clear(notices=False)
                self.guarded(partial(self.submit, each, task))
                return

    def _show_legends(self, _event: Any = None) -> None:
        self.legends.show(self.study, self._outdated)

    def _on_axes(self, _event: Any) -> None:
        self._settling.start(0)

    def _move_cursor(self, place: tuple[float, ...]) -> None:
        if not (self.study and (lines := self.study.layers.get(sides.CURSOR))):
            return
        panes, dims = lines.metadata[TAG].variant, self.viewer.dims
        if picked := panes.picked(np.divide(place[-3:], panes.grid.sides)):
            dims.set_point(dims.ndim - 3, picked[0] * panes.grid.sides[0])
            self.look(cursor=picked[1])

    def _on_chosen(self) -> None:
        self._is_turning = True
        self._settling.start(0)

    def _on_left(self, study: Study) -> None:
        if study in self._at_work:
            self.cancel()

    def _on_touched(self, layer: Any, kind: str) -> None:
        if kind == "removed":
            self.forms.forget(layer, self.studies)
        if kind == "contrast_limits":
            self._show_legends()
        if kind not in _CHANGES or self.canvas.is_changing:
            return
        if kind in _EDITS:
            for each in self.studies:
                each.look_again(layer)
        if kind == "visible" and layer.visible:
            self.choose(next((s for s in self.studies if layer in s.layers.values()), self.study))
        if study := self.study:
            if kind == "visible":
                follow_eyes(study)
            elif kind == "data" and layer is study.boxing:
                QTimer.singleShot(0, partial(self.attempt, partial(self._take_box, study)))
            elif kind == "data" and layer is self.entries(catalog.PLOT).get("region"):
                study.drawn_at = self.viewer.dims.point
            elif (
                kind == "data"
                and guides.ROLE in study.layers
                and layer is study.layers[guides.ROLE]
            ):
                tag, size = layer.metadata[TAG], study.layers[study.look.mode].data.shape[-2:]
                study.entries[catalog.ACQUISITION] |= guides.dragged(layer.data, tag, size)
                tag.is_touched = True
        self._settling.start(0)

    def settle(self) -> None:
        """Once napari is done with a change of the layers, line up and greet what has arrived."""
        study, is_turning, self._is_turning = self.study, self._is_turning, False
        is_new = study in self.arrivals.prepared() and study not in self._at_work
        self.refresh(redraw=is_turning, insist=is_turning)
        self.canvas.navigator.span()
        if study and is_new:
            self.guarded(partial(self.arrivals.greet, study))

    def _close(self) -> None:
        self._roster.close()
        self.canvas.navigator.close()
        self.viewer.dims.events.ndisplay.disconnect(self._on_axes)
        self.viewer.dims.events.order.disconnect(self._on_axes)
        self.viewer.dims.events.point.disconnect(self._show_legends)
        del self._of_viewer[id(self.viewer)]
