"""What all widgets of one viewer share: the scans, the settings, the runner and the messages."""

import logging
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar
from weakref import WeakSet

import numpy as np
from napari.layers import Image, Layer
from napari.utils.events import EventEmitter
from napari.utils.notifications import show_info, show_warning
from psygnal import Signal
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QDockWidget, QMainWindow, QWidget

import napari_flowct as fct
from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.pipeline.settings.options import LABEL_OPTIONS
from napari_flowct.plugin import catalog, scene
from napari_flowct.plugin.controls import Entries, Stage
from napari_flowct.plugin.layers import ArrowStyle, LayerData, Tag
from napari_flowct.plugin.readers import open_layers
from napari_flowct.plugin.runner import Job, Runner
from napari_flowct.plugin.state import State
from napari_flowct.plugin.study import Study, from_layer, tag_of
from napari_flowct.plugin.work import Outcomes, Request, Work

if TYPE_CHECKING:
    from napari import Viewer

PANEL = ("napari-flowct", "Guided panel")
JOIN = "Join scans into a series"


class Session:
    """Widgets only show and edit this, so any of them may be closed at any time.

    Its signals tell that the scans or their results have `changed`, that a setting was `edited`,
    that the user was `told` something, and that a click has `failed`.
    """

    changed = Signal()
    edited = Signal()
    told = Signal()
    failed = Signal()

    _of_viewer: ClassVar[dict[int, "Session"]] = {}

    @classmethod
    def of(cls, viewer: "Viewer") -> "Session":
        viewer = getattr(viewer, "__wrapped__", viewer)  # napari hands widgets a proxy
        if id(viewer) not in cls._of_viewer:
            cls._of_viewer[id(viewer)] = cls(viewer)
        return cls._of_viewer[id(viewer)]

    def __init__(self, viewer: "Viewer") -> None:
        self.viewer = viewer
        self.studies: list[Study] = []
        self.study: Study | None = None
        self.arrow_style = ArrowStyle(in_3d_view=viewer.dims.ndisplay == 3)
        self.error, self.notices = "", list[str]()
        self.docks: WeakSet[QWidget] = WeakSet()
        self._entries: dict[Stage, Entries] = defaultdict(dict)
        self._in_console: dict[str, Any] = {}
        self._at_work: set[Study] = set()
        self._arrivals: list[Study] = []

        window = viewer.window.main_menu
        window.destroyed.connect(lambda: self._close())
        self.runner = Runner(window)
        self.runner.noticed.connect(self.notice)
        self.runner.failed.connect(self._fail)
        self.runner.finished.connect(self._finish)
        self._settling = QTimer(window)
        self._settling.setSingleShot(True)
        self._settling.timeout.connect(self._settle)

        active = viewer.layers.selection.active
        for layer in viewer.layers:
            self._adopt(layer)
        self._follow(active)
        # The canvas warns of clashing units as soon as it hears of a layer. napari tells plugins
        # last, unless they listen through one of its own emitters.
        self._inserted = EventEmitter(type_name="inserted")
        self._inserted.connect(self._on_inserted)
        viewer.layers.events.inserted.connect(self._inserted, position="first")
        viewer.layers.events.connect(self._on_layers, position="last")
        viewer.layers.selection.events.active.connect(self._on_selection)
        viewer.dims.events.ndisplay.connect(self._on_ndisplay)
        self._settling.start(0)

    def entries(self, stage: Stage) -> Entries:
        return self._entries[stage] | (self.study.entries[stage] if self.study else {})

    def enter(self, stage: Stage, name: str, value: Any) -> None:
        if stage is not catalog.ACQUISITION and name not in (*LABEL_OPTIONS, "points"):
            self._entries[stage][name] = value
        elif self.study:
            self.study.entries[stage][name] = value
        self.edited.emit()

    @property
    def facts(self) -> dict[str, Any]:
        return self.study.facts if self.study else {}

    def keywords(self, stage: Stage) -> dict[str, Any]:
        try:
            return stage.keywords(self.entries(stage), self.facts)
        except InputError as error:
            raise InputError(f"{stage.title}: {error}") from None

    def choose(self, study: Study | None) -> None:
        if study is not self.study:
            self.study = study
            self._announce()
            self.edited.emit()

    def run(self, stages: Callable[[Work], Outcomes]) -> None:
        """Run a method of `Work` on the chosen scan, with the settings as they are now."""
        self.attempt(lambda: self._submit(self.study, stages))

    def attempt(self, action: Callable[[], object]) -> None:
        """Do what a click asks, and show a refusal as a message."""
        self.error, self.notices = "", self.notices if self.runner.busy else []
        self.told.emit()
        try:
            action()
        except InputError as error:
            self._fail(error)

    def add(
        self,
        make_layers: Callable[[], list[LayerData]],
        then: Callable[[Work], Outcomes] | None = None,
        replaced: Sequence[Layer] = (),
    ) -> None:
        """Make the layers of a scan or result off the GUI thread, and add them."""

        def add_all(layers: list[LayerData]) -> None:
            for layer in replaced:
                if layer in self.viewer.layers:
                    self.viewer.layers.remove(layer)
            for made in layers:
                self.viewer.add_layer(Layer.create(*made))
            if then:
                self.run(then)
            self._settle()

        def job() -> Job:
            yield partial(add_all, make_layers())

        self.runner.submit(job)

    def join(self) -> None:
        """Open the files of the selected scans, or else of all, as one series in their place."""
        opened = [study for study in self.studies if isinstance(study.source, str)]
        selected = [study for study in opened if study.scan in self.viewer.layers.selection]
        parts = selected if len(selected) > 1 else opened
        if len(parts) < 2:
            raise InputError("A series takes two or more scans. Open their files or folders first.")

        self.add(
            partial(open_layers, [study.source for study in parts]),
            replaced=[study.scan for study in parts if not study.layers],
        )

    def cancel(self) -> None:
        self.runner.cancel()
        self.notice("Cancelled.")

    def restyle_arrows(self, **changes: Any) -> None:
        """Change fields of the `ArrowStyle`, and redraw the arrows of all scans."""
        self.arrow_style = replace(self.arrow_style, **changes)
        for study in self.studies:
            scene.restyle_arrows(study, self.arrow_style)
        self.edited.emit()

    def notice(self, message: str) -> None:
        if message not in self.notices:
            self.notices.append(message)
            self._tell(message, show_info)

    def _fail(self, error: Exception) -> None:
        self.error = str(error)
        if isinstance(error, MemoryError):
            self.error = "The memory ran out. Crop or bin the scan, or use Run to disk under Save."
        elif not isinstance(error, InputError):
            logging.getLogger(__name__).error("A stage failed", exc_info=error)
            self.error = f"Unexpected {type(error).__name__}: {error}. The log has the details."
        self._tell(self.error, show_warning)
        self.failed.emit()

    def _tell(self, message: str, pop_up: Callable[[str], None]) -> None:
        self.told.emit()
        if not self._has_widget():
            pop_up(message.replace("<", "<\N{ZERO WIDTH SPACE}"))  # or Qt would read it as markup

    def _has_widget(self) -> bool:
        """Whether a widget of ours is docked or floating, and not hidden."""
        return any(
            isinstance(window := dock.window(), QMainWindow | QDockWidget)
            and dock.isVisibleTo(window)
            for dock in self.docks
        )

    def _submit(self, study: Study | None, stages: Callable[[Work], Outcomes]) -> None:
        if study is None:
            raise InputError("There is no scan yet. Open a file or a folder, or try a sample.")
        request = self._request(study)

        def job(work: Work) -> Job:
            for state, made in stages(work):
                yield partial(self._show, study, state, made)

        self._at_work.add(study)
        self.runner.submit(lambda: job(Work(study.state, request)))

    def _request(self, study: Study) -> Request:
        read, align, reconstruct, flow, correct, measure, save = map(
            self.keywords, catalog.PIPELINE
        )
        flow |= {name: from_layer(flow[name]) for name in LABEL_OPTIONS if name in flow}
        points = measure.pop("points", None)
        if points is not None:
            points = np.array([points.data_to_world(point) for point in points.data])
        times = reconstruct.pop("times", None)
        return Request(
            study.source, read, align, reconstruct, flow, correct, measure, save, times, points
        )

    def _show(self, study: Study, state: State, made: list[LayerData]) -> None:
        if state.centers and state.centers is not study.state.centers:
            likeliest = list(state.centers)[len(state.centers) // 2]
            study.entries[catalog.ACQUISITION]["center"] = str(likeliest)
        study.state = state
        if made:
            scene.show(self.viewer, self.studies, study, made)
        if any(kind == "vectors" for *_, kind in made) and self.arrow_style != ArrowStyle():
            scene.restyle_arrows(study, self.arrow_style)
        study.tag_layers()
        self._announce()
        self.edited.emit()

    def _finish(self) -> None:
        """Remove the layers that newer results have outdated."""
        for study in self._at_work:
            outdated = [x for role, x in study.layers.items() if not study.state.has(role)]
            if study.state.result:
                for layer in outdated:
                    self.viewer.layers.remove(layer)
        self._at_work.clear()

    def _announce(self) -> None:
        """Tell the widgets and the console about the chosen scan."""
        if self.study and (state := self.study.state).record.values:
            # Only what is new is sent, which spares the user's own variables of these names.
            # It is also kept here, as the console holds it weakly until it is first opened.
            sent = self._in_console
            current = {"fct": fct, **state.record.values, "result": state.result}
            self._in_console = current = dict.fromkeys(sent) | current
            self.viewer.update_console({k: v for k, v in current.items() if v is not sent.get(k)})
        self.changed.emit()

    def _on_inserted(self, event: Any) -> None:
        self._adopt(event.value)
        scene.agree_on_units(self.viewer, self.studies)

    def _on_layers(self, event: Any) -> None:
        if event.type == "removing":
            scene.enter_canvas_context(self.viewer)
        if event.type == "removed":
            self._release(event.value)
        if event.type in ("removed", "visible"):
            scene.agree_on_units(self.viewer, self.studies)
        if event.type in ("inserted", "removed", "visible", "name", "data", "scale", "units"):
            self._settling.start(0)

    def _adopt(self, layer: Layer) -> None:
        """Take note of a new layer that is a scan, could be one, or is part of a saved result."""
        tag = tag_of(layer) or Tag()
        if any(layer in study.own_layers for study in self.studies):
            return
        if tag.role:
            study = next((s for s in self.studies if s.state.record is tag.record), None)
            if study is None:
                study = Study(State(tag.record), title=tag.facts.get("name", layer.name))
            study.layers[tag.role] = layer
            scene.link_contrast(self.viewer, study, layer)
        elif isinstance(layer, Image) and not layer.rgb:
            study = Study(State(tag.record), layer)
        else:
            return
        if study not in self.studies:
            self.studies.append(study)
            self.choose(study)
            if tag_of(layer):
                self._arrivals.append(study)

    def _release(self, layer: Layer) -> None:
        for tables in self._entries, *(study.entries for study in self.studies):
            for entries in tables.values():
                entries.update({name: None for name, entry in entries.items() if entry is layer})
        for study in [study for study in self.studies if layer in study.own_layers]:
            study.layers = {role: x for role, x in study.layers.items() if x is not layer}
            if not any(x in self.viewer.layers for x in study.own_layers):
                self.studies.remove(study)
                if study in self._at_work:
                    self.cancel()
        if self.study not in self.studies:
            self.choose(self.studies[-1] if self.studies else None)

    def _on_ndisplay(self, event: Any) -> None:
        self.restyle_arrows(in_3d_view=event.value == 3)

    def _on_selection(self, event: Any) -> None:
        self._follow(event.value)

    def _follow(self, layer: Layer | None) -> None:
        self.choose(next((s for s in self.studies if layer in s.own_layers), self.study))

    def _settle(self) -> None:
        """Once napari is done with a change of the layers, line up and greet what has arrived."""
        arrivals, self._arrivals = self._arrivals, []
        if self.study in arrivals:
            self._greet(self.study)
        unread = [s for s in self.studies if isinstance(s.source, str) and not s.layers]
        if arrivals and len(unread) > 1:
            self.notice(f"Each file is open by itself. For one series, choose Open… > {JOIN}.")
        scene.fit_sliders(self.viewer, self.studies)
        self.changed.emit()
        self.edited.emit()

    def _greet(self, study: Study) -> None:
        if not self._has_widget():
            self.viewer.window.add_plugin_dock_widget(*PANEL)
        scene.hide_all_but(self.viewer, self.studies, study.own_layers)
        scene.free_names(self.studies, study, list(study.layers))
        for role, layer in study.layers.items():
            layer.name = role
        scene.restyle_arrows(study, self.arrow_style)
        scene.look_at(self.viewer, study.own_layers)
        if study not in self._at_work:
            self.run(Work.remeasure if study.scan is None else Work.glance)

    def _close(self) -> None:
        self.viewer.layers.events.inserted.disconnect(self._inserted)
        self.viewer.layers.events.disconnect(self._on_layers)
        self.viewer.layers.selection.events.active.disconnect(self._on_selection)
        self.viewer.dims.events.ndisplay.disconnect(self._on_ndisplay)
        del self._of_viewer[id(self.viewer)]
