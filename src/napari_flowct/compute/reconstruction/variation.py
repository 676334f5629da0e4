"""Denoising by total variation, with a weight and a trust in the data for each pixel."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from napari_flowct.compute.runtime.progress import checkpoint
from napari_flowct.compute.runtime.threads import spread
from napari_flowct.compute.simd.filters import as_volume
from napari_flowct.compute.simd.jit import float32, kernel, unsigned

_SMALL, _PIXELS_PER_JOB = 2**18, 2**20


def denoise(image: np.ndarray, weight: np.ndarray, steps: int = 24) -> np.ndarray:
    """Minimize `sum((x - image)**2 / 2 + weight * |grad x|)` over x >= 0.

    This is Chambolle and Pock's accelerated primal-dual method. Each step reaches one pixel
    farther, so the number of steps also limits the size of what is flattened.
    """
    volume = as_volume(image)
    x, ahead = volume.copy(), volume.copy()
    limit, dual = as_volume(weight), np.full((3, *volume.shape), np.float32(0))
    lengths = [1.0]  # of the primal steps
    for _ in range(steps):
        lengths.append(lengths[-1] / math.sqrt(1 + lengths[-1]))
    plan = np.array([(1 / (4 * image.ndim * a), a, b / a) for a, b in pairwise(lengths)])
    if volume.size <= _SMALL:  # the halves of a step would be too short to hand over
        checkpoint()
        _iterate(volume, limit, dual, x, ahead, plan)
        return x.reshape(image.shape)

    def by_lines(half: Callable[..., None], *given: Any) -> None:
        count, longest = len(volume) * volume.shape[1], _PIXELS_PER_JOB // volume.shape[2]
        spread(lambda lines: half(*given, lines.start, lines.stop), count, longest)

    for dual_step, step, lead in plan.tolist():
        by_lines(_ascend, ahead, limit, dual, dual_step)
        by_lines(_descend, volume, dual, x, ahead, step, lead)
    return x.reshape(image.shape)


@kernel
def _iterate(
    image: np.ndarray,
    limit: np.ndarray,
    dual: np.ndarray,
    x: np.ndarray,
    ahead: np.ndarray,
    plan: np.ndarray,
) -> None:
    first, stop = np.intp(0), len(x) * x.shape[1]
    for k in range(len(plan)):
        _ascend(ahead, limit, dual, plan[k, 0], first, stop)
        _descend(image, dual, x, ahead, plan[k, 1], plan[k, 2], first, stop)


@kernel
def _ascend(
    x: np.ndarray, limit: np.ndarray, dual: np.ndarray, step: float, first: int, stop: int
) -> None:
    """Add the forward differences of x to the dual vectors, and shorten them to `limit`."""
    nz, ny, nx = x.shape
    h = float32(step)
    length = np.empty(nx, np.float32)
    for line in range(first, stop):
        z, y = divmod(line, ny)
        here, below, beside = x[z, y], x[min(z + 1, nz - 1), y], x[z, min(y + 1, ny - 1)]
        a, b, c, most = dual[0, z, y], dual[1, z, y], dual[2, z, y], limit[z, y]
        for i in range(nx):
            a[i] += h * (below[i] - here[i])
        for i in range(nx):
            b[i] += h * (beside[i] - here[i])
        for i in range(nx - 1):
            c[i] += h * (here[unsigned(i + 1)] - here[i])
        for i in range(nx):
            size = np.sqrt(a[i] * a[i] + b[i] * b[i] + c[i] * c[i])
            length[i] = most[i] / max(size, most[i], float32(1e-30))
        for vector in a, b, c:
            for i in range(nx):
                vector[i] *= length[i]


@kernel
def _descend(
    image: np.ndarray,
    dual: np.ndarray,
    x: np.ndarray,
    ahead: np.ndarray,
    step: float,
    lead: float,
    first: int,
    stop: int,
) -> None:
    """Move x toward the image plus the dual's divergence, and extrapolate it into `ahead`."""
    _, ny, nx = x.shape
    share, extra = float32(step / (1 + step)), float32(lead)
    target = np.empty(nx, np.float32)
    for line in range(first, stop):
        z, y = divmod(line, ny)
        a, b, c, given = dual[0, z, y], dual[1, z, y], dual[2, z, y], image[z, y]
        above, behind = dual[0, max(z - 1, 0), y], dual[1, z, max(y - 1, 0)]
        has_above, has_behind = float32(z > 0), float32(y > 0)
        for i in range(nx):
            inflow = has_above * above[i] + has_behind * behind[i]
            target[i] = given[i] + a[i] + b[i] + c[i] - inflow
        for i in range(nx - 1):
            target[unsigned(i + 1)] -= c[i]
        here, next_ = x[z, y], ahead[z, y]
        for i in range(nx):
            new = max(here[i] + share * (target[i] - here[i]), float32(0))
            next_[i] = new + extra * (new - here[i])
            here[i] = new
