"""FBP's back projection for straight parallel rays, where it needs no lookup per pixel.

Every image row then reads the same resampled view, only shifted. So a view is tabulated once at
the rows' pitch, for a few fractional shifts, and each row adds a contiguous stretch of the table.
Views whose rays run more along the rows than across them do the same with columns.
"""

import numpy as np

from napari_flowct.compute.runtime.threads import pieces, spread, thread_map
from napari_flowct.compute.simd.jit import float32, kernel, unsigned

# Blending between this many shifts a pixel blurs 1/16 as much as interpolation itself.
_PHASES = 4
_ROWS_PER_JOB, _JOINED_PER_JOB = 256, 2**18


def back_project_straight(
    filtered: np.ndarray, angles: np.ndarray, center: float, n: int
) -> np.ndarray:
    """Sum `(view, row, column)` views, interpolated linearly, over `(row, n, n)` pixels."""
    cos, sin = np.cos(angles), np.sin(angles)
    by_rows = np.abs(cos) >= np.abs(sin)
    filtered = np.ascontiguousarray(filtered, np.float32)
    image, turned = (np.empty((filtered.shape[1], n, n), np.float32) for _ in range(2))
    halves = [
        (np.flatnonzero(by_rows), cos, -sin, image),
        (np.flatnonzero(~by_rows), -sin, cos, turned),
    ]

    def job(work: tuple[int, slice, int]) -> None:
        z, rows, half = work
        views, along, across, target = halves[half]
        target[z, rows] = 0  # reading fresh pages before writing them would stall all threads
        _add_views(filtered, z, views, along, across, center + 1, target[z, rows], rows.start)

    def join(some: slice) -> None:
        np.add(image[:, some], turned[:, :, some].swapaxes(1, 2), out=image[:, some])

    blocks = pieces(n, _ROWS_PER_JOB)
    thread_map(
        job, [(z, rows, half) for z in range(len(image)) for rows in blocks for half in (0, 1)]
    )
    spread(join, n, _JOINED_PER_JOB // (len(image) * n))
    return image


@kernel
def _add_views(
    filtered: np.ndarray,
    z: int,
    views: np.ndarray,
    along: np.ndarray,
    across: np.ndarray,
    center: float,
    block: np.ndarray,
    top: int,
) -> None:
    """Pixel (y, x), both from the image's middle, reads column `center + along x + across y`.

    Columns count from 1 here, with zeros beyond both ends.
    """
    count, n = block.shape
    middle, last = (n - 1) / 2, filtered.shape[2] + 1.0
    values = np.zeros(filtered.shape[2] + 3, np.float32)
    table = np.empty((_PHASES + 1, n + count + 1), np.float32)
    for view in views:
        for j in range(filtered.shape[2]):
            values[unsigned(j + 1)] = filtered[view, z, j]
        pitch, slope = along[view], across[view] / along[view]
        lowest = min(slope * (top - middle), slope * (top + count - 1 - middle))
        for phase in range(_PHASES + 1):
            start = center + pitch * (lowest + phase / _PHASES - middle)
            for j in range(n + int(abs(slope) * count) + 1):
                u = min(max(start + pitch * j, 0.0), last)
                left, right = values[unsigned(int(u))], values[unsigned(int(u) + 1)]
                table[phase, j] = left + float32(u - int(u)) * (right - left)
        for y in range(count):
            shift = max(slope * (top + y - middle) - lowest, 0.0) * _PHASES
            first, phase = divmod(int(shift), _PHASES)
            share, row = float32(shift - int(shift)), block[y]
            before, after = table[phase, first:], table[phase + 1, first:]
            for x in range(n):
                row[x] += before[x] + share * (after[x] - before[x])
