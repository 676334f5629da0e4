"""The `Flow` value: a velocity field that changes in time, stored as spline coefficients."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_flowct.compute.motion import advection, splines
from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.compute.runtime.progress import notify
from napari_flowct.compute.runtime.threads import pieces
from napari_flowct.compute.simd.tiles import SIDE

# Beyond this many pixels, displacements are traced on a coarser grid and interpolated.
_TRACED_PIXELS = 2**20
_FAR_APART = 6  # spacings: points of a coarser grid share too few coefficients to share a tile
_TILES_AT_ONCE = 2**15


@dataclass(frozen=True, eq=False, repr=False)
class Flow:
    """How matter moves. Get one from `estimate_flow`, `Flow.steady` or a saved result.

    Vectors are in array-axis order and in pixels, and point where matter goes. Time is in scans.

    Attributes
    ----------
    coefficients
        `(time, component, [z,] y, x)`: the velocity as a cubic B-spline.
    times
        The rising times of the coefficients. The velocity is linear in time between them and
        constant outside.
    shape
        `([z,] y, x)` of the images that the flow belongs to.
    spacing, origin
        Coefficient i of an axis sits at pixel `origin[axis] + i * spacing`.
    static, confidence
        Maps that cover the image at any resolution; see `static_mask` and `confidence_map`.
    report
        The settings that were chosen from the data, as plain numbers, text and lists.
    """

    coefficients: np.ndarray
    times: np.ndarray
    _: KW_ONLY
    shape: tuple[int, ...]
    spacing: float
    origin: tuple[float, ...]
    static: np.ndarray | None = None
    confidence: np.ndarray | None = None
    report: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        coefficients = np.ascontiguousarray(self.coefficients, np.float32)
        times, ndim = np.array(self.times, float), len(self.shape)
        if (
            coefficients.shape[:2] != (times.size, ndim)
            or (coefficients.ndim, len(self.origin)) != (ndim + 2, ndim)
            or min(coefficients.shape[2:]) < 4
            or not (np.isfinite(coefficients).all() and (np.diff(times) > 0).all())
            or not self.spacing > 0
        ):
            raise InputError(
                f"Coefficients of shape {coefficients.shape} at {times.size} times are not a "
                f"finite flow for images of shape {self.shape}. To make a flow from a velocity "
                "field, use Flow.steady."
            )
        object.__setattr__(self, "coefficients", coefficients)
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "shape", tuple(map(int, self.shape)))
        object.__setattr__(self, "origin", tuple(map(float, self.origin)))

    def __repr__(self) -> str:
        kind = "steady" if len(self.times) == 1 else "changing"
        return f"<Flow {self.shape}, {kind}, a coefficient every {self.spacing:g} pixels>"

    @classmethod
    def steady(cls, velocity: Any) -> "Flow":
        """The flow that always has this velocity, `(component, [z,] y, x)` in pixels per scan."""
        values = np.asarray(velocity, np.float32)
        ndim = values.ndim - 1
        if ndim not in (2, 3) or len(values) != ndim or not np.isfinite(values).all():
            raise InputError(
                f"The velocity has shape {values.shape} or is not finite. "
                "Give finite values of shape (2, y, x) or (3, z, y, x)."
            )
        margin = 6  # continued linearly this far, so that the spline is right up to the border
        padded = [np.pad(v, margin, "reflect", reflect_type="odd") for v in values]
        coefficients = np.stack([ndimage.spline_filter(v, output=np.float32) for v in padded])
        return cls(
            coefficients[None],
            np.zeros(1),
            shape=values.shape[1:],
            spacing=1.0,
            origin=(-margin,) * ndim,
        )

    def velocity(self, t: float) -> np.ndarray:
        """The velocity `(component, [z,] y, x)` at time `t`, in pixels per scan."""
        return velocity_on(self, [np.arange(n) for n in self.shape], t)

    def displacement(self, t0: float, t1: float) -> np.ndarray:
        """How far the point that is at each pixel at `t0` has moved at `t1`, in pixels."""
        step = 1 if np.prod(self.shape) <= _TRACED_PIXELS else max(1, int(self.spacing / 3))
        axes = [np.arange(0, n + step - 1, step) for n in self.shape]
        moved = displacements_on(replace(self, static=None), axes, t0, [t1])[0]
        pixels = [np.arange(n) for n in self.shape]
        if step > 1:
            pairs = zip(pixels, axes, strict=True)
            moved = splines.along_axes(
                [splines.linear_basis(p / step, len(a)) for p, a in pairs], moved
            )
        return _hold_static(self, pixels, moved)

    def static_mask(self) -> np.ndarray:
        """True at the pixels that never move. The flow is exactly zero there."""
        if self.static is None:
            return np.zeros(self.shape, bool)
        return resized_map(self.static, self.shape)

    def confidence_map(self) -> np.ndarray:
        """From 0, where smoothness alone decides the flow, to 1, where the data do.

        A flow that was given rather than estimated has 1 everywhere.
        """
        if self.confidence is None:
            return np.ones(self.shape, np.float32)
        return resized_map(self.confidence, self.shape)


def no_flow(shape: tuple[int, ...]) -> Flow:
    ndim = len(shape)
    coefficients = np.zeros((1, ndim, *[4] * ndim))
    return Flow(coefficients, np.zeros(1), shape=shape, spacing=max(shape), origin=(0,) * ndim)


def require_fit(flow: Flow, image_shape: tuple[int, ...]) -> None:
    if not isinstance(flow, Flow):
        raise InputError(
            f"The flow is a {type(flow).__name__}. "
            "Give the result of estimate_flow, or Flow.steady(velocity)."
        )
    if flow.shape != image_shape:
        raise InputError(
            f"The flow is for images of shape {flow.shape}, but this acquisition gives "
            f"{image_shape}. Estimate the flow from this acquisition."
        )


def require_cover(flow: Flow, n_scans: int) -> None:
    """Refuse a changing flow that was found for fewer scans. Tell if another is continued."""
    changes = len(flow.times) > 1
    # Saved flows may lack the count, and the knots of joined windows need not reach their end.
    by_knots = flow.times[-1] + 1 if changes and "windows" not in flow.report else math.inf
    covered = flow.report.get("scans", by_knots)
    if covered >= n_scans:
        return
    if changes and flow.report:
        raise InputError(
            f"The flow ends at time {flow.times[-1]:g}, but this acquisition has {n_scans} scans. "
            "Estimate the flow from all of them, or select the scans that it was made from."
        )
    notify(f"The flow covers fewer than these {n_scans} scans. Its last velocity is continued.")


def _map_indices(
    shape: tuple[int, ...], values: np.ndarray, axes: Sequence[np.ndarray]
) -> list[np.ndarray]:
    return [
        np.clip((np.asarray(axis) + 0.5) * m / n, 0, m - 1).astype(int)
        for axis, m, n in zip(axes, values.shape, shape, strict=True)
    ]


def sample_map(flow: Flow, values: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
    """The nearest values of a map that covers the image, on the grid of pixel positions `axes`."""
    return values[np.ix_(*_map_indices(flow.shape, values, axes))]


def resized_map(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The nearest values of a map that covers an image of `shape`, at each of its pixels."""
    return values[np.ix_(*_map_indices(shape, values, [np.arange(n) for n in shape]))]


