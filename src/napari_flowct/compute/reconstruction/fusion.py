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

from napari_flowct.compute.acquisition import Acquisition
from napari_flowct.compute.filters import as_volume, blur, blurred, slope_squares
from napari_flowct.compute.flow.field import Flow
from napari_flowct.compute.flow.warping import interpolant, trace, unwarped, warp
from napari_flowct.compute.jit import float32, kernel
from napari_flowct.compute.memory import scans_at_once
from napari_flowct.compute.progress import each
from napari_flowct.compute.projection.rays import circle_mask
from napari_flowct.compute.reconstruction.fbp import Backprojector
from napari_flowct.compute.reconstruction.quality import NOISE_BLUR, frame_noise, undersampling
from napari_flowct.compute.reconstruction.variation import denoise
from napari_flowct.compute.threads import thread_map

T = TypeVar("T")

# With V views of n columns, FBP(A x) overshoots above V / (pi n) cycles per pixel. The ramp is
# leveled from this multiple of that frequency on, which keeps the iteration stable.
_LEVEL_FROM = 1.5
_NOISE_FREQUENCY = 0.2  # cycles per pixel: where that noise is strongest
_AGREEMENT_BLUR = 1.5  # pixels over which disagreement is pooled
_DISAGREEMENT = 2.5  # a neighbor counts half at this many times the difference that noise makes
_OWN_BLUR = 5.0  # pixels: features coarser than this are the scan's own
_KEPT_BLUR = 2.5  # pixels: features coarser than this keep their contrast through denoising
# With s the noise left after fusion and g the local slope, the weight of total variation is
# _PRIOR s^2 / (g + _FLAT s): that of a Laplace prior whose scale is the image's own local slope.
_PRIOR, _FLAT, _SLOPE_BLUR = 38.0, 7.0, 0.8


class Fusion:
    """The state of the iteration. Images are in attenuation per pixel.

    Attributes
    ----------
    scan
        Gives the `Backprojector` of a scan, by its index.
    noise
        The standard deviation of one scan's FBP after a one-pixel blur.
    images
        The current image of each scan; empty before the first step.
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
        self.images: list[np.ndarray] = []
        self.undersampling = undersampling(acquisition)
        self._level = _LEVEL_FROM / (np.pi * self.undersampling)
        self._aim(flow)
        self.noise = frame_noise(acquisition, self.scan, flow, conserve) if noise is None else noise
        self._step_noise = np.float32(self.noise * self._window(np.array(_NOISE_FREQUENCY)))

    def follow(self, flow: Flow) -> None:
        """Go on from the current images with another flow."""
        if flow is not self.flow:
            self._aim(flow)

    def _aim(self, flow: Flow) -> None:
        acquisition, conserve, others = self.acquisition, self.conserve, self._others
        # Each is made by the first job that needs it, while other threads are in their kernels.
        self.scan = cache(lambda k: Backprojector(acquisition, flow, k + 0.5, conserve=conserve))
        self._maps = cache(lambda k: trace(flow, k + 0.5, np.add(others[k], 0.5)))
        self.flow, self._ahead, self._pace = flow, list(self.images), 1.0

    def map(self, job: Callable[[int], T], count: int | None = None) -> list[T]:
        """Do a job for each scan, or for the first `count`."""
        scans = range(count or self.acquisition.n_scans)
        return thread_map(job, scans, most=scans_at_once(self.acquisition))

    def run(self, steps: int) -> list[np.ndarray]:
        """Take some steps, and return the images."""
        each("Correcting", lambda _: self._step(), range(steps))
        return self.images

    def _step(self) -> None:
        splines = self.map(lambda k: interpolant(self._toward_data(k)))
        pace = (1 + np.sqrt(1 + 4 * self._pace**2)) / 2
        momentum, self._pace = np.float32((self._pace - 1) / pace), pace
        if not self.images:
            self.images = self.map(lambda k: self._denoised(*self._fused(k, splines), None))
            self._ahead = list(self.images)
            return

        def update(k: int) -> None:
            old = self.images[k]
            self.images[k] = new = self._denoised(*self._fused(k, splines), old)
            self._ahead[k] = new + momentum * (new - old)

        self.map(update)

    def _window(self, frequency: np.ndarray) -> np.ndarray:
        return 1 / np.hypot(1, frequency / self._level)

    def _toward_data(self, k: int) -> np.ndarray:
        scan = self.scan(k)
        if not self.images:
            return scan.invert(scan.measured(), self._window)
        return self._ahead[k] + scan.invert(scan.misfit(self._ahead[k]), self._window)

    def _fused(self, k: int, splines: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The average with the agreeing neighbors, and how many scans each pixel of it holds."""
        own = unwarped(splines[k])
        total, count = np.zeros_like(own), np.ones_like(own)
        scale = np.float32(1 / (np.sqrt(2) * _DISAGREEMENT * self._step_noise))
        for j, nodes in zip(self._others[k], self._maps(k), strict=True):
            other, inside = warp(splines[j], nodes, conserve=self.conserve)
            _add_agreeing(*map(as_volume, (total, count, own, other)), inside.ravel(), scale)
        total /= count
        return own + total - blur(total, _OWN_BLUR), count

    def _denoised(
        self, image: np.ndarray, count: np.ndarray, guide: np.ndarray | None
    ) -> np.ndarray:
        clean = image
        if self.smoothing:
            guide = blur(image, NOISE_BLUR) if guide is None else guide
            unit = self._step_noise
            weight = _prior_weight(as_volume(guide / unit), as_volume(count), float(self.smoothing))
            clean = denoise(image / unit, weight) * unit
            clean += blur(image - clean, _KEPT_BLUR)
        return np.maximum(clean, 0) * self._circle


@kernel
def _add_agreeing(
    total: np.ndarray,
    count: np.ndarray,
    own: np.ndarray,
    other: np.ndarray,
    inside: np.ndarray,
    scale: float,
) -> None:
    """Add `other - own` to `total`, with a weight that is added to `count`. `other` is used up."""
    sums, counts, mine, difference = total.ravel(), count.ravel(), own.ravel(), other.ravel()
    for i in range(len(mine)):
        difference[i] = (difference[i] - mine[i]) * float32(inside[i])
    smooth = blurred(other, NOISE_BLUR)
    squares = smooth.ravel()
    for i in range(len(mine)):
        squares[i] = (squares[i] * scale) ** 2
    excess = blurred(smooth, _AGREEMENT_BLUR).ravel()
    for i in range(len(mine)):
        weight = float32(inside[i]) / (float32(1) + min(excess[i], float32(1e4)) ** 4)
        sums[i] += weight * difference[i]
        counts[i] += weight


@kernel
def _prior_weight(guide: np.ndarray, count: np.ndarray, smoothing: float) -> np.ndarray:
    """The weight of total variation, for a guide in units of the noise."""
    slope = blurred(np.sqrt(slope_squares(guide)), _SLOPE_BLUR)
    weight, counts = slope.ravel(), count.ravel()
    for i in range(len(weight)):
        spread = weight[i] * counts[i] + float32(_FLAT) * np.sqrt(counts[i])
        weight[i] = float32(_PRIOR * smoothing) / spread
    return slope
