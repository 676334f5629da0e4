"""The normal equations that reconstructed images give for a change of the flow.

They are those of `views`, with the identity for a projector. Each image b is filtered and carried
into the matter's own frame, and the template x is their mean. With the residual r = x - b,

    rhs = Σ ∇x r,        tensor = Σ ∇x ∇xᵀ,        E = Σ ρ(r)

Gray values may differ between scans: the filter takes out an offset, and each image gets a gain.
"""

from collections.abc import Sequence

import numpy as np

from napari_flowct.compute.estimation.equations.groups import contrasts
from napari_flowct.compute.estimation.equations.pulls import (
    FEWEST_ROWS,
    WIDEST,
    Pulls,
    cell_sums,
    unshared,
)
from napari_flowct.compute.estimation.equations.robust_weights import robust_weights
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.motion.warping import partial_interpolant, trace, warp_known
from napari_flowct.compute.runtime.threads import thread_map
from napari_flowct.compute.simd.filters import block_sums, blur, gradient, squared_slope

_OUTLIER = 1.0  # times the noise before the blur: ρ is r² / 2 up to about here, and then linear


def band_spline(image: np.ndarray, width: float) -> np.ndarray:
    """The interpolant of what lies between a blur of `width` pixels and a far wider one."""
    known = np.isfinite(image)
    if known.all():
        band = blur(image, width) - blur(image, WIDEST * width)
    else:
        values = np.where(known, image, 0)
        fine, wide = (blur(values, w) / (blur(known, w) + 1e-6) for w in (width, WIDEST * width))
        band = fine - wide
    return partial_interpolant(band, known, has_ends=len(image) >= FEWEST_ROWS)


def carried_alike(
    splines: Sequence[np.ndarray], flow: Flow, time: float, times: np.ndarray, conserve: str
) -> tuple[np.ndarray, np.ndarray]:
    """The images of some `times` as at one `time`, and where each is known.

    Where they overlap, all get the same contrast.
    """
    maps = trace(flow, time, times)
    pairs = thread_map(
        lambda k: warp_known(splines[k], maps[k], conserve), range(len(maps)), most=2
    )
    images, known = map(np.stack, zip(*pairs, strict=True))
    counts = known.sum(axis=0, dtype=np.float32)
    known &= counts > 1
    images *= known
    usual = np.einsum("k...,k...->...", images, images) / np.maximum(counts, 1)
    for image, own in zip(images, known, strict=True):
        image *= np.sqrt(usual.sum(where=own) / (np.vdot(image, image) or 1))
    return images, known


def image_pulls(
    splines: Sequence[np.ndarray],
    shown: np.ndarray,
    flow: Flow,
    conserve: str,
    noise: float,
    cell: int,
    rows: slice,
) -> Pulls:
    """From each image's `band_spline`, of which those that are `shown` count.

    The cells cover the `rows`.
    """
    used = np.flatnonzero(shown) if shown.any() else np.arange(1)
    time = len(splines) // 2 + 0.5
    images, known = carried_alike(
        [splines[k] for k in used.tolist()], flow, time, used + 0.5, conserve
    )
    images /= np.float32(noise)
    counts = known.sum(axis=0, dtype=np.float32)
    template = images.sum(axis=0) / np.maximum(counts, 1)
    slopes = gradient(template)
    slopes *= (squared_slope(counts > 0) == 0) & ~flow.static_mask()
    if template.ndim == 3 and len(template) < FEWEST_ROWS:
        slopes[0] = 0
    slopes, seen = slopes[:, rows], np.maximum(counts[rows] - 1, 0)
    tensors = cell_sums(slopes, slopes, cell)

    def of_image(k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        residual = ((template - images[k]) * known[k])[None, rows]
        pull, squares = cell_sums(slopes, residual, cell), cell_sums(residual, residual, cell)
        sums = np.concatenate([np.hstack([tensors, pull]), np.vstack([pull, squares])[None, :, 0]])
        misfit = np.sqrt(1 + np.square(residual / _OUTLIER)) - 1
        value = _OUTLIER**2 * float(misfit.sum(dtype=float))
        return pull[:, 0], robust_weights(sums, cell), squares[0, 0], value

    pulls, trust, misfits, values = map(
        np.array, zip(*thread_map(of_image, range(len(used)), most=2), strict=True)
    )
    weights, rhs = shown[None].astype(float), np.zeros((len(shown), *pulls.shape[1:]), np.float32)
    rhs[used] = pulls * trust[:, None]
    overlap = block_sums(seen, cell) / np.maximum(block_sums(seen > 0, cell), 1)
    tensors *= overlap / max(len(used) - 1, 1) * trust.mean(axis=0)
    # Matter that leaves the images must not lower E.
    value = values.sum() * seen.size * (len(used) - 1) / (seen.sum(dtype=float) or 1)
    rhs, misfit = unshared(rhs, weights), misfits.sum(axis=0)
    return Pulls(rhs, tensors[None], weights, contrasts(weights, 0), misfit, value)