def _hold_static(flow: Flow, axes: Sequence[np.ndarray], vectors: np.ndarray) -> np.ndarray:
    if flow.static is not None:
        vectors *= ~sample_map(flow, flow.static, axes)
    return vectors


def coefficients_at(flow: Flow, t: float) -> np.ndarray:
    if not np.isfinite(t):
        raise InputError(f"The time cannot be {t}. Give a time in scans.")
    position = float(np.interp(t, flow.times, np.arange(len(flow.times))))
    before = int(position)
    after, share = min(before + 1, len(flow.times) - 1), position - before
    return (1 - share) * flow.coefficients[before] + share * flow.coefficients[after]


def integrated(flow: Flow, t0: float, t1: float) -> np.ndarray:
    """The coefficients' integral over time from `t0` to `t1`."""
    return advection.integral(flow.coefficients, flow.times, float(t0), float(t1))


def spline_on(flow: Flow, axes: Sequence[np.ndarray], coefficients: np.ndarray) -> np.ndarray:
    """Evaluate coefficients laid out like the flow's on the grid of pixel positions `axes`."""
    matrices = [
        splines.basis((np.asarray(axis) - origin) / flow.spacing, count)
        for axis, origin, count in zip(axes, flow.origin, flow.coefficients.shape[2:], strict=True)
    ]
    return splines.along_axes(matrices, coefficients)


def velocity_on(flow: Flow, axes: Sequence[np.ndarray], t: float) -> np.ndarray:
    """The velocity `(component, *grid)` on the grid of pixel positions `axes`."""
    return _hold_static(flow, axes, spline_on(flow, axes, coefficients_at(flow, t)))


