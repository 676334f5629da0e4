"""Estimating the flow of an acquisition: the choice of method and of binning."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np

from napari_flowct.compute.estimation.equations.control_grid import FEWEST_ROWS
from napari_flowct.compute.estimation.horn_schunck import (
    DEFAULT_DEPTH,
    DEFAULT_SMOOTHNESS,
    horn_schunck,
)
from napari_flowct.compute.estimation.search.body_search import MOST_BODIES, Drawn
from napari_flowct.compute.estimation.search.levels import at_full_size, default_binning, refined
from napari_flowct.compute.estimation.search.loop import SplineOptions, spline_flow
from napari_flowct.compute.estimation.search.windows import flow_windows, handed_on, join_flows
from napari_flowct.compute.measurement.acquisition import Acquisition, flattened
from napari_flowct.compute.measurement.coarsening import coarsened, coarsened_blank
from napari_flowct.compute.measurement.loading import binned, weighed
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.motion.sampling import resized_map
from napari_flowct.compute.projection.rays import Conserved
from napari_flowct.compute.reconstruction.frames import reconstruct
from napari_flowct.compute.runtime.arguments import (
    Binning,
    OneOf,
    Within,
    checked,
)
from napari_flowct.compute.runtime.errors import (
    InputError,
)
from napari_flowct.compute.runtime.jobs import run_here
from napari_flowct.compute.runtime.memory import job_room, require_memory
from napari_flowct.compute.runtime.progress import each, notify, part
from napari_flowct.compute.runtime.threads import quiet_blas

METHODS = ("spline", "horn-schunck")
MOTIONS = ("auto", "steady", "smooth", "steps")

_STAGE = "Estimating flow"
FEWEST_COLUMNS = 16


@checked
def estimate_flow(
    acquisition: Acquisition,
    *,
    method: Annotated[str, OneOf(METHODS)] = "spline",
    motion: Annotated[str, OneOf(MOTIONS)] = "auto",
    smoothness: Annotated[float | None, Within(1e-9, 1e9)] = None,
    depth: Annotated[int | None, Within(0, 100)] = None,
    spacing: Annotated[float | None, Within(2, 1e6)] = None,
    rounds: Annotated[int | None, Within(1, 10**4)] = None,
    binning: Binning = None,
    static: Any = None,
    conserve: Conserved = "brightness",
    bodies: Any = None,
) -> Flow:
    """Estimate how the object moves.

    One scan is enough if it is a full turn. A single half turn shows only a part of the motion.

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
        By default large data are binned, and the flow is then refined if they have finer texture.
    static
        A boolean image, true where nothing moves: the flow is zero there and the data there are
        not used. None finds such regions, and False does not.
    conserve
        For "spline". "brightness": matter keeps its value as it moves. "mass": it brightens when
        compressed.
    bodies
        For "spline": an image of labels, one for each part that moves by itself, as in the first
        scan. Or such an image for each scan, of which the one with most labeled pixels is used.
        None finds bodies where the data ask for them, and False keeps the flow smooth.

    Returns
    -------
    Flow
        In pixels per scan and array-axis order, pointing where matter goes.
    """
    shape, factor = acquisition.image_shape, int(binning or default_binning(acquisition))
    static = checked_mask(static, shape)
    drawn = checked_bodies(bodies, acquisition, method, factor)
    require_estimable(acquisition, method, motion, factor, spacing)
    require_memory(flow_bytes(acquisition, factor, method))
    if method == "spline" and len(shape) == 3 and 1 < shape[0] < FEWEST_ROWS * factor:
        notify(
            f"The flow is estimated within the slices only: motion along the axis needs "
            f"{FEWEST_ROWS} rows after binning, and there are {max(1, shape[0] // factor)}."
        )
    acquisition = weighed(acquisition)

    options = SplineOptions(motion, smoothness, spacing, depth, rounds, static, conserve, bodies)
    may_refine = binning is None and method == "spline" and factor > 1

    def estimate(scans: slice, drawn: Drawn | None = None) -> Flow:
        window = acquisition.select(scans=scans)
        labels = drawn._replace(time=drawn.time - scans.start) if drawn else bodies
        with part(_STAGE, 0, 0.5 if may_refine else 1):
            flow = _at_binning(window, method, factor, replace(options, bodies=labels))
        if not may_refine:
            return flow
        with part(_STAGE, 0.5, 1):
            return refined(window, flow, options, job_room(), run_here)

    windows = flow_windows(acquisition.n_scans, method)
    flows = handed_on(estimate, windows, drawn) if drawn else each(_STAGE, estimate, windows)
    return join_flows(flows, windows)


def _at_binning(
    acquisition: Acquisition, method: str, binning: int, options: SplineOptions
) -> Flow:
    """The flow of one window of scans, all of which are in memory."""
    with part(_STAGE, 0, 0.03):
        small = flattened((coarsened if method == "spline" else binned)(acquisition, binning))
    with part(_STAGE, 0.03, 1), quiet_blas():
        if method == "horn-schunck":
            flow = _published(small, options.smoothness, options.depth)
        else:
            flow = spline_flow(small, options.binned(binning, small))
            flow = replace(flow, report={**flow.report, "motion_asked": options.motion})
    flow = at_full_size(flow, binning, acquisition.image_shape)
    report = {"method": method, "binning": binning, "scans": small.n_scans, **flow.report}
    static = options.static if isinstance(options.static, np.ndarray) else flow.static
    return replace(flow, static=static, report=report)


def _published(acquisition: Acquisition, smoothness: float | None, depth: int | None) -> Flow:
    smoothness = smoothness or DEFAULT_SMOOTHNESS
    depth = DEFAULT_DEPTH if depth is None else int(depth)
    with part(_STAGE, 0, 0.1):
        frames = reconstruct(acquisition)
    with part(_STAGE, 0.1, 1):
        flow = Flow.steady(horn_schunck(frames, smoothness=smoothness, depth=depth))
    return replace(flow, report={"motion": "steady", "smoothness": smoothness, "depth": depth})


def checked_mask(static: Any, shape: tuple[int, ...]) -> np.ndarray | bool | None:
    if static is None or static is False:
        return static
    mask = np.asarray(static)
    if mask.shape not in (shape, shape[-2:]):
        raise InputError(
            f"The static mask has shape {mask.shape}, but the images have {shape}. "
            "Give one value per pixel, true where nothing moves."
        )
    return (mask != 0).reshape((1, *mask.shape)[-len(shape) :])


def labels_by_scan(bodies: Any, acquisition: Acquisition) -> np.ndarray:
    """A user's labels as `(scan, [z,] y, x)`, for the first scan or for all."""
    shape, labels = acquisition.image_shape, np.asarray(bodies)
    series = (acquisition.n_scans, *shape)
    flat = [tuple(n for n in s if n > 1) for s in (labels.shape, shape, series)]
    if flat[0] not in flat[1:]:
        raise InputError(
            f"The bodies have shape {labels.shape}, but the images have {shape}. Give one label "
            f"per pixel, for the first scan or for each of the {acquisition.n_scans}."
        )
    if labels.dtype.kind not in "biuf" or not ((labels >= 0) & (labels % 1 == 0)).all():
        raise InputError("The bodies are not labels. Give whole numbers from 1 up, and 0 for none.")
    return labels.reshape(-1, *shape)


