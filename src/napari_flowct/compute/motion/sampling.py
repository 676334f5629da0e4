"""A flow's own spline and maps at given places and times, without regard to its bodies."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from napari_flowct.compute.motion import advection, splines
from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.compute.runtime.threads import both, pieces
from napari_flowct.compute.simd.tiles import SIDE

_FAR_APART = 6  # spacings: points of a coarser grid share too few coefficients to share a tile
_TILES_AT_ONCE = 2**15


class Spline(Protocol):
    """The fields of a `Flow` that describe one smooth velocity."""

    @property
    def coefficients(self) -> np.ndarray: ...
    @property
    def times(self) -> np.ndarray: ...
    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def spacing(self) -> float: ...
    @property
    def origin(self) -> tuple[float, ...]: ...
    @property
    def static(self) -> np.ndarray | None: ...


def map_indices(
    shape: tuple[int, ...], values: np.ndarray, axes: Sequence[np.ndarray]
) -> list[np.ndarray]:
    return [
        np.clip((np.asarray(axis) + 0.5) * m / n, 0, m - 1).astype(int)
        for axis, m, n in zip(axes, values.shape, shape, strict=True)
    ]


def sample_map(flow: Spline, values: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
    """The nearest values of a map that covers the image, on the grid of pixel positions `axes`."""
    return values[np.ix_(*map_indices(flow.shape, values, axes))]


def resized_map(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The nearest values of a map that covers an image of `shape`, at each of its pixels."""
    return values[np.ix_(*map_indices(shape, values, [np.arange(n) for n in shape]))]


def hold_static(flow: Spline, axes: Sequence[np.ndarray], vectors: np.ndarray) -> np.ndarray:
    if flow.static is not None:
        vectors *= ~sample_map(flow, flow.static, axes)
    return vectors


def coefficients_at(flow: Spline, t: float) -> np.ndarray:
    if not np.isfinite(t):
        raise InputError("bad-time", t=t)
    position = float(np.interp(t, flow.times, np.arange(len(flow.times))))
    before = int(position)
    after, share = min(before + 1, len(flow.times) - 1), position - before
    return (1 - share) * flow.coefficients[before] + share * flow.coefficients[after]


def integrated(flow: Spline, t0: float, t1: float) -> np.ndarray:
    """The coefficients' integral over time from `t0` to `t1`."""
    return advection.integral(flow.coefficients, flow.times, float(t0), float(t1))


def spline_on(flow: Spline, axes: Sequence[np.ndarray], coefficients: np.ndarray) -> np.ndarray:
    """Evaluate coefficients laid out like the flow's on the grid of pixel positions `axes`."""
    matrices = [
        splines.basis((np.asarray(axis) - origin) / flow.spacing, count)
        for axis, origin, count in zip(axes, flow.origin, flow.coefficients.shape[2:], strict=True)
    ]
    return splines.along_axes(matrices, coefficients)


def smooth_velocity(flow: Spline, axes: Sequence[np.ndarray], t: float) -> np.ndarray:
    """The velocity `(component, *grid)` on the grid of pixel positions `axes`."""
    return hold_static(flow, axes, spline_on(flow, axes, coefficients_at(flow, t)))


def smooth_displacements(
    flow: Spline, axes: Sequence[np.ndarray], t0: float, times: Sequence[float] | np.ndarray
) -> np.ndarray:
    """`(time, component, *grid)`: how far the grid of points `axes` at `t0` is at each time."""
    counts, whole = [len(axis) for axis in axes], [np.asarray(axis) for axis in axes]
    if np.ptp(whole[-1][:2]) > _FAR_APART * flow.spacing:
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        moved = _carried_apart(flow, points, t0, times)
    else:
        for k in -2, -1:
            whole[k] = whole[k].take(np.arange(-(-counts[k] // SIDE) * SIDE), mode="clip")
        moved = _carried(flow, np.ix_(*whole), t0, times, tuple(counts[-2:]))
    return moved.reshape(len(moved), len(axes), *counts)


def smooth_trajectories(
    flow: Spline, points: np.ndarray, t0: float, times: Sequence[float] | np.ndarray
) -> np.ndarray:
    """`(time, point, component)`: where `(point, component)` pixel positions at `t0` then are."""
    paths = np.ascontiguousarray(_carried_apart(flow, points, t0, times).swapaxes(1, 2))
    paths += points
    return paths


def _carried_apart(
    flow: Spline, points: np.ndarray, t0: float, times: Sequence[float] | np.ndarray
) -> np.ndarray:
    """`(time, component, point)` displacements, with each point filling a tile of its own."""
    moved = np.empty((len(times), *points.T.shape), np.float32)
    for some in pieces(len(points), _TILES_AT_ONCE):
        tiles = np.repeat(points[some].T[..., None, None], SIDE, axis=2).repeat(SIDE, axis=3)
        moved[..., some] = _carried(flow, list(tiles), t0, times, (1, 1))[..., 0, 0]
    return moved


def _carried(
    flow: Spline,
    points: Sequence[np.ndarray],
    t0: float,
    times: Sequence[float] | np.ndarray,
    kept: tuple[int, ...],
) -> np.ndarray:
    """`(time, component, z, *kept)` displacements of points in whole tiles, one array an axis."""
    times, ndim = [float(time) for time in times], len(flow.shape)
    if not all(map(math.isfinite, [t0, *times])):
        raise InputError("time-not-finite")
    shape = (1, *np.broadcast_shapes(*(axis.shape for axis in points)))[-3:]
    starts = np.ones((4, *shape), np.float32)
    for start, axis, origin in zip(starts[3 - ndim : 3], points, flow.origin, strict=True):
        start[:] = (axis - origin) / flow.spacing
    if flow.static is not None:
        starts[3] = ~flow.static[tuple(map_indices(flow.shape, flow.static, points))]
    volumes = flow.coefficients.reshape(len(flow.times), ndim, -1, *flow.coefficients.shape[-2:])
    result = np.empty((len(times), ndim, shape[0], *kept), np.float32)
    order = sorted(range(len(times)), key=lambda index: abs(times[index] - t0))

    def follow(forward: bool) -> None:
        moved, now = np.zeros((3, *shape), np.float32), float(t0)
        for index in (index for index in order if (times[index] >= t0) == forward):
            span = now, times[index]
            advection.carry(volumes, flow.times, float(flow.spacing), starts, span, moved)
            result[index], now = moved[-ndim:, :, : kept[0], : kept[1]], times[index]

    both(lambda: follow(True), lambda: follow(False))
    return result
