"""Denoising by total variation, with a weight and a trust in the data for each pixel."""

import numpy as np

from napari_flowct.compute.filters import as_volume
from napari_flowct.compute.jit import float32, kernel, unsigned
from napari_flowct.compute.progress import checkpoint
from napari_flowct.compute.threads import pieces

_WORK_PER_CALL = 2**25  # pixels times steps between two chances to cancel


def denoise(image: np.ndarray, weight: np.ndarray, steps: int = 24) -> np.ndarray:
    """Minimize `sum((x - image)**2 / 2 + weight * |grad x|)` over x >= 0.

    This is Chambolle and Pock's accelerated primal-dual method. Each step reaches one pixel
    farther, so the number of steps also limits the size of what is flattened.
    """
    volume = as_volume(image)
    x, ahead = volume.copy(), volume.copy()
    state = as_volume(weight), np.zeros((3, *volume.shape), np.float32), x, ahead
    primal_step = 1.0
    for some in pieces(steps, _WORK_PER_CALL // volume.size):
        checkpoint()
        primal_step = _iterate(volume, *state, image.ndim, primal_step, some.stop - some.start)
    return x.reshape(image.shape)


@kernel
def _iterate(
    image: np.ndarray,
    limit: np.ndarray,
    dual: np.ndarray,
    x: np.ndarray,
    ahead: np.ndarray,
    ndim: int,
    primal_step: float,
    count: int,
) -> float:
    """Take some steps, and return the length of the next."""
    for _ in range(count):
        _ascend(ahead, limit, dual, 1 / (4 * ndim * primal_step))
        slowing = 1 / np.sqrt(1 + primal_step)
        _descend(image, dual, x, ahead, primal_step, slowing)
        primal_step *= slowing
    return primal_step


@kernel
def _ascend(x: np.ndarray, limit: np.ndarray, dual: np.ndarray, step: float) -> None:
    """Add the forward differences of x to the dual vectors, and shorten them to `limit`."""
    nz, ny, nx = x.shape
    h = float32(step)
    length = np.empty(nx, np.float32)
    for z in range(nz):
        for y in range(ny):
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
    image: np.ndarray, dual: np.ndarray, x: np.ndarray, ahead: np.ndarray, step: float, lead: float
) -> None:
    """Move x toward the image plus the dual's divergence, and extrapolate it into `ahead`."""
    nz, ny, nx = x.shape
    share, extra = float32(step / (1 + step)), float32(lead)
    target = np.empty(nx, np.float32)
    for z in range(nz):
        for y in range(ny):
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