def checked_bodies(
    bodies: Any, acquisition: Acquisition, method: str, binning: int
) -> Drawn | None:
    if bodies is None or bodies is False:
        return None
    if method != "spline":
        raise InputError(f'{method} knows no bodies. Use the method "spline", or leave them out.')
    labels = labels_by_scan(bodies, acquisition)
    counts = [np.count_nonzero(image) for image in labels]
    scan = int(np.argmax(counts))
    if not 0 < np.count_nonzero(np.unique(labels[scan])) <= MOST_BODIES:
        raise InputError(f"The bodies have no label, or too many. Paint 1 to {MOST_BODIES}.")
    coarse = resized_map(labels[scan], tuple(max(1, n // binning) for n in labels.shape[1:]))
    if (lost := np.setdiff1d(labels[scan], np.append(coarse, 0))).size:
        raise InputError(
            f"Body {lost[0]:g} is too small to remain at binning {binning}. Remove it, or bin less."
        )
    return Drawn(labels[scan].astype(np.int64), scan + 0.5)


def require_estimable(
    acquisition: Acquisition, method: str, motion: str, binning: int, spacing: float | None
) -> None:
    if acquisition.n_scans == 1 and (method != "spline" or motion == "steps"):
        raise InputError(
            f"{'Motion in steps' if method == 'spline' else method} needs at least 2 scans, and "
            "this acquisition has 1. Leave the method and the motion at their defaults, or check "
            "the angles and the views per scan."
        )
    columns = min(acquisition.data.shape[-1], acquisition.image_shape[-1]) // binning
    if columns < FEWEST_COLUMNS:
        raise InputError(
            f"Flow needs at least {FEWEST_COLUMNS} detector columns, and there are {columns} "
            "after binning. Bin or crop less."
        )
    if spacing is not None and spacing < 2 * binning:
        raise InputError(f"spacing is {spacing:g} pixels. Give {2 * binning} or more, or bin less.")


def flow_bytes(acquisition: Acquisition, binning: int, method: str, margin: int = 0) -> int:
    """About the most memory that `estimate_flow` takes, with this `outside_margin`."""
    pixels = int(np.maximum(np.array(acquisition.image_shape) // binning, 1).prod())
    count = max(2, *(w.stop - w.start for w in flow_windows(acquisition.n_scans, method)))
    scans = (coarsened_blank(acquisition, binning) if method == "spline" else acquisition).scans
    views = max(scan.stop - scan.start for scan in scans)
    values = views * pixels // max(1, acquisition.image_shape[-1] // binning)
    growth = 1 + 2 * margin / acquisition.image_shape[-1]
    images, views = (8, 1) if method == "horn-schunck" else (15, 6)  # for each scan
    return (
        4 * int(pixels * growth**2 * (images * count + 50) + values * growth * (views * count + 12))
        + 2**26
    )
