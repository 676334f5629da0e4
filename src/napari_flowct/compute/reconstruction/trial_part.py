"""The part of a wide sample on which weights are tried, so that their cost is bounded."""

import math

import numpy as np
from scipy import ndimage

from napari_flowct.compute.measurement.acquisition import Acquisition
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.reconstruction.coupling import Coupling
from napari_flowct.compute.reconstruction.fbp import fbp_image
from napari_flowct.compute.reconstruction.interior import along_flow, interior
from napari_flowct.compute.reconstruction.objective import Balance
from napari_flowct.compute.reconstruction.validation import coarse_sample
from napari_flowct.compute.simd.filters import blur, gradient

_MOST_PIXELS = 2**21  # in all scans of a sample that is tried whole
_SIDE = 160  # pixels
_GLANCED_COLUMNS = 128
_CHANGE = 2.0  # its weight, beside that of texture: it is rarer, and decides more


def trial_blank(sample: Acquisition) -> Acquisition:
    """About the sizes of the `trial_part`. No views are read."""
    n = sample.image_shape[-1]
    box = [((n - _SIDE) // 2, (n + _SIDE) // 2)] * 2
    return interior(sample, box if _is_large(sample) else None).source


def trial_part(sample: Acquisition, flow: Flow, conserve: str) -> tuple[Acquisition, Flow]:
    """A loaded sample itself, or its region with most texture and change. With its flow."""
    if not _is_large(sample):
        return sample, flow
    part, flow = along_flow(sample, _busiest(sample, flow, conserve), flow, conserve)
    return part.source, flow


def _is_large(sample: Acquisition) -> bool:
    shape = sample.image_shape
    return shape[-1] > 2 * _SIDE and sample.n_scans * math.prod(shape) > _MOST_PIXELS


def _busiest(sample: Acquisition, flow: Flow, conserve: str) -> list[tuple[int, int]]:
    coarse, flow, _ = coarse_sample(sample, flow, Balance(1.0), _GLANCED_COLUMNS)
    images = [fbp_image(coarse, flow, k + 0.5, conserve=conserve) for k in range(coarse.n_scans)]
    n, m = sample.image_shape[-1], coarse.image_shape[-1]

    def pooled(values: np.ndarray) -> np.ndarray:
        plane = values.reshape(-1, m, m).mean(axis=0)
        means = ndimage.gaussian_filter(plane, _SIDE / 4 * m / n, mode="constant")
        return means / (means.max() or 1)

    score = pooled(np.abs(gradient(blur(images[0], 1.0))))
    for k in range(len(images) - 1):
        change = Coupling(flow, k, conserve).difference(images[k], images[k + 1], coarse=True)
        score += _CHANGE / (len(images) - 1) * pooled(np.square(change))
    middle = (np.array(np.unravel_index(score.argmax(), score.shape)) + 0.5) * n / m
    starts = np.clip(middle - _SIDE / 2, 0, n - _SIDE).astype(int).tolist()
    return [(start, start + _SIDE) for start in starts]
