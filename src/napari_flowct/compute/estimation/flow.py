"""Estimating the flow of an acquisition: the choice of method and of binning."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_flowct.compute.estimation.control_grid import FEWEST_ROWS, ControlGrid
from napari_flowct.compute.estimation.horn_schunck import (
    DEFAULT_DEPTH,
    DEFAULT_SMOOTHNESS,
    horn_schunck,
)
from napari_flowct.compute.estimation.refinement import FlowSolver
from napari_flowct.compute.estimation.registration import default_depth, register
from napari_flowct.compute.estimation.rings import without_rings
from napari_flowct.compute.estimation.windows import flow_windows, join_flows
from napari_flowct.compute.measurement.acquisition import Acquisition, as_slice
from napari_flowct.compute.measurement.loading import binned, binning_within, weighed
from napari_flowct.compute.motion.field import Flow, rescaled, resized_map, stack_flow
from napari_flowct.compute.projection.rays import CONSERVED
from napari_flowct.compute.reconstruction.frames import reconstruct
from napari_flowct.compute.runtime.errors import (
    InputError,
    require_choice,
    require_count,
    require_number,
)
from napari_flowct.compute.runtime.memory import require_memory
from napari_flowct.compute.runtime.progress import each, notify, part
from napari_flowct.compute.runtime.threads import quiet_blas

METHODS = ("spline", "horn-schunck")
MOTIONS = ("auto", "steady", "smooth", "steps")

_STAGE = "Estimating flow"
# Larger images are binned. A flow has far fewer degrees of freedom than they have pixels.
_MOST_COLUMNS, _MOST_PIXELS = 640, 2_500_000
_FEWEST_COLUMNS = 16
_SPANS = {2: 32, 3: 16}  # spline intervals across the image
_CLOSEST_SPACING = {2: 4, 3: 6}


def estimate_flow(
    acquisition: Acquisition,
    *,
    method: str = "spline",
    motion: str = "auto",
    smoothness: float | None = None,
    depth: int | None = None,
    spacing: float | None = None,
    rounds: int | None = None,
    binning: int | None = None,
    static: Any = None,
    conserve: str = "brightness",
) -> Flow:
    """Estimate how the object moves, from two scans or more.

    Settings left at None are chosen from the data, and told in the result's `report`.

    Parameters
    ----------
    method
        "spline" fits a smooth flow to the frames and refines it against the projections.
        "horn-schunck" is the published method: a steady flow from the frames alone.
    motion
        For "spline". "steady" never changes, "smooth" may change at any time, "steps" moves only
        between scans. "auto" finds out, and favors a steady flow.
    smoothness
        More gives a smoother flow. For "spline" it is the length in pixels over which the flow is
        smooth; for "horn-schunck" the weight lambda.
    depth
        How many times coarser, by halves, the first match is. More captures faster motion.
    spacing
        For "spline": pixels between the coefficients. Less resolves narrower shear zones.
    rounds
        For "spline": rounds of refinement against the projections.
    binning
        Estimate on data binned by this factor. The flow is for the full size all the same.
    static
        A boolean image, true where nothing moves: the flow is zero there and the data there are
        not used. None finds such regions, and False does not.
    conserve
        For "spline". "brightness": matter keeps its value as it moves. "mass": it brightens when
        compressed.

    Returns
    -------
    Flow
        In pixels per scan and array-axis order, pointing where matter goes.
    """
    require_choice("method", method, METHODS)
    require_choice("motion", motion, MOTIONS)
    require_choice("conserve", conserve, CONSERVED)
    require_number("smoothness", smoothness)
    require_number("spacing", spacing)
    require_count("depth", depth, least=0)
    require_count("rounds", rounds)
    require_count("binning", binning)
    shape, factor = acquisition.image_shape, int(binning or default_binning(acquisition))
    static = _checked_mask(static, shape)
    _require_estimable(acquisition, factor, spacing)
    require_memory(flow_bytes(acquisition, factor, method))
    if method == "spline" and len(shape) == 3 and 1 < shape[0] < FEWEST_ROWS * factor:
        notify(
            f"The flow is estimated within the slices only: motion along the axis needs "
            f"{FEWEST_ROWS} rows after binning, and there are {max(1, shape[0] // factor)}."
        )
    acquisition = weighed(acquisition)

    def estimate(scans: slice) -> Flow:
        with part(_STAGE, 0, 0.03):
            small = binned(acquisition.select(scans=scans), factor)
        stacked = small.data.shape[1:-1] == (1,)
        small = as_slice(small) if stacked else small
        mask = static
        if isinstance(static, np.ndarray):
            mask = resized_map(static, (1,) * stacked + small.image_shape).reshape(
                small.image_shape
            )
        with part(_STAGE, 0.03, 1), quiet_blas():
            if method == "horn-schunck":
                flow = _published(small, smoothness, depth)
            else:
                smooth, apart = (length and length / factor for length in (smoothness, spacing))
                flow = _spline(small, motion, smooth, apart, depth, rounds, mask, conserve)
        flow = rescaled(stack_flow(flow) if stacked else flow, factor, shape)
        report = {"method": method, "binning": factor, "scans": small.n_scans, **flow.report}
        if method == "spline":
            report["spacing"], report["motion_asked"] = flow.spacing, motion
            report["smoothness"] = [round(length * factor, 1) for length in report["smoothness"]]
        given = isinstance(static, np.ndarray)
        return replace(flow, static=static if given else flow.static, report=report)

    windows = flow_windows(acquisition.n_scans, method)
    return join_flows(each(_STAGE, estimate, windows), windows)


def _published(acquisition: Acquisition, smoothness: float | None, depth: int | None) -> Flow:
    smoothness = smoothness or DEFAULT_SMOOTHNESS
    depth = DEFAULT_DEPTH if depth is None else int(depth)
    with part(_STAGE, 0, 0.1):
        frames = reconstruct(acquisition)
    with part(_STAGE, 0.1, 1):
        flow = Flow.steady(horn_schunck(frames, smoothness=smoothness, depth=depth))
    return replace(flow, report={"motion": "steady", "smoothness": smoothness, "depth": depth})


def _spline(
    acquisition: Acquisition,
    motion: str,
    smoothness: float | None,
    spacing: float | None,
    depth: int | None,
    rounds: int | None,
    static: Any,
    conserve: str,
) -> Flow:
    acquisition, shape = without_rings(acquisition), acquisition.image_shape
    automatic = max(_CLOSEST_SPACING[len(shape)], 2 * round(shape[-1] / _SPANS[len(shape)] / 2))
    grid = ControlGrid(shape, spacing or automatic)
    deepest = int(np.log2(shape[-1] / 6))
    depth = default_depth(shape) if depth is None else min(int(depth), deepest)
    with part(_STAGE, 0, 0.05):
        frames = list(reconstruct(acquisition, filter="hann"))
    with part(_STAGE, 0.05, 0.25):
        pairs = register(acquisition, frames, grid, depth, static, conserve)
    del frames
    with part(_STAGE, 0.25, 1):
        options = {"motion": motion, "smoothness": smoothness, "static": static}
        flow = FlowSolver(acquisition, grid, pairs, **options, conserve=conserve).run(rounds)
    return replace(flow, report={**flow.report, "depth": depth})


def _checked_mask(static: Any, shape: tuple[int, ...]) -> np.ndarray | bool | None:
    if static is None or static is False:
        return static
    mask = np.asarray(static)
    if mask.shape not in (shape, shape[-2:]):
        raise InputError(
            f"The static mask has shape {mask.shape}, but the images have {shape}. "
            "Give one value per pixel, true where nothing moves."
        )
    return (mask != 0).reshape((1, *mask.shape)[-len(shape) :])


def _require_estimable(acquisition: Acquisition, binning: int, spacing: float | None) -> None:
    if acquisition.n_scans < 2:
        raise InputError(
            "Flow needs at least 2 scans, and this acquisition has 1. Open a longer series, or "
            "check the angles and the views per scan."
        )
    columns = min(acquisition.data.shape[-1], acquisition.image_shape[-1]) // binning
    if columns < _FEWEST_COLUMNS:
        raise InputError(
            f"Flow needs at least {_FEWEST_COLUMNS} detector columns, and there are {columns} "
            "after binning. Bin or crop less."
        )
    if spacing is not None and spacing < 2 * binning:
        raise InputError(f"spacing is {spacing:g} pixels. Give {2 * binning} or more, or bin less.")


def default_binning(acquisition: Acquisition) -> int:
    return binning_within(acquisition, _MOST_COLUMNS, _MOST_PIXELS)


def flow_bytes(acquisition: Acquisition, binning: int, method: str, margin: int = 0) -> int:
    """About the most memory that `estimate_flow` takes, with this `outside_margin`."""
    pixels = int(np.maximum(np.array(acquisition.image_shape) // binning, 1).prod())
    count = max(window.stop - window.start for window in flow_windows(acquisition.n_scans, method))
    views = max(scan.stop - scan.start for scan in acquisition.scans)
    values = views * pixels // max(1, acquisition.image_shape[-1] // binning)
    growth = 1 + 2 * margin / acquisition.image_shape[-1]
    images, views = (8, 1) if method == "horn-schunck" else (15, 6)  # for each scan
    return (
        4 * int(pixels * growth**2 * (images * count + 50) + values * growth * (views * count + 12))
        + 2**26
    )
