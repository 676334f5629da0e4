"""How scans, results and settings come into a viewer: opened, joined, greeted and resumed."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from napari.layers import Layer

import napari_flowct as fct
from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.compute.runtime.progress import notify
from napari_flowct.io.opening import Paths
from napari_flowct.io.results.result import has_views
from napari_flowct.messages import Message
from napari_flowct.plugin.jobs import measuring
from napari_flowct.plugin.jobs.resuming import found_sources, resumed, sources_of
from napari_flowct.plugin.jobs.runner import post
from napari_flowct.plugin.jobs.series import work_for
from napari_flowct.plugin.jobs.work import Task, Work
from napari_flowct.plugin.model import catalog, restoring
from napari_flowct.plugin.model.opening import (
    given_layers,
    open_layers,
    series_layers,
    split_settings,
    stacked_layers,
)
from napari_flowct.plugin.model.record import FromConsole
from napari_flowct.plugin.model.state import State
from napari_flowct.plugin.model.study import Study
from napari_flowct.plugin.model.tags import LayerData, tag_in

if TYPE_CHECKING:
    from napari_flowct.plugin.session import Session

PANEL = ("napari-flowct", "Guided panel")
JOIN = "Join scans into a series"


class Arrivals:
    def __init__(self, session: "Session") -> None:
        self._session = session
        self._arrivals: list[Study] = []
        self._waiting: fct.Settings | None = None  # for a scan

    @property
    def _originals(self) -> list[Study]:
        return [study for study in self._session.studies if not study.kept_from]

    @property
    def _opened(self) -> list[Study]:
        """Those that are read from files."""
        return [study for study in self._originals if isinstance(study.tag.source, str)]

    def expect(self, study: Study) -> None:
        """Its layers have been added, and napari is not yet done with them."""
        self._arrivals.append(study)

    def add(
        self,
        make_layers: Callable[[], list[LayerData]],
        then: Task | None = None,
        replaced: Sequence[Layer] = (),
    ) -> None:
        """Make the layers of a scan or result off the GUI thread, and add them."""

        def add_all(layers: list[LayerData]) -> None:
            for layer in replaced:
                if layer in self._session.viewer.layers:
                    self._session.viewer.layers.remove(layer)
            for made in layers:
                self._session.viewer.add_layer(Layer.create(*made))
            if then:
                self._session.run(then)
            self._session.settle()

        self._session.runner.submit(lambda: lambda: post(partial(add_all, make_layers())))

    def open(self, source: Paths) -> None:
        """Scans, saved results, and settings for the scan that is then chosen."""
        files, others = split_settings(source)
        settings = [fct.Settings.load(file) for file in files]
        if others:
            self._waiting = settings[-1] if settings else self._waiting
            self.add(partial(open_layers, others))
        elif self._session.study is None or self._session.study.scan is None:
            self._waiting = settings[-1]
            self._session.messages.notice(Message("settings-wait", name=files[-1].name))
        else:
            self._apply(self._session.study, settings[-1])

    def _apply(self, study: Study, settings: fct.Settings) -> None:
        for sketch in restoring.apply_settings(study, settings):
            self._session.add_sketch(study, sketch)
        self._session.messages.notice(Message("settings-entered", name=study.name))
        self._session.refresh(redraw=True)

    def join(self) -> None:
        """Open the files of the selected scans, or else of all, as one series in their place."""
        opened = self._opened
        selected = [
            study for study in opened if study.scan in self._session.viewer.layers.selection
        ]
        parts = selected if len(selected) > 1 else opened
        if len(parts) < 2:
            raise InputError("nothing-to-join")
        self.add(
            partial(open_layers, [study.tag.source for study in parts]),
            replaced=[study.scan for study in parts if not study.layers],
        )

    def take_as_images(self) -> None:
        """The selected layer is a reconstructed series, or each of several is one time."""
        studies = [
            study
            for study in self._originals
            if study.scan in self._session.viewer.layers.selection
        ]
        if not studies:
            raise InputError("no-layer-selected")
        if studies[1:]:
            self.add(partial(stacked_layers, [study.scan for study in studies]))
            return
        self._session.choose(studies[0])
        self._session.enter(catalog.ACQUISITION, "images", True)
        self._session.run(Work.glance)

    def take(self, given: FromConsole) -> None:
        if isinstance(given.value, fct.Flow):
            self._session.chosen().flow_given = given
            self._session.run(Work.estimate_flow)
        else:
            self._session.attempt(partial(self.add, partial(given_layers, given)))

    def prepared(self) -> list[Study]:
        """Give the studies that have arrived their settings, and return them."""
        session, arrivals, self._arrivals = self._session, self._arrivals, []
        if arrivals and not session.messages.have_a_place():
            session.viewer.window.add_plugin_dock_widget(*PANEL)
        if arrivals and sum(not study.layers for study in self._opened) > 1:
            session.messages.notice(Message("files-apart", join=JOIN))
        for study in arrivals:
            session.guarded(partial(self._prepare, study))
        return arrivals

    def _prepare(self, study: Study) -> None:
        if study.saved:
            for sketch in restoring.restore(study, study.saved):
                self._session.add_sketch(study, sketch)
        elif settings := self._waiting:
            self._waiting = None
            self._apply(study, settings)

    def greet(self, study: Study) -> None:
        """A saved result looks for its acquisition, and that for a result that lacks it."""
        names = [path.name for path in study.paths]
        lacking = (s for s in self._session.studies if s.saved and not s.kept_from)
        if study.saved:
            if paths := found_sources(study.saved, study.paths):
                self._resume(study, paths)
            elif lost := sources_of(study.saved):
                self._session.messages.notice(Message("source-lost", path=lost[0]))
            self._session.submit(study, measuring.remeasure)
        elif names and (
            waiting := next(
                (s for s in lacking if s.saved and [p.name for p in sources_of(s.saved)] == names),
                None,
            )
        ):
            self._resume(waiting, study.paths, opened=study)
        else:
            self._session.submit(study, Work.glance)

    def _resume(self, study: Study, paths: list[Path], opened: Study | None = None) -> None:
        """Give a saved result its acquisition. One that is `opened` gives up its place to it."""
        assert study.saved
        request, earlier = self._session.forms.request(study), study.state
        layers_of = open_layers if has_views(study.saved) else series_layers

        def job() -> None:
            (scan,) = layers_of(paths)
            asked = replace(request, source=tag_in(scan).source)
            if state := resumed(work_for(State(), asked, lambda *_, **__: None), earlier):
                post(partial(link, scan, state))
            else:
                notify("source-differs", path=paths[0], name=study.name)

        def link(scan: LayerData, state: State) -> None:
            if study in self._session.studies and study.scan is None:
                study.scan, study.state = Layer.create(*scan), state
                study.scan.visible = False
                self._session.canvas.insert(0, study.scan)
                if opened and opened.scan in self._session.viewer.layers:
                    self._session.viewer.layers.remove(opened.scan)
                    self._session.choose(study)
                    self._session.submit(study, measuring.remeasure)
                self._session.show(study, state, mode="slice")

        self._session.runner.submit(lambda: job)