def displacements_on(
    flow: Flow, axes: Sequence[np.ndarray], t0: float, times: Sequence[float] | np.ndarray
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


def trajectories(
    flow: Flow, points: np.ndarray, t0: float, times: Sequence[float] | np.ndarray
) -> np.ndarray:
    """`(time, point, component)`: where `(point, component)` pixel positions at `t0` then are."""
    paths = np.ascontiguousarray(_carried_apart(flow, points, t0, times).swapaxes(1, 2))
    paths += points
    return paths


def _carried_apart(
    flow: Flow, points: np.ndarray, t0: float, times: Sequence[float] | np.ndarray
) -> np.ndarray:
    """`(time, component, point)` displacements, with each point filling a tile of its own."""
    moved = np.empty((len(times), *points.T.shape), np.float32)
    for some in pieces(len(points), _TILES_AT_ONCE):
        tiles = np.repeat(points[some].T[..., None, None], SIDE, axis=2).repeat(SIDE, axis=3)
        moved[..., some] = _carried(flow, list(tiles), t0, times, (1, 1))[..., 0, 0]
    return moved


def _carried(
    flow: Flow,
    points: Sequence[np.ndarray],
    t0: float,
    times: Sequence[float] | np.ndarray,
    kept: tuple[int, ...],
) -> np.ndarray:
    """`(time, component, z, *kept)` displacements of points in whole tiles, one array an axis."""
    times, ndim = [float(time) for time in times], len(flow.shape)
    if not all(map(math.isfinite, [t0, *times])):
        raise InputError("A time is not finite. Give times in scans.")
    shape = (1, *np.broadcast_shapes(*(axis.shape for axis in points)))[-3:]
    starts = np.ones((4, *shape), np.float32)
    for start, axis, origin in zip(starts[3 - ndim : 3], points, flow.origin, strict=True):
        start[:] = (axis - origin) / flow.spacing
    if flow.static is not None:
        starts[3] = ~flow.static[tuple(_map_indices(flow.shape, flow.static, points))]
    volumes = flow.coefficients.reshape(len(flow.times), ndim, -1, *flow.coefficients.shape[-2:])
    result = np.empty((len(times), ndim, shape[0], *kept), np.float32)
    order = sorted(range(len(times)), key=lambda index: abs(times[index] - t0))
    for forward in True, False:
        moved, now = np.zeros((3, *shape), np.float32), float(t0)
        for index in (index for index in order if (times[index] >= t0) == forward):
            span = now, times[index]
            advection.carry(volumes, flow.times, float(flow.spacing), starts, span, moved)
            result[index], now = moved[-ndim:, :, : kept[0], : kept[1]], times[index]
    return result


def select_flow(flow: Flow, *, scans: slice = slice(None), rows: slice = slice(None)) -> Flow:
    """The flow that goes with `Acquisition.select` of the same scans (counted from 0) and rows."""
    start = scans.start or 0
    first = max(0, int(np.searchsorted(flow.times, start)) - 1)
    stop = None if scans.stop is None else int(np.searchsorted(flow.times, scans.stop)) + 1
    flow = replace(
        flow, coefficients=flow.coefficients[first:stop], times=flow.times[first:stop] - start
    )
    if "scans" in flow.report:
        flow = replace(flow, report={**flow.report, "scans": flow.report["scans"] - start})
    kept = np.arange(flow.shape[0])[rows]
    if len(flow.shape) == 2 or len(kept) == flow.shape[0]:
        return flow

    def cut(values: np.ndarray | None) -> np.ndarray | None:
        if values is None:
            return None
        return values[_map_indices(flow.shape, values, [kept, kept[:0], kept[:0]])[0]]

    return replace(
        flow,
        shape=(len(kept), *flow.shape[1:]),
        origin=(flow.origin[0] - kept[0], *flow.origin[1:]),
        static=cut(flow.static),
        confidence=cut(flow.confidence),
    )


def rescaled(flow: Flow, factor: float, shape: tuple[int, ...]) -> Flow:
    """The same motion for images of `shape`, whose pixels are `factor` times as fine.

    In-plane the two grids share their middle, the rotation axis; along z they share their top.
    """
    anchors = [(-0.5, -0.5)] * (len(shape) - 2)
    anchors += [
        ((a - 1) / 2, (b - 1) / 2) for a, b in zip(flow.shape[-2:], shape[-2:], strict=True)
    ]
    return replace(
        flow,
        coefficients=flow.coefficients * np.float32(factor),
        shape=shape,
        spacing=flow.spacing * factor,
        origin=tuple(b + (o - a) * factor for o, (a, b) in zip(flow.origin, anchors, strict=True)),
    )


def widened_flow(flow: Flow, margin: int) -> Flow:
    """The same motion for images with `margin` more pixels on each side of a slice."""
    if not margin:
        return flow
    *z, ny, nx = flow.shape
    static = flow.static
    if static is not None:
        static = resized_map(static, (*static.shape[:-2], ny, nx))
        static = np.pad(static, [(0, 0)] * len(z) + [(margin, margin)] * 2, "edge")
    wide = rescaled(flow, 1, (*z, ny + 2 * margin, nx + 2 * margin))
    return replace(wide, static=static, confidence=None)


def slice_flow(flow: Flow) -> Flow:
    """The flow of a stack of one slice, as that of the slice. `stack_flow` is the reverse."""
    level = splines.basis(np.array([-flow.origin[0] / flow.spacing]), flow.coefficients.shape[2])
    coefficients = np.tensordot(level.toarray()[0], flow.coefficients[:, 1:], (0, 2))
    return _with_axes(flow, coefficients, flow.shape[1:], flow.origin[1:], 0)


def stack_flow(flow: Flow) -> Flow:
    coefficients = np.pad(flow.coefficients, [(0, 0), (1, 0), (0, 0), (0, 0)])
    coefficients = np.repeat(coefficients[:, :, None], 4, axis=2)
    origin = -1.5 * flow.spacing, *flow.origin
    return _with_axes(flow, coefficients, (1, *flow.shape), origin, None)


def _with_axes(
    flow: Flow, coefficients: np.ndarray, shape: Any, origin: Any, index: int | None
) -> Flow:
    static, confidence = (m if m is None else m[index] for m in (flow.static, flow.confidence))
    return replace(
        flow,
        coefficients=coefficients,
        shape=shape,
        origin=origin,
        static=static,
        confidence=confidence,
    )
