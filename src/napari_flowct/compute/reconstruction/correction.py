"""Correction: reconstructing again along rays bent by the flow."""

import operator
from functools import partial
from typing import Any

import numpy as np

from napari_flowct.compute.measurement.acquisition import (
    Acquisition,
    binned,
    center_row,
    image_times,
    middle_scans,
    scans_at_once,
)
from napari_flowct.compute.motion.field import Flow, require_fit, select_flow
from napari_flowct.compute.motion.warping import interpolant, trace, warp
from napari_flowct.compute.projection.rays import CONSERVED, circle_mask
from napari_flowct.compute.reconstruction.assessment import notice_harm
from napari_flowct.compute.reconstruction.fbp import Backprojector, fbp_image
from napari_flowct.compute.reconstruction.frames import (
    image_series,
    notice_limited_arc,
)
from napari_flowct.compute.reconstruction.fusion import Fusion
from napari_flowct.compute.reconstruction.quality import frame_noise, undersampling
from napari_flowct.compute.runtime.errors import require_choice, require_count, require_number
from napari_flowct.compute.runtime.memory import require_memory
from napari_flowct.compute.runtime.progress import part
from napari_flowct.compute.runtime.threads import thread_map

METHODS = ("fused", "fbp", "lsqr")

#: Rows that a slab needs on each side, beyond those for motion and the cone, to have no seam.
SLAB_MARGIN = 12

_STAGE = "Correcting"
# The noise left falls only with the root of the scans used, and a volume's prior is stronger.
_NEIGHBORS = {2: 5, 3: 3}
# Three images, and the maps to a scan's moments and neighbors, which are denser in a slice.
_IMAGES_PER_SCAN = {2: 5.5, 3: 4}
_SAMPLE_ROWS = 16


def correct(
    acquisition: Acquisition,
    flow: Flow,
    *,
    method: str = "fused",
    times: Any = None,
    conserve: str = "brightness",
    smoothing: float | None = None,
    neighbors: int | None = None,
    iterations: int | None = None,
    noise: float | None = None,
    extra_points: int = 0,
) -> np.ndarray:
    """Reconstruct without the artifacts of motion.

    Settings left at None are chosen from the data; `correction_settings` tells the choice.

    Parameters
    ----------
    method
        "fused" draws on neighboring scans where they agree, and keeps images non-negative and
        their edges sharp. "fbp" is a quick filtered back projection of one scan along bent rays.
        "lsqr" is the published method, for slices only.
    times
        In scans; by default the middle of each scan.
    conserve
        "brightness": matter keeps its value as it moves. "mass": it brightens when compressed.
        Not used by "lsqr".
    smoothing
        For "fused": a factor on the strength of the edge-preserving prior. 0 turns it off.
    neighbors
        For "fused": how many scans on each side an image draws on.
    iterations
        For "fused" and "lsqr".
    noise
        For "fused": the noise of one scan's FBP after a one-pixel blur, in the images' unit. More
        makes the prior stronger and lets neighbors differ more.
    extra_points
        For "lsqr": further points in each pixel at which a ray is bent.

    Returns
    -------
    numpy.ndarray
        `(time, [z,] y, x)`, in attenuation per unit of length.
    """
    require_choice("method", method, METHODS)
    require_choice("conserve", conserve, CONSERVED)
    require_count("iterations", iterations)
    require_fit(flow, acquisition.image_shape)
    times = image_times(acquisition, times)

    def from_one_scan(time: float) -> np.ndarray:
        if method == "fbp":
            return fbp_image(acquisition, flow, time, conserve=conserve)
        from napari_flowct.compute.reconstruction.lsqr import lsqr_image

        return lsqr_image(acquisition, flow, time, iterations=iterations, extra_points=extra_points)

    if method != "fused":
        return image_series(_STAGE, from_one_scan, acquisition, times, quick=method == "fbp")
    given: dict[str, Any] = {
        "smoothing": smoothing,
        "neighbors": neighbors,
        "iterations": iterations,
        "noise": noise,
    }
    jobs: list[Any] = [partial(correction_settings, acquisition, flow, conserve=conserve, **given)]
    if noise is None and acquisition.n_scans > 1:  # whoever gives the noise is past a first look
        jobs.append(partial(notice_harm, acquisition, flow, conserve))
    with part(_STAGE, 0, 0.05):
        settings = thread_map(operator.call, jobs, most=scans_at_once(acquisition))[0]
    with part(_STAGE, 0.05, 1):
        return _fused(acquisition, flow, times, conserve, **settings)


