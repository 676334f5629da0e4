"""What the buttons of each stage do."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.io.results.result import Result
from napari_flowct.io.scan.options import BEAMS
from napari_flowct.pipeline.exports.curves import TIME
from napari_flowct.pipeline.settings.settings import Settings, named_files
from napari_flowct.plugin.jobs import exporting, measuring
from napari_flowct.plugin.jobs.exporting import Export
from napari_flowct.plugin.jobs.work import Task, Work
from napari_flowct.plugin.model import catalog, sketches
from napari_flowct.plugin.model.controls import Stage
from napari_flowct.plugin.model.opening import simulated_layers
from napari_flowct.plugin.model.record import call, from_layer
from napari_flowct.plugin.model.saving import destination
from napari_flowct.plugin.session import Session
from napari_flowct.plugin.view.legends import Camera

Action = tuple[str, Callable[[Session], object]]


def _running(task: Task) -> Callable[[Session], None]:
    return partial(Session.run, task=task)


def run_all(session: Session) -> None:
    if "after_run_all" in session.forms.keywords(catalog.SAVE, session.chosen()):
        session.run(partial(exporting.run_and_save, _export(session, "result", is_preview=False)))
    else:
        session.run(Work.run_all)


def _save(session: Session) -> None:
    session.run(partial(exporting.save, _export(session, is_preview=session.state.is_preview)))


def _run_to_disk(session: Session) -> None:
    session.run(partial(exporting.run_to_disk, _export(session, "result", is_preview=False)))


def _export(session: Session, what: str | None = None, *, is_preview: bool) -> Export:
    study = session.chosen()
    request = session.forms.request(study)
    what, overwrite = what or request.save["what"], request.save.get("overwrite", False)
    path = destination(study, request, what, is_preview=is_preview)
    scans = study.paths if study.scan is not None else []
    tables = request.plot.get("log"), request.tracks.get("points_file"), request.save.get("mesh")
    inputs = [
        *scans,
        *named_files(Settings(read=study.state.record.evaluate(request.read)).located()),
    ]
    inputs += [Path(table).expanduser() for table in tables if table]
    return Export(what, path, overwrite, inputs, Camera(session.viewer, session.legends))


def _estimate_flow(session: Session) -> None:
    session.chosen().flow_given = None
    session.run(Work.estimate_flow)


def _simulate(session: Session) -> None:
    options = session.forms.keywords(catalog.SIMULATE, None)
    if "image" in options:
        options["phantom"] = from_layer(options.pop("image"))
    if faults := {name: options.pop(name) for name in catalog.FAULTS if name in options}:
        options["faults"] = faults
    beam, names = options.pop("beam"), ("source_to_axis", "axis_to_detector", "center")
    geometry = {name: options.pop(name) for name in names if name in options}
    if beam != "parallel" and not set(names[:2]) <= set(geometry):
        raise InputError("simulation-needs-distances", beam=beam)
    if geometry:
        options["geometry"] = call(f"fct.{BEAMS[beam].__name__}", **geometry)
    session.arrivals.add(partial(simulated_layers, "simulation", options))


def _paint_mask(session: Session) -> None:
    result = _images(session)
    layer = session.offer(sketches.painting(result, "static", np.zeros(result.image_shape, "u1")))
    layer.mode, layer.n_edit_dimensions = "paint", layer.ndim


def _paint_bodies(session: Session) -> None:
    result = _images(session)
    if session.request.times:
        raise InputError("bodies-need-scan-frames")
    blank = np.zeros((len(result.times), *result.image_shape), np.uint16)
    layer = session.offer(sketches.painting(result, "bodies", blank))
    layer.mode, layer.n_edit_dimensions = "paint", layer.ndim - 1


def _place_points(session: Session) -> None:
    session.offer(sketches.points(_images(session))).mode = "add"


def _draw(along: str, tool: str, session: Session) -> None:
    result = _images(session)
    if (layer := session.entries(catalog.PLOT).get("region")) is None:
        layer = session.offer(sketches.shapes(result))
    session.enter(catalog.PLOT, "along", along)
    session.viewer.layers.selection.active = layer
    layer.mode = tool


def _draw_box(session: Session) -> None:
    data, options, kind = sketches.shapes(_images(session)).layer
    layer = session.draw_box((data, options | {"name": "new box", "edge_color": "gold"}, kind))
    session.viewer.layers.selection.active = layer
    layer.mode = "add_rectangle"


def _images(session: Session) -> Result:
    session.look(mode="slice")
    if (result := session.chosen().shown) is None:
        raise InputError("no-frames-yet")
    return result


# The buttons of each stage: their text, tooltip and effect.
ACTIONS: dict[Stage, dict[str, Action]] = {
    catalog.SIMULATE: {"Simulate": ("Scan an object while it moves.", _simulate)},
    catalog.ACQUISITION: {
        "Apply": ("Prepare the views with these settings, and look.", _running(Work.glance)),
        "Find axis": ("Slide through centers around the likeliest.", _running(Work.find_axis)),
        "Draw box": ("Drag on the image, to work only on that part. Then Apply.", _draw_box),
    },
    catalog.ALIGN: {
        "Align": ("Fit the axis and the shift of each view, and look.", _running(Work.align))
    },
    catalog.RECONSTRUCT: {
        "Reconstruct": ("Reconstruct each scan as if nothing moved.", _running(Work.reconstruct))
    },
    catalog.FLOW: {
        "Estimate flow": ("Find how matter moves.", _estimate_flow),
        "Paint mask": ("Add a Labels layer, to paint what does not move.", _paint_mask),
        "Paint bodies": ("Add a Labels layer, to paint parts that move apart.", _paint_bodies),
    },
    catalog.CORRECT: {
        "Correct": ("Reconstruct again, following the flow.", _running(Work.correct))
    },
    catalog.CHANGES: {
        "Find changes": ("Map change that is not motion.", _running(Work.find_changes))
    },
    catalog.MEASURE: {
        "Measure": ("Show the quantity, and track the points.", _running(measuring.measure)),
        "Remove motion": (
            "Carry all images to one time. What then differs, such as a crack, is the residual.",
            _running(measuring.remove_motion),
        ),
        "Place points": ("Add a Points layer, to click on what to track.", _place_points),
    },
    catalog.PLOT: {
        "Draw region": (
            "Drag on the image. The plot follows as you move the shape.",
            partial(_draw, TIME, "add_rectangle"),
        ),
        "Draw line": (
            "Drag on the image, for a profile along that line.",
            partial(_draw, catalog.ALONG_LINES, "add_line"),
        ),
        "Plot": ("Bring the stages up to date, and plot.", _running(measuring.plot)),
    },
    catalog.SAVE: {
        "Save": ("Write what has been made.", _save),
        "Run to disk": (
            "Run all stages chunk by chunk into the folder, for data larger than memory. "
            "An interrupted run resumes.",
            _run_to_disk,
        ),
    },
}
