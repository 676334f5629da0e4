"""From the binning at which all images fit in memory to the one that the flow deserves."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_flowct.compute.estimation.search.blocks import Level, block_layout, refined_by_blocks
from napari_flowct.compute.estimation.search.borders import may_slip
from napari_flowct.compute.estimation.search.detail import halved, probe_bytes, useful_binning
from napari_flowct.compute.estimation.search.loop import SplineOptions
from napari_flowct.compute.measurement.acquisition import Acquisition
from napari_flowct.compute.measurement.loading import binning_within
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.motion.reshaping import rescaled, slice_flow, stack_flow
from napari_flowct.compute.reconstruction.outside import outside_margin
from napari_flowct.compute.runtime.jobs import RunJobs, answer_of
from napari_flowct.compute.runtime.progress import notify, part

_STAGE = "Refining the flow"
# Larger images are binned. A flow has far fewer degrees of freedom than they have pixels.
_MOST_COLUMNS, _MOST_PIXELS = 640, 2_500_000


def default_binning(acquisition: Acquisition) -> int:
    return binning_within(acquisition, _MOST_COLUMNS, _MOST_PIXELS)


def finer_levels(binning: int, finest: int) -> list[int]:
    """Each is at most twice as fine as the last, so that its flow is right to about a pixel."""
    levels = []
    while binning > finest:
        binning = max(halved(binning), finest)
        levels.append(binning)
    return levels


def at_full_size(flow: Flow, binning: int, shape: tuple[int, ...]) -> Flow:
    """A spline flow of binned images, with the lengths in its report."""
    flow = rescaled(stack_flow(flow) if len(flow.shape) < len(shape) else flow, binning, shape)
    report: dict[str, Any] = {**flow.report, "binning": binning}
    if "error_length" in report:
        report["spacing"] = flow.spacing
        report["smoothness"] = [round(length * binning, 1) for length in report["smoothness"]]
        report["error_length"] = round(report["error_length"] * binning, 1)
    return replace(flow, report=report)


def refined(
    acquisition: Acquisition, flow: Flow, options: SplineOptions, room: float, run: RunJobs
) -> Flow:
    """Take a spline flow to the default binning, and further if the data have the detail.

    `options` are for the full size, and a block may take `room` bytes.
    """
    first, shape = flow.report["binning"], acquisition.image_shape
    finest, margin = min(first, default_binning(acquisition)), 0
    obstacle = "a single scan is not refined" if acquisition.n_scans == 1 else None
    if not obstacle:
        with part(_STAGE, 0, 0.05):
            look = partial(_look, acquisition, flow, finest, options.conserve, room)
            finest, margin = answer_of(run, _STAGE, look)
    if flow.partition:
        obstacle = "a flow with bodies is not refined"
    levels = finer_levels(first, finest)
    for done, binning in enumerate([] if obstacle else levels):
        level = Level(acquisition, binning)
        blank = level.blank
        start = rescaled(flow, 1 / binning, tuple(max(1, n // binning) for n in shape))
        start = slice_flow(start) if len(blank.image_shape) < len(shape) else start
        layout = block_layout(blank, start, -(-margin // binning), room)
        if layout.peak > room:
            obstacle = "a finer one does not fit the memory budget"
            break
        with part(_STAGE, *(0.05 + 0.95 * (k / len(levels)) ** 2 for k in (done, done + 1))):
            finer = refined_by_blocks(level, start, options.binned(binning, blank), layout, run)
        if finer is None:
            obstacle = "a finer one fitted the views no better"
            break
        finer = at_full_size(finer, binning, shape)
        static = options.static if isinstance(options.static, np.ndarray) else finer.static
        report = {**flow.report, **finer.report}
        flow = replace(finer, static=static, confidence=flow.confidence, report=report)
    if obstacle and levels:
        notify(
            f"The flow is estimated at binning {flow.report['binning']} and not at {finest}, "
            f"because {obstacle}. To insist, set the flow's binning."
        )
    seeks_bodies = options.bodies is None and options.motion != "steady"
    if seeks_bodies and flow.report["binning"] < first and may_slip(flow, acquisition.n_scans):
        notify(
            f"The refined flow has a narrow zone of strain, but bodies were looked for only at "
            f"binning {first}. If the matter slips or cracks there, the flow blurs that: draw the "
            "bodies, or set a finer binning for the flow."
        )
    return flow


def _look(
    acquisition: Acquisition, flow: Flow, binning: int, conserve: str, room: float
) -> tuple[int, int]:
    """The finest binning to go to, and the `outside_margin`."""
    if binning > 1 and probe_bytes(acquisition) <= room:
        binning = useful_binning(acquisition, flow, binning, conserve)
    return binning, outside_margin(acquisition)
