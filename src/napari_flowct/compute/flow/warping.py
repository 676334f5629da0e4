"""Carrying an image from one time to another along a flow."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_flowct.compute.flow.field import Flow, displacements_on
from napari_flowct.compute.jit import float32, inline, kernel, unsigned
from napari_flowct.compute.threads import pieces, thread_map

_STEP = 4  # pixels between the nodes that are traced; displacements are linear between them
_BORDER = 2  # spline coefficients beyond each side of the image
_PIXELS_PER_JOB = 2**19


def trace(flow: Flow, time: float, others: Sequence[float] | np.ndarray) -> np.ndarray:
    """For each of the other times, the map that `warp` needs to bring its image to `time`."""
    return displacements_on(
        flow, [np.arange(0, n + _STEP, _STEP) for n in flow.shape], time, others
    )


def interpolant(image: np.ndarray) -> np.ndarray:
    """The cubic spline through an image. Cheaper interpolation blurs edges measurably."""
    return np.pad(ndimage.spline_filter(image, output=np.float32), _BORDER, "reflect")


def warp(
    spline: np.ndarray, nodes: np.ndarray, *, conserve: str = "brightness"
) -> tuple[np.ndarray, np.ndarray]:
    """Read an `interpolant` at the places that a map from `trace` sends each pixel to.

    Returns the image, and a mask of the pixels whose place lies inside the reconstructed cylinder.
    """
    shape = tuple(n - 2 * _BORDER for n in spline.shape)
    volume = (1, *shape)[-3:]
    vectors = np.zeros((*(1, *nodes.shape[1:])[-3:], 4), np.float32)
    vectors[..., 3 - len(nodes) : 3] = np.moveaxis(nodes, 0, -1)
    vectors[..., 3] = _swelling(nodes) if conserve == "mass" else 1
    image, inside = np.empty(volume, np.float32), np.empty(volume, bool)
    spline = spline.reshape(-1, *spline.shape[-2:])
    thread_map(
        lambda lines: _warp(spline, vectors, image, inside, lines.start, lines.stop),
        pieces(volume[0] * volume[1], _PIXELS_PER_JOB // volume[2]),
    )
    return image.reshape(shape), inside.reshape(shape)


def _swelling(nodes: np.ndarray) -> np.ndarray:
    """The determinant of the map's Jacobian."""
    slopes = np.zeros((*nodes.shape[1:], len(nodes), len(nodes)), np.float32)
    for axis in range(len(nodes)):
        if nodes.shape[axis + 1] > 1:
            slopes[..., axis] = np.moveaxis(np.gradient(nodes, _STEP, axis=axis + 1), 0, -1)
    return np.linalg.det(slopes + np.eye(len(nodes), dtype=np.float32))


@inline
def _taps(position: float, n: int) -> tuple[int, tuple[float, float, float, float]]:
    """The first of four spline coefficients around a position, and their weights."""
    clipped = min(max(position, float32(0)), float32(n - 1))
    t = clipped - np.floor(clipped)
    s = float32(1) - t
    a, d = s * s * s * float32(1 / 6), t * t * t * float32(1 / 6)
    b, c = float32(2 / 3) - t * t + float32(3) * d, float32(2 / 3) - s * s + float32(3) * a
    return int(clipped) + _BORDER - 1, (a, b, c, d)


@kernel
def _warp(
    spline: np.ndarray,
    vectors: np.ndarray,
    image: np.ndarray,
    inside: np.ndarray,
    first: int,
    stop: int,
) -> None:
    nz, ny, nx = image.shape
    flat = len(spline) == 1
    row = np.empty(vectors.shape[2:], np.float32)
    for line in range(first, stop):
        z, y = divmod(line, ny)
        k, j = z // _STEP, y // _STEP
        next_k = min(k + 1, len(vectors) - 1)
        down, across = float32(z % _STEP / _STEP), float32(y % _STEP / _STEP)
        for i in range(len(row)):
            for n in range(4):
                a, b = vectors[k, j, i, n], vectors[next_k, j, i, n]
                a += across * (vectors[k, j + 1, i, n] - a)
                b += across * (vectors[next_k, j + 1, i, n] - b)
                row[i, n] = a + down * (b - a)
        for x in range(nx):
            i, w = x // _STEP, float32(x % _STEP / _STEP)
            to_z = float32(z) + row[i, 0] + w * (row[i + 1, 0] - row[i, 0])
            to_y = float32(y) + row[i, 1] + w * (row[i + 1, 1] - row[i, 1])
            to_x = float32(x) + row[i, 2] + w * (row[i + 1, 2] - row[i, 2])
            (z0, along_z), (y0, along_y), (x0, along_x) = (
                _taps(to_z, nz),
                _taps(to_y, ny),
                _taps(to_x, nx),
            )
            value = float32(0)
            for a in range(1 if flat else 4):
                plane, at = float32(0), unsigned(0 if flat else z0 + a)
                for b in range(4):
                    for c in range(4):
                        plane += along_y[b] * (
                            along_x[c] * spline[at, unsigned(y0 + b), unsigned(x0 + c)]
                        )
                value += plane if flat else along_z[a] * plane
            image[z, y, x] = value * (row[i, 3] + w * (row[i + 1, 3] - row[i, 3]))
            radius = (to_y - (ny - 1) / 2) ** 2 + (to_x - (nx - 1) / 2) ** 2
            inside[z, y, x] = radius < (nx / 2 - 1) ** 2 and -0.25 <= to_z <= nz - 0.75