def correction_settings(
    acquisition: Acquisition,
    flow: Flow,
    *,
    conserve: str = "brightness",
    smoothing: float | None = None,
    neighbors: int | None = None,
    iterations: int | None = None,
    noise: float | None = None,
) -> dict[str, Any]:
    """The settings that `correct` uses for "fused": those given, and the rest from the data.

    Only a few rows of a few scans are read. Pass the result to `correct` as keywords to treat
    several acquisitions, or the parts of one, alike.
    """
    require_choice("conserve", conserve, CONSERVED)
    require_number("smoothing", smoothing, zero=True)
    require_count("neighbors", neighbors, least=0)
    require_count("iterations", iterations)
    require_number("noise", noise)
    require_fit(flow, acquisition.image_shape)
    if noise is None:
        noise = _sampled_noise(acquisition, flow, conserve) / acquisition.image_pixel_size
    if neighbors is None:
        neighbors = min(_NEIGHBORS[len(flow.shape)], acquisition.n_scans - 1)
    if iterations is None:
        # The fewer the views, the lower the ramp is leveled and the more steps fine detail needs.
        iterations = int(np.clip(np.ceil(0.99 + 2 * undersampling(acquisition)), 3, 30))
    return {
        "smoothing": 1.0 if smoothing is None else float(smoothing),
        "neighbors": int(neighbors),
        "iterations": int(iterations),
        "noise": float(noise),
    }


def correction_bytes(acquisition: Acquisition) -> int:
    """About the most memory that `correct` takes for "fused"."""
    pixels, values = int(np.prod(acquisition.image_shape)), int(np.prod(acquisition.data.shape))
    count = acquisition.n_scans
    kept = _IMAGES_PER_SCAN[len(acquisition.image_shape)] * count
    return 4 * int(pixels * (kept + 16) + values + 8 * values // count)


def _sampled_noise(acquisition: Acquisition, flow: Flow, conserve: str) -> float:
    top = max(0, min(round(center_row(acquisition)), flow.shape[0]) - _SAMPLE_ROWS // 2)
    part_ = {"scans": middle_scans(acquisition.n_scans), "rows": slice(top, top + _SAMPLE_ROWS)}
    sample, flow = acquisition.select(**part_), select_flow(flow, **part_)
    scans = [Backprojector(sample, flow, k + 0.5, conserve=conserve) for k in range(sample.n_scans)]
    return frame_noise(sample, scans.__getitem__, flow, conserve)


def _fused(
    acquisition: Acquisition,
    flow: Flow,
    times: np.ndarray,
    conserve: str,
    *,
    smoothing: float,
    neighbors: int,
    iterations: int,
    noise: float,
) -> np.ndarray:
    owners = np.minimum(times.astype(int), acquisition.n_scans - 1)
    notice_limited_arc(acquisition, owners + 0.5)
    first = max(0, int(owners.min()) - neighbors)
    scans = slice(first, int(owners.max()) + neighbors + 1)
    acquisition, flow = acquisition.select(scans=scans), select_flow(flow, scans=scans)
    require_memory(correction_bytes(acquisition))
    length = acquisition.image_pixel_size
    middles = Fusion(
        binned(acquisition, 1),
        flow,
        neighbors=neighbors,
        conserve=conserve,
        smoothing=smoothing,
        noise=noise * length,
    ).run(iterations)
    images = np.empty((len(times), *flow.shape), np.float32)
    for image, time, owner in zip(images, times - first, owners - first, strict=True):
        image[:] = middles[owner]
        if time != owner + 0.5:
            nodes = trace(flow, time, [owner + 0.5])[0]
            carried, _ = warp(interpolant(image), nodes, conserve=conserve)
            image[:] = np.maximum(carried, 0) * circle_mask(flow.shape[-1])
    images /= np.float32(length)
    return images
