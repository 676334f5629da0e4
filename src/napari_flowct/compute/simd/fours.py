"""Arithmetic on four `lanes` at a time: a row of a tile's pixels, or its corners.

It is written out, because a loop over a tuple would not stay in the registers.
"""

import numpy as np

from napari_flowct.compute.simd.jit import inline
from napari_flowct.compute.simd.lanes import LANES, Lanes, load_lanes
from napari_flowct.compute.simd.vectors import store

Four = tuple[Lanes, Lanes, Lanes, Lanes]


@inline
def mixed(a: Four, p: Lanes, b: Four, q: Lanes) -> Four:
    return a[0] * p + b[0] * q, a[1] * p + b[1] * q, a[2] * p + b[2] * q, a[3] * p + b[3] * q


@inline
def times(a: Four, b: Four) -> Four:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2], a[3] * b[3]


@inline
def plus(a: Four, b: Lanes) -> Four:
    return a[0] + b, a[1] + b, a[2] + b, a[3] + b


@inline
def added(a: Four, b: Four, factor: Lanes) -> Four:
    return a[0] + b[0] * factor, a[1] + b[1] * factor, a[2] + b[2] * factor, a[3] + b[3] * factor


@inline
def dot(total: Lanes, a: Four, b: Four) -> Lanes:
    return total + a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@inline
def clipped(a: Four, low: Lanes, high: Lanes) -> Four:
    return (
        min(max(a[0], low), high),
        min(max(a[1], low), high),
        min(max(a[2], low), high),
        min(max(a[3], low), high),
    )


@inline
def load_four(table: np.ndarray, at: int) -> Four:
    a, b = load_lanes(table, at), load_lanes(table, at + LANES)
    return a, b, load_lanes(table, at + 2 * LANES), load_lanes(table, at + 3 * LANES)


@inline
def store_four(table: np.ndarray, at: int, four: Four) -> None:
    store(table, at, four[0])
    store(table, at + LANES, four[1])
    store(table, at + 2 * LANES, four[2])
    store(table, at + 3 * LANES, four[3])
