"""What the buttons do, off the GUI thread. Each first brings the earlier stages up to date."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from napari_flowct.compute.estimation.alignment.center import center_previews, matched_center
from napari_flowct.compute.measurement.acquisition import center_column
from napari_flowct.compute.reconstruction.correction import correction_bytes
from napari_flowct.compute.reconstruction.interior import interior
from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.compute.runtime.progress import notify, watch
from napari_flowct.io.preparation.in_use import column_in_file
from napari_flowct.io.preparation.preparing import stored_views
from napari_flowct.io.reading import as_raw
from napari_flowct.io.results.result import Result
from napari_flowct.io.scan.options import ReadOptions
from napari_flowct.messages import message_of
from napari_flowct.pipeline.execution.planning import plan
from napari_flowct.pipeline.execution.source import identity_of
from napari_flowct.pipeline.settings.options import LABEL_OPTIONS
from napari_flowct.pipeline.settings.settings import Settings, named_files
from napari_flowct.plugin.jobs.converting import lengths_of
from napari_flowct.plugin.jobs.stages import AS_READ, Stages
from napari_flowct.plugin.model import layers
from napari_flowct.plugin.model.record import Name, Record, call, paths_in
from napari_flowct.plugin.model.saved import stages_of
from napari_flowct.plugin.model.state import Made

_FROM_ELSEWHERE = (*LABEL_OPTIONS, "signal")  # options of the flow that come from layers or files
_CENTER_OFFSETS = np.arange(-8, 8.5, 0.5)
# A center that is found this near to the one in use, in pixels, is that one.
_SAME_CENTER = 0.25
# A scan that has just been opened is reconstructed unasked if that takes no longer.
_QUICK_SECONDS = 20
# The fields of the settings that belong to a stage, beside the one of its name.
_ALSO_USED = {
    "reconstruct": ("times", "region"),
    "flow": ("single_scan", "region"),
    "correct": ("times",),
}


class Work(Stages):
    """Each public method is what a button does."""

    def glance(self) -> None:
        """Read, and reconstruct if that is quick."""
        self.acquire()
        self._look()

    def look_at_views(self, mode: str) -> None:
        """The "projections" or the "sinogram", which need no angles."""

        def make() -> Made:
            options = ReadOptions(**self.request.read)
            with watch(on_notice=lambda _: None):  # reading gives the same
                raw = as_raw(self.state.record.evaluate(self.required_source()), options.dataset)
                return Made(layers={mode: layers.view_layer(stored_views(raw, options), mode)})

        self.ensure(mode, make)
        self.show(mode=mode)

    def find_axis(self) -> None:
        """Search, whatever center is given."""
        self.acquire()
        acquisition, options = self.value("acquisition"), ReadOptions(**self.request.read)
        used, found = center_column(acquisition), matched_center(acquisition)
        if found is None:
            notify("no-likeliest-center")
            found = used
        is_same = abs(found - used) < _SAME_CENTER
        tried = (used if is_same else found) + _CENTER_OFFSETS
        layer = layers.center_layer(Result.of(acquisition), center_previews(acquisition, tried))
        first = (self.request.read.get("columns") or [0])[0] or 0
        centers = column_in_file(tried, first, options.binning).round(2).tolist()
        made = Made(layers={"centers": layer}, value=centers, basis=self.basis("centers"))
        self.state = self.state.having("centers", made)
        middle = len(centers) // 2
        self.show(mode="centers", center=middle, entered=None if is_same else centers[middle])

    def align(self) -> None:
        """Align, and show the frames that this gives."""
        self.acquire()
        self._choose(preview=False)
        self._align()
        self._look()

    def reconstruct(self) -> None:
        self._begin("reconstruct")
        if "align" in self.state.made:
            self._align()
        self._reconstruct()
        self.show(mode="slice", images="frames")

    def estimate_flow(self) -> None:
        self._begin("flow")
        self._through_flow()
        self.show(mode="slice", arrows=True)

    def correct(self) -> None:
        self._begin("correct")
        self._through_flow()
        self._correct()
        self.show(mode="slice", images="corrected")

    def find_changes(self) -> None:
        """From then on, they are found again with each new flow."""
        self.acquire()
        self.update(flow=True)
        self._find_changes()
        self._draw_arrows()
        self.show(mode="slice", overlay="change-time", arrows=False)

    def run_all(self) -> None:
        self._begin("correct")
        self._all_stages()

    def preview(self) -> None:
        """All stages on the first scans, and on the middle slice of a volume."""
        self.acquire()
        self._choose(preview=True)
        self._all_stages()

    def update(self, *, flow: bool = False) -> None:
        """Bring up to date the stages that have been run, and with `flow` at least that one."""
        if self.request.source is None:
            return
        made = self.state.made
        self.acquire()
        self._choose(preview=self.state.is_preview)
        if not self.state.is_preview and (flow or "reconstruct" in made):
            self._require_room("correct" if "correct" in made else "reconstruct")
        if flow or "flow" in made:
            self._through_flow()
        elif "align" in made:
            self._align()
        if "reconstruct" in made:
            self._reconstruct()
        if "correct" in made:
            self._correct()

    def acquire(self) -> None:
        """Read, unless the options and the files are as they were."""
        source, options = self.required_source(), self.request.read
        used = self.state.record.evaluate(options)
        named = Settings(read=used, flow={"signal": self.request.flow.get("signal")})
        files = identity_of([*paths_in(source), *named_files(named.located())], Settings())
        self.known["files"] = {"files": files}
        self.ensure("read", lambda: Made(self.defined(**self._read_steps()), {"read": used}))
        self.known |= lengths_of(self.value("acquisition"), options.get("binning", 1))
        self._convert()
        try:
            estimate = str(plan(self.value("acquisition"), self._planned()))
        except InputError as refusal:
            estimate = message_of(refusal)
        self.state = replace(self.state, estimate=estimate)
        self.show()

    def adopt(self, saved: Record, notices: tuple[str, ...]) -> None:
        """Take the stages of the variable `saved` as made from the scan and the settings."""
        self._choose(preview=False)
        record = self.state.record | saved
        if not self.request.read.get("images"):
            fitted = {name: Name(f"saved.geometry.{name}") for name in ("center", "tilt")}
            pose: dict[str, Any] = {name: Name(f"saved.{name}") for name in ("shifts", "notes")}
            pose["geometry"] = call("replace", Name("acquisition.geometry"), **fitted)
            record = record.define("aligned", call("replace", Name("acquisition"), **pose))
        record = record.only("saved", "aligned")
        used, stages = vars(self.state.record.evaluate(self.settings_call())), stages_of(record)
        stages["align"] = replace(stages["align"], record=record)
        last = "arrows" if "arrows" in stages else "reconstruct"
        for name, made in stages.items():
            own = {key: used[key] for key in (name, *_ALSO_USED.get(name, ())) if key in used}
            made = replace(made, basis=self.basis(name), settings=own)
            self.state = self.state.having(name, replace(made, notices=notices * (name == last)))

    def settings_call(self) -> Any:
        """The settings that the controls ask for."""
        request = self.request
        tables = {
            "read": request.read,
            "align": request.align,
            "reconstruct": request.reconstruct,
            "flow": self._flow_options(),
            "correct": request.correct,
            "times": request.times,
            "region": request.box,
            "single_scan": self.state.settings.single_scan,
            "changes": self._keeps_changes,
        }
        return call("fct.Settings", **{stage: table for stage, table in tables.items() if table})

    def _read_steps(self) -> dict[str, Any]:
        return {"acquisition": call("fct.read", self.required_source(), **self.request.read)}

    def _choose(self, *, preview: bool) -> None:
        """A preview has an image for each of its scans."""
        self.known["preview"] = {"preview": preview}
        self.known.pop("times", None)
        if preview:
            self.known["times"] = {"times": None}

    def _convert(self) -> None:
        """Bring to the scan's unit what differs in nothing else."""
        self._choose(preview=self.state.is_preview)
        if self.has_but_for_scale("align"):
            self._align()
        if self.has_but_for_scale("reconstruct", **{} if self.has("align") else AS_READ):
            self._reconstruct()
        if self.has_but_for_scale("flow"):
            self.ensure("flow", self._flow)
            if self.has_but_for_scale("changes"):
                self._find_changes()
            self._draw_arrows()
        if self.has_but_for_scale("correct"):
            self._correct()

    def _look(self) -> None:
        self._choose(preview=False)
        unaligned = dict.fromkeys(("center", "tilt", "shifts"), False)
        need = plan(
            self.value("acquisition"), replace(self._planned("reconstruct"), align=unaligned)
        )
        if need.seconds["reconstruct"] < _QUICK_SECONDS and need.disk < need.budget / 4:
            self._reconstruct()
            self.show(mode="slice", **{} if self.has("correct") else {"images": "frames"})
        else:
            notify("large-scan")

    def _begin(self, until: str) -> None:
        self.acquire()
        self._choose(preview=False)
        self._require_room(until)

    def _require_room(self, until: str) -> None:
        acquisition = self.value("acquisition")
        need = plan(acquisition, self._planned(until))
        part = interior(acquisition, self.request.box).source
        needed = need.disk + (correction_bytes(part) if "correct" in need.seconds else 0)
        is_on_disk = self.has("align") and "saved" in self.state.made["align"].record.values
        if needed > need.budget and not (is_on_disk and self.has(until)):
            raise InputError("too-large-for-window", needed=needed / 1e9, budget=need.budget / 1e9)

    def _all_stages(self) -> None:
        is_single = self.value("acquisition").n_scans == 1
        if is_single and not ("flow" in self.state.made or self.request.flow_given):
            self._align()
            self._reconstruct()
            self.ensure("motion", self._looked_for_motion)
            self.show(mode="slice", images="frames")
            return
        self._through_flow()
        self._correct()
        has_bodies = self.value("flow").partition is not None
        self.show(mode="slice", images="corrected", overlay="bodies" if has_bodies else None)

    def _planned(self, until: str = "correct") -> Settings:
        request = self.request
        flow = {n: v for n, v in request.flow.items() if not n.endswith(_FROM_ELSEWHERE)}
        return Settings(
            reconstruct=request.reconstruct,
            flow=flow,
            correct=request.correct,
            times=request.times,
            region=request.box,
            until=until,
            single_scan=True,
        )


Task = Callable[[Work], None]
