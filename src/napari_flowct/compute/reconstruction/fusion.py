"""One image per scan, each drawing on its neighbors through the flow.

A step has three parts, repeated with Nesterov's momentum:

1. Each image moves toward its own scan: z = x + FBP(b - A x), along bent rays.
2. The neighbors' z are carried to it and averaged in, each only where it agrees. Coarse features,
   which have next to no noise, stay the scan's own.
3. Total variation removes what noise is left: strongly where the image is flat, weakly on edges
   and texture.

Rays are bent over half a scan only, and a step costs one projector pair per scan however many
neighbors there are.
"""

from collections.abc import Callable
from functools import cache
from typing import TypeVar

import numpy as np

from napari_flowct.compute.measurement.acquisition import Acquisition, scans_at_once
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.motion.warping import interpolant, trace, unwarped, warp
from napari_flowct.compute.projection.rays import circle_mask
from napari_flowct.compute.reconstruction.blending import NOISE_BLUR, Blend, prior_weight
from napari_flowct.compute.reconstruction.fbp import Backprojector
from napari_flowct.compute.reconstruction.quality import frame_noise, undersampling
from napari_flowct.compute.reconstruction.variation import denoise
from napari_flowct.compute.runtime.progress import each
from napari_flowct.compute.runtime.threads import thread_map
from napari_flowct.compute.simd.filters import blur

T = TypeVar("T")

# With V views of n columns, FBP(A x) overshoots above V / (pi n) cycles per pixel. The ramp is
# leveled from this multiple of that frequency on, which keeps the iteration stable.
_LEVEL_FROM = 1.5
_NOISE_FREQUENCY = 0.2  # cycles per pixel: where that noise is strongest
_OWN_BLUR = 5.0  # pixels: features coarser than this are the scan's own
_KEPT_BLUR = 2.5  # pixels: features coarser than this keep their contrast through denoising


class Fusion:
    """The state of the iteration. Images are in attenuation per pixel.

    Attributes
    ----------
    scan
        Gives the `Backprojector` of a scan, by its index.
    noise
        The standard deviation of one scan's FBP after a one-pixel blur.
    images
        The current image of each scan, changed in place by each step.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        flow: Flow,
        *,
        neighbors: int,
        conserve: str,
        smoothing: float = 1.0,
        noise: float | None = None,
    ) -> None:
        self.acquisition, self.conserve, self.smoothing = acquisition, conserve, smoothing
        count = acquisition.n_scans
        self._others = [
            [j for j in range(max(0, k - neighbors), min(count, k + neighbors + 1)) if j != k]
            for k in range(count)
        ]
        self._circle = circle_mask(acquisition.image_shape[-1])
        self.images = np.zeros((count, *acquisition.image_shape), np.float32)
        self._ahead, self._started = np.zeros_like(self.images), False
        self.undersampling = undersampling(acquisition)
        self._level = _LEVEL_FROM / (np.pi * self.undersampling)
        self._aim(flow)
        self.noise = frame_noise(acquisition, self.scan, flow, conserve) if noise is None else noise
        self._step_noise = float(self.noise * self._window(np.array(_NOISE_FREQUENCY)))

    def follow(self, flow: Flow) -> None:
        """Go on from the current images with another flow."""
        if flow is not self.flow:
            self._aim(flow)
            self._ahead[:] = self.images

    def _aim(self, flow: Flow) -> None:
        acquisition, conserve, others = self.acquisition, self.conserve, self._others
        # Each is made by the first job that needs it, while other threads are in their kernels.
        self.scan = cache(lambda k: Backprojector(acquisition, flow, k + 0.5, conserve=conserve))
        self._maps = cache(lambda k: trace(flow, k + 0.5, np.add(others[k], 0.5)))
        self.flow, self._pace = flow, 1.0

    def map(self, job: Callable[[int], T], count: int | None = None) -> list[T]:
        """Do a job for each scan, or for the first `count`."""
        scans = range(count or self.acquisition.n_scans)
        return thread_map(job, scans, most=scans_at_once(self.acquisition))

    def run(self, steps: int) -> np.ndarray:
        """Take some steps, and return the images."""
        each("Correcting", lambda _: self._step(), range(steps))
        return self.images

    def _step(self) -> None:
        splines = self.map(lambda k: interpolant(self._toward_data(k)))
        pace = (1 + np.sqrt(1 + 4 * self._pace**2)) / 2
        momentum, self._pace = np.float32((self._pace - 1) / pace), pace

        def update(k: int) -> None:
            image, ahead = self.images[k], self._ahead[k]
            new = self._denoised(*self._fused(k, splines), image if self._started else None)
            ahead[:] = new + momentum * (new - image)
            image[:] = new

        self.map(update)
        self._started = True

    def _window(self, frequency: np.ndarray) -> np.ndarray:
        return 1 / np.hypot(1, frequency / self._level)

    def _toward_data(self, k: int) -> np.ndarray:
        scan = self.scan(k)
        if not self._started:
            return scan.invert(scan.measured(), self._window)
        return self._ahead[k] + scan.invert(scan.misfit(self._ahead[k]), self._window)

    def _fused(self, k: int, splines: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The average with the agreeing neighbors, and how many scans each pixel of it holds."""
        blend = Blend(unwarped(splines[k]), self._step_noise)
        for j, nodes in zip(self._others[k], self._maps(k), strict=True):
            blend.add(*warp(splines[j], nodes, conserve=self.conserve))
        blend.total /= blend.count
        return blend.own + blend.total - blur(blend.total, _OWN_BLUR), blend.count

    def _denoised(
        self, image: np.ndarray, count: np.ndarray, guide: np.ndarray | None
    ) -> np.ndarray:
        clean = image
        if self.smoothing:
            guide = blur(image, NOISE_BLUR) if guide is None else guide
            weight = prior_weight(guide, count, self._step_noise)
            weight *= self.smoothing
            clean = denoise(image, weight)
            clean += blur(image - clean, _KEPT_BLUR)
        return np.maximum(clean, 0) * self._circle
