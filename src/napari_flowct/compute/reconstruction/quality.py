"""How good the image of one scan is: how noisy, and how short of views."""

from collections.abc import Callable

import numpy as np

from napari_flowct.compute.measurement.acquisition import Acquisition, middle_scans, scans_at_once
from napari_flowct.compute.measurement.geometry import ParallelBeam
from napari_flowct.compute.measurement.noise import noise_level, robust_deviation
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.motion.warping import interpolant, trace, warp
from napari_flowct.compute.reconstruction.blending import NOISE_BLUR
from napari_flowct.compute.reconstruction.fbp import Backprojector
from napari_flowct.compute.reconstruction.weights import angular_step
from napari_flowct.compute.runtime.threads import thread_map
from napari_flowct.compute.simd.filters import blur

# Streaks, not noise, limit clean data: this share of the image's scale per unit of undersampling.
_STREAKS = 0.003


def undersampling(acquisition: Acquisition) -> float:
    """Detector columns per direction of view in a half turn, for a typical scan."""
    parallel = isinstance(acquisition.geometry, ParallelBeam)
    steps = [angular_step(acquisition.angles[scan], parallel) for scan in acquisition.scans]
    return acquisition.data.shape[-1] * float(np.median(steps)) / np.pi


def frame_noise(
    acquisition: Acquisition, scan: Callable[[int], Backprojector], flow: Flow, conserve: str
) -> float:
    """The noise of a scan's FBP after a one-pixel blur, within the object.

    It is measured between successive scans, so it includes correlated noise and streaks. A lone
    scan has only the white noise of its views to go by.
    """
    some, most = (
        range(acquisition.n_scans)[middle_scans(acquisition.n_scans)],
        scans_at_once(acquisition),
    )
    frames = thread_map(lambda k: scan(k).invert(scan(k).measured()), some, most=most)
    smooth = blur(frames[0], 3.0)
    scale = float(np.quantile(np.abs(smooth[::2, ::2]), 0.99))
    matter = np.abs(smooth) >= 0.2 * scale

    def between(k: int) -> float:
        nodes = trace(flow, some[k] + 0.5, [some[k] + 1.5])[0]
        carried, inside = warp(interpolant(frames[k + 1]), nodes, conserve=conserve)
        difference = blur(carried - frames[k], NOISE_BLUR)
        return robust_deviation((difference - blur(difference, 6.0))[matter & inside])

    if len(frames) == 1:
        views, margin = scan(0).measured(), scan(0).margin
        white = np.random.default_rng(0).standard_normal(views.shape, np.float32)
        unit = robust_deviation(blur(scan(0).invert(white), NOISE_BLUR)[matter])
        noise = unit * noise_level(views[..., margin:-margin])
    else:
        noise = min(thread_map(between, range(len(frames) - 1), most=most)) / np.sqrt(2)
    return float(max(noise, _STREAKS * scale * max(undersampling(acquisition), 0.5))) or 1.0
