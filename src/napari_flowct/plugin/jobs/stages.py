"""How each stage is made: the call that is recorded for it, and its layers."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_flowct.compute.estimation.checks.comparison import notice_worse_images
from napari_flowct.compute.estimation.flow import shows_motion
from napari_flowct.compute.measurement.regions import Spans
from napari_flowct.compute.reconstruction.interior import along_flow
from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.compute.runtime.progress import notify
from napari_flowct.pipeline.execution.planning import rows_for
from napari_flowct.pipeline.settings.labels import signal_for
from napari_flowct.pipeline.settings.settings import Settings
from napari_flowct.plugin.jobs.making import Maker
from napari_flowct.plugin.model import layers
from napari_flowct.plugin.model.drawn import body_labels, static_mask
from napari_flowct.plugin.model.plots import plot_image, shift_image
from napari_flowct.plugin.model.record import Name, call
from napari_flowct.plugin.model.reports import may_find_changes
from napari_flowct.plugin.model.request import UNALIGNED
from napari_flowct.plugin.model.saved import arrows_of
from napari_flowct.plugin.model.state import Made

_PREVIEW_SCANS = 4
AS_READ = {"align": UNALIGNED}


class Stages(Maker):
    """A stage that is up to date is not made again."""

    def value(self, name: str) -> Any:
        return self.state.record.values[name]

    @property
    def times(self) -> Any:
        """As an expression."""
        if self.request.source is None:
            return Name("saved.times")
        return self.known.get("times", {"times": self.request.times})["times"]

    @property
    def region(self) -> Spans | None:
        """The box. A preview has a slice of its own."""
        box = self.request.box
        return box and (box[-2:] if self.state.is_preview else box)

    def required_source(self) -> Any:
        if self.request.source is None:
            raise InputError("result-holds-no-views")
        return self.request.source

    def _looked_for_motion(self) -> Made:
        moved = shows_motion(self.value(self.state.subject.path))
        notify("single-scan-moved" if moved else "single-scan-still")
        return Made(value=moved)

    def _align(self) -> None:
        def make() -> Made:
            record = self.defined(**self._align_steps())
            shifts = getattr(record.values.get("aligned"), "shifts", None)
            return Made(record, {"align": self.request.align}, value=shift_image(shifts))

        self.ensure("align", make)
        self.show()

    def _align_steps(self) -> dict[str, Any]:
        if not self.state.is_preview:
            return {"aligned": call("fct.align", Name("acquisition"), **self.request.align)}
        part = self._preview_part()
        first = call("acquisition.select", scans=part.pop("scans"))
        aligned = call("fct.align", first, **self.request.align)
        return {"aligned": aligned, "preview": call("aligned.select", **part)}

    def _preview_part(self) -> dict[str, slice]:
        whole = self.value("acquisition")
        count = min(_PREVIEW_SCANS, whole.n_scans)
        part, told = {"scans": slice(0, count)}, f"the first {count} of {whole.n_scans} scans"
        if len(whole.image_shape) == 3:
            part["rows"] = rows_for(whole, Settings(region=self.request.box, preview=True))
            told = f"slice {part['rows'].start} in {told}"
        notify("preview-part", told=told)
        return part

    def _frames_steps(self) -> dict[str, Any]:
        options = self.request.reconstruct | {"times": self.times, "region": self.region}
        return {"frames": call("fct.reconstruct", self.state.subject, **options)}

    def _reconstruct(self) -> None:
        """From the aligned views if those are up to date, and else from the views as read."""
        options = self.request.reconstruct

        def make() -> Made:
            used = {"reconstruct": options, "times": self.times, "region": self.region}
            made = Made(self.defined(**self._frames_steps()), used)
            return self._with_image("reconstruct", made, "frames")

        is_new = self.ensure("reconstruct", make, **{} if self.has("align") else AS_READ)
        if "flow" in self.state.fitting:  # the times may be new
            self._draw_arrows()
        if is_new:
            self.show(mode="slice", images="frames")

    def _with_image(self, name: str, made: Made, role: str) -> Made:
        return replace(made, layers={role: layers.image_layer(self.result_with(name, made), role)})

    def _through_flow(self) -> None:
        self._align()
        self._reconstruct()
        self.ensure("flow", self._flow)
        if self._keeps_changes:
            self._find_changes()
        self._draw_arrows()
        self.show()

    def _flow(self) -> Made:
        subject, step, options = self.state.subject, self.request.flow_given, {}
        if step:
            notify("console-flow")
        else:
            options = self._flow_options(is_preview=self.state.is_preview)
            step = call("fct.estimate_flow", subject, **options, region=self.region)
        conserve = options.get("conserve")
        check = call("fct.assess", subject, Name("flow"), conserve=conserve, region=self.region)
        used = {"flow": self.state.record.evaluate(options), "region": self.region}
        used["single_scan"] = self.value("acquisition").n_scans == 1
        made = Made(self.defined(flow=step, assessment=check), used)
        return replace(made, value=plot_image(self.result_with("flow", made)))

    def _draw_arrows(self) -> None:
        """Of the flow that there is, even if the controls now ask for another."""
        basis = self.state.made["flow"].basis
        self.ensure("arrows", lambda: arrows_of(self.result), **basis)
        if "changes" in self.state.fitting:
            draw = partial(layers.change_layers, self.result, self.value("changes"))
            self.ensure("moments", lambda: Made(layers=draw()), **basis)

    @property
    def _keeps_changes(self) -> bool:
        return "changes" in self.state.made and may_find_changes(self.value("acquisition"))

    def _find_changes(self) -> None:
        def make() -> Made:
            options = {"conserve": self.request.flow.get("conserve"), "region": self.region}
            step = call("fct.find_changes", self.state.subject, Name("flow"), **options)
            record = self.defined(changes=step)
            if np.isnan(record.values["changes"].time).all():
                notify("no-change-found")
            return Made(record, {"changes": True})

        self.ensure("changes", make)

    def _correct(self) -> None:
        options, inputs = self.request.correct, (self.state.subject, Name("flow"))

        def make() -> Made:
            steps, keywords, box = {}, options, {"region": self.region}
            if "method" not in options:  # the default one chooses weights, which are worth telling
                steps["weights"] = call("fct.correction_settings", *inputs, **options, **box)
                keywords = {"conserve": options.get("conserve"), "**": Name("weights")}
            steps["corrected"] = call("fct.correct", *inputs, times=self.times, **box, **keywords)
            made = Made(self.defined(**steps), {"correct": options, "times": self.times})
            subject, flow = self.state.record.evaluate(list(inputs))
            used = options | made.record.values.get("weights", {})
            part, flow = along_flow(subject, self.region, flow, used.get("conserve", "brightness"))
            notice_worse_images(part.source, flow, used, self.state.settings.reconstruct)
            return self._with_image("correct", made, "corrected")

        if self.ensure("correct", make):
            self.show(mode="slice", images="corrected")

    def _flow_options(self, *, is_preview: bool = False) -> dict[str, Any]:
        options = dict(self.request.flow)
        rows = self.state.record.keywords("preview").get("rows") if is_preview else None
        if options.pop("find_static", None) == "no":
            options["static"] = False
        elif painted := options.get("static"):
            options["static"] = static_mask(painted, self.value("acquisition"), rows)
        if options.pop("find_bodies", None) == "no":
            options["bodies"] = False
        elif painted := options.get("bodies"):
            count = self.value("preview").n_scans if is_preview else None
            options["bodies"] = body_labels(painted, self.value("acquisition"), count, rows)
        if "signal" in options:
            whole = self.value("acquisition")
            values = signal_for(options["signal"], whole).tolist()
            if is_preview:
                part = self.value("preview")
                values = values[: part.n_scans if len(values) == whole.n_scans else len(part.times)]
            options["signal"] = values
        return options
