"""The stages as they run off the GUI thread: each adds to the record and yields what to show."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_flowct.compute.estimation.center import center_previews, find_center
from napari_flowct.compute.estimation.comparison import notice_worse_images, shows_motion
from napari_flowct.compute.measurement.acquisition import Acquisition, center_column, center_row
from napari_flowct.compute.motion.arrows import step_within
from napari_flowct.compute.reconstruction.correction import correction_bytes
from napari_flowct.compute.runtime.errors import InputError, require_choice
from napari_flowct.compute.runtime.progress import notify
from napari_flowct.io.results.result import Result
from napari_flowct.pipeline.execution.planning import plan
from napari_flowct.pipeline.settings.options import LABEL_OPTIONS
from napari_flowct.pipeline.settings.settings import Settings
from napari_flowct.plugin import layers
from napari_flowct.plugin.drawn import body_labels, static_mask, track_seeds
from napari_flowct.plugin.layers import LayerData
from napari_flowct.plugin.plots import plot_image, shift_image
from napari_flowct.plugin.record import Name, call
from napari_flowct.plugin.saving import named, save_part
from napari_flowct.plugin.state import MEASURES, PARTS, State, with_saved_parts

_PREVIEW_SCANS = 4
_MEASURED_PIXELS = 2**21
_CENTER_OFFSETS = np.arange(-8, 8.5, 0.5)
# A scan that has just been opened is reconstructed unasked if that takes no longer.
_QUICK_SECONDS = 20


@dataclass(frozen=True)
class Request:
    """What the controls said at a click: the keywords of each stage.

    `points` are the world coordinates of the points to track.
    """

    source: Any
    read: dict[str, Any]
    align: dict[str, Any]
    reconstruct: dict[str, Any]
    flow: dict[str, Any]
    correct: dict[str, Any]
    measure: dict[str, Any]
    save: dict[str, Any]
    times: list[float] | None
    points: np.ndarray | None


Outcomes = Iterator[tuple[State, list[LayerData]]]


class Work:
    """Takes a scan's state further. Each stage first makes whatever it lacks."""

    def __init__(self, state: State, request: Request) -> None:
        self.state, self.request = state, request

    def acquire(self, *, afresh: bool = False) -> Outcomes:
        """Read if the options are new. `afresh` also notices files that have been edited."""
        source, options = self.request.source, self.request.read
        if source is None:
            raise InputError("A saved result holds no views. Open the scan that it was made from.")
        step = call("fct.read", source, **options)
        known = self.state.record.steps.get("acquisition") == step
        if afresh or not known:
            record = self.state.record.define("acquisition", step)
            new = record.values["acquisition"]
            if not known or not _alike(new, self._value("acquisition")):
                self.state = State(record, Settings(read=options))
        try:
            estimate = str(plan(self._value("acquisition"), self._planned()))
        except InputError as refusal:
            estimate = str(refusal)
        yield self._shown(estimate=estimate)

    def glance(self) -> Outcomes:
        """Read, and reconstruct if that is quick."""
        yield from self.acquire(afresh=True)
        yield from self._look()

    def _look(self) -> Outcomes:
        need = plan(self._value("acquisition"), self._planned("reconstruct"))
        if need.seconds["reconstruct"] < _QUICK_SECONDS and need.disk < need.budget / 4:
            yield from self._reconstruct()
        else:
            notify("This scan is large. Try Preview before a long run.")

    def find_axis(self) -> Outcomes:
        yield from self.acquire()
        acquisition, options = self._value("acquisition"), self.request.read
        found = center_column(acquisition) if "center" in options else find_center(acquisition)
        previews = center_previews(acquisition, found + _CENTER_OFFSETS)
        # The center is given in the file's columns, before crop and binning.
        first = options.get("columns", [0])[0] or 0
        columns = first + (found + _CENTER_OFFSETS + 0.5) * options.get("binning", 1) - 0.5
        centers = dict(zip(columns.round(2).tolist(), previews, strict=True))
        yield self._shown(layers.center_layer(Result.of(acquisition), previews), centers=centers)

    def align(self) -> Outcomes:
        """Align, and show the frames that this gives."""
        yield from self.acquire()
        yield from self._align(Name("acquisition"))
        yield from self._look()

    def reconstruct(self) -> Outcomes:
        yield from self._begin("reconstruct")
        yield from self._reconstruct()

    def estimate_flow(self) -> Outcomes:
        yield from self._begin("flow")
        if "frames" not in self.state.record.values:
            yield from self._reconstruct()
        yield from self._estimate_flow()

    def correct(self) -> Outcomes:
        yield from self._begin("correct")
        if "frames" not in self.state.record.values:
            yield from self._reconstruct()
        if "flow" not in self.state.record.values:
            yield from self._estimate_flow()
        yield from self._correct()

    def measure(self, *, visible: bool = True) -> Outcomes:
        if "flow" not in self.state.record.values:
            yield from self.estimate_flow()
        options = dict(self.request.measure)
        step = options.pop("every", step_within(self._value("flow").shape, _MEASURED_PIXELS))
        options["step"] = None if step == 1 else step
        yield from self._measure(options.pop("quantity"), options, visible)
        if (points := self.request.points) is not None:
            yield from self._track(track_seeds(points, self._result))

    def remeasure(self) -> Outcomes:
        """Make again the plots, measures and tracks that a saved result was shown with."""
        chosen = self._value("saved").chosen
        yield self._shown(
            plot=plot_image(self._result), shift_plot=shift_image(self._result.shifts)
        )
        for quantity, options in chosen.get("measure", {}).items():
            known = {name: options.get(name) for name in ("since", "grid", "step", "error")}
            yield from self._measure(quantity, known, visible=False)
        if seeds := chosen.get("tracks"):
            yield from self._track(seeds)

    def save(self) -> Outcomes:
        what, path, overwrite = self._destination()
        if what == "acquisition" or (
            what == "settings" and self.request.flow.keys() & LABEL_OPTIONS
        ):
            yield from self.acquire()
        if what == "settings":
            settings = self.state.record.evaluate(self._settings_call())
            settings.save(path, overwrite=overwrite)
        else:
            role = self.request.measure["quantity"] if what == "measure" else what
            values = self.state.record.values
            save_part(role, path, values, self.state.result, overwrite=overwrite)
        notify(f"Saved {path}.")

    def run_all(self) -> Outcomes:
        yield from self.acquire(afresh=True)
        yield from self._begin("correct")
        yield from self._stages()
        if "path" in self.request.save:
            yield from self.save()

    def preview(self) -> Outcomes:
        """All stages on the first scans, and on the middle slice of a volume."""
        yield from self.acquire()
        whole = self._value("acquisition")
        count = min(_PREVIEW_SCANS, whole.n_scans)
        part, told = {}, f"the first {count} of {whole.n_scans} scans"
        if len(whole.image_shape) == 3:
            row = min(max(round(center_row(whole)), 0), whole.image_shape[0] - 1)
            part["rows"], told = slice(row, row + 1), f"slice {row} in {told}"
        self._forget(*PARTS, "saved", times=None)
        yield from self._align(call("acquisition.select", scans=slice(0, count)))
        self._define("preview", call("aligned.select", **part))
        notify(f"This preview shows {told}.")
        yield from self._stages()

    def run_to_disk(self) -> Outcomes:
        _, path, overwrite = self._destination("result")
        yield from self.acquire()
        self._forget(*PARTS, "preview", "aligned", times=self.request.times)
        options = {name: self.request.save.get(name) for name in ("memory", "scheduler")}
        arguments = Name("acquisition"), str(path), self._settings_call()
        self._define("saved", call("fct.run", *arguments, **options, overwrite=overwrite or None))
        pose = {name: Name(f"saved.{name}") for name in ("geometry", "shifts", "notes")}
        self._define("aligned", call("replace", Name("acquisition"), **pose))
        record, settings = (
            with_saved_parts(self.state.record),
            self.state.record.evaluate(arguments[2]),
        )
        self.state = replace(self.state, record=record, settings=settings)
        plots = {"plot": plot_image(self._result), "shift_plot": shift_image(self._result.shifts)}
        yield self._shown(*layers.result_layers(self._result), **plots)
        notify(f"Saved {path}.")

    def _begin(self, until: str) -> Outcomes:
        """Bring the acquisition up to date, and see that the stages fit in memory."""
        yield from self.acquire()
        acquisition = self._value("acquisition")
        need = plan(acquisition, self._planned(until))
        needed = need.disk + (correction_bytes(acquisition) if "correct" in need.seconds else 0)
        if needed > need.budget:
            raise InputError(
                f"This needs about {needed / 1e9:.1f} GB of memory at once, and "
                f"{need.budget / 1e9:.1f} GB can be spared. Use Run to disk under Save, or crop "
                "or bin under Acquisition."
            )
        times = self.request.times and tuple(self.request.times)
        timed = ("frames", "corrected", "tracks", *MEASURES.values())
        self._forget("preview", *(timed if times != self.state.settings.times else ()), times=times)
        if until != "reconstruct" or "aligned" in self.state.record.values:
            yield from self._align(Name("acquisition"))

    def _align(self, views: Any) -> Outcomes:
        """Align these views, unless that has been done with the same options."""
        options, known = self.request.align, self.state.record.steps.get("aligned")
        step = call("fct.align", views, **options)
        by_run = known is not None and known.function == "replace" and views == Name("acquisition")
        if known == step or (by_run and options == self.state.settings.align):
            return
        self._forget(*PARTS, "saved", times=self.state.settings.times)
        self._define("aligned", step, align=options)
        yield self._shown(plot=None, shift_plot=shift_image(self._value("aligned").shifts))

    def _stages(self) -> Outcomes:
        yield from self._reconstruct()
        if self._value("acquisition").n_scans == 1 and not self.state.settings.single_scan:
            moved = shows_motion(self._value(self.state.subject.path))
            told = "The object seems to have moved." if moved else "It shows no motion."
            notify(f"This is a single scan, so it is only reconstructed. {told}")
            yield self._shown(moved=moved)
            return
        yield from self._estimate_flow()
        yield from self._correct()
        yield from self.measure(visible=False)

    def _reconstruct(self) -> Outcomes:
        options = self.request.reconstruct
        step = call("fct.reconstruct", self.state.subject, **options, times=self._times)
        self._define("frames", step, reconstruct=options)
        result = self._result
        made = [layers.image_layer(result, "frames")]
        if result.flow:  # the times may be new
            made += layers.flow_layers(result, result.flow)
        yield self._shown(*made, centers={})

    def _estimate_flow(self) -> Outcomes:
        options = self._flow_options(self.state.record.keywords("preview").get("rows"))
        subject = self.state.subject
        step = call("fct.estimate_flow", subject, **options)
        used = {"flow": self.state.record.evaluate(options)}
        self._define("flow", step, **used, single_scan=self._value("acquisition").n_scans == 1)
        yield self._shown(*layers.flow_layers(self._result, self._value("flow")), plot=None)
        self._define(
            "assessment",
            call("fct.assess", subject, Name("flow"), conserve=options.get("conserve")),
        )
        yield self._shown(plot=plot_image(self._result))

    def _correct(self) -> Outcomes:
        options, inputs = self.request.correct, (self.state.subject, Name("flow"))
        keywords = options
        self._forget("weights", times=self.state.settings.times)
        if "method" not in options:  # the default method chooses weights, which are worth telling
            self._define("weights", call("fct.correction_settings", *inputs, **options))
            keywords = {"conserve": options.get("conserve"), "**": Name("weights")}
        step = call("fct.correct", *inputs, times=self._times, **keywords)
        self._define("corrected", step, correct=options)
        yield self._shown(layers.image_layer(self._result, "corrected"))
        subject, flow, used = self.state.record.evaluate([*inputs, options])
        used |= self.state.record.values.get("weights", {})
        notice_worse_images(subject, flow, used, self.state.settings.reconstruct)

    def _measure(self, quantity: str, options: dict[str, Any], visible: bool) -> Outcomes:
        arguments = Name("flow"), quantity, self.state.subject
        require_choice("quantity", quantity, MEASURES)  # it may come from a file
        variable = MEASURES[quantity]
        self._define(variable, call("fct.measure", *arguments, **options, times=self._times))
        layer = layers.measure_layer(
            self._result,
            quantity,
            self._value(variable),
            options["step"] or 1,
            bool(options.get("error")),
        )
        layer[1]["visible"] = visible
        yield self._shown(layer)

    def _track(self, seeds: list[dict[str, Any]]) -> Outcomes:
        flow, subject = Name("flow"), self.state.subject
        calls = [
            call("fct.track", flow, seed["points"], subject, since=seed["since"], times=self._times)
            for seed in seeds
        ]
        self._define(
            "tracks", calls[0] if len(calls) == 1 else call("np.concatenate", calls, axis=1)
        )
        yield self._shown(layers.track_layer(self._result, self._value("tracks")))

    def _flow_options(self, rows: slice | None = None) -> dict[str, Any]:
        options = dict(self.request.flow)
        if options.pop("find_static", None) == "no":
            options["static"] = False
        elif painted := options.get("static"):
            options["static"] = static_mask(painted, self._value("acquisition"), rows)
        if options.pop("find_bodies", None) == "no":
            options["bodies"] = False
        elif painted := options.get("bodies"):
            count = (
                self._value("preview").n_scans if "preview" in self.state.record.values else None
            )
            options["bodies"] = body_labels(painted, self._value("acquisition"), count, rows)
        return options

    def _settings_call(self) -> Any:
        request = self.request
        tables = {
            "read": request.read,
            "align": request.align,
            "reconstruct": request.reconstruct,
            "flow": self._flow_options(),
            "correct": request.correct,
            "times": request.times,
            "single_scan": self.state.settings.single_scan,
        }
        return call("fct.Settings", **{stage: table for stage, table in tables.items() if table})

    def _planned(self, until: str = "correct") -> Settings:
        request = self.request
        flow = {n: v for n, v in request.flow.items() if not n.endswith(LABEL_OPTIONS)}
        return Settings(
            reconstruct=request.reconstruct,
            flow=flow,
            correct=request.correct,
            times=request.times,
            until=until,
            single_scan=True,
        )

    def _destination(self, what: str | None = None) -> tuple[str, Path, bool]:
        options = self.request.save
        what = what or options["what"]
        if "path" not in options:
            raise InputError("There is no path to save to. Choose one under Save.")
        return what, named(options["path"], what), options.get("overwrite", False)

    def _define(self, name: str, step: Any, **used: Any) -> None:
        record = self.state.record.define(name, step)
        self.state = replace(
            self.state, record=record, settings=replace(self.state.settings, **used)
        )

    def _forget(self, *names: str, times: Any) -> None:
        record, settings = (
            self.state.record.without(*names),
            replace(self.state.settings, times=times),
        )
        self.state = replace(self.state, record=record, settings=settings)

    def _shown(self, *made: LayerData, **changes: Any) -> tuple[State, list[LayerData]]:
        self.state = replace(self.state, **changes)
        return self.state, list(made)

    def _value(self, name: str) -> Any:
        return self.state.record.values[name]

    @property
    def _result(self) -> Result:
        result = self.state.result
        assert result is not None
        return result

    @property
    def _times(self) -> Any:
        if self.state.subject == Name("saved"):
            return Name("saved.times")
        return self.state.settings.times and list(self.state.settings.times)


def _alike(a: Acquisition, b: Acquisition) -> bool:
    """Two views stand for the data, since other flats or darks would change them all."""
    pairs = (a.angles, b.angles), (a.timestamps, b.timestamps), (a.data[[0, -1]], b.data[[0, -1]])
    return a.geometry == b.geometry and all(np.array_equal(*pair) for pair in pairs)
