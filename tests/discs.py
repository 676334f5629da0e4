"""Closed-form projections of a few discs, for tests of reading and of finding the axis."""

import numpy as np

# x, y, radius as shares of the detector's width, and attenuation per pixel
DISCS = [
    (0, 0, 0.3, 0.02),
    (0.12, 0.05, 0.08, 0.04),
    (-0.1, -0.15, 0.05, 0.06),
    (-0.15, 0.1, 0.06, -0.02),
]


def sinogram(angles, n=64, *, center=None, source=np.inf, scale=1.0, shift=(0, 0), discs=DISCS):
    """`(view, column)`. `shift` moves the object by (x, y) pixels, in all views or in each."""
    rays = (np.arange(4 * n) - 1.5) / 4  # four to a pixel
    u = rays - ((n - 1) / 2 if center is None else center)
    fan = np.arctan(u / source)
    across = u * np.cos(fan)
    normal = np.asarray(angles)[:, None] - fan
    dx, dy = (np.reshape(d, (-1, 1)) for d in shift)
    total = 0
    for x, y, radius, value in discs:
        x, y, radius = (length * n * scale for length in (x, y, radius))
        miss = across - (x + dx) * np.cos(normal) - (y + dy) * np.sin(normal)
        total = total + 2 * value * np.sqrt(np.maximum(radius**2 - miss**2, 0))
    return total.reshape(-1, n, 4).mean(axis=2).astype(np.float32)


def projections(angles, rows=6, n=64, **options):
    """`(view, row, column)` of an object that narrows toward the first row."""
    scales = np.linspace(0.7, 1, rows)
    return np.stack([sinogram(angles, n, scale=scale, **options) for scale in scales], axis=1)
