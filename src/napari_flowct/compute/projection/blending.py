"""The kernels of `subimages`: where each lands, and the blend between key views and real ones."""

import math
from typing import Any

import numpy as np

from napari_flowct.compute.projection.kernels import SUBIMAGE
from napari_flowct.compute.simd.fours import Four, added, load_four, mixed, store_four
from napari_flowct.compute.simd.jit import inline, kernel
from napari_flowct.compute.simd.lanes import LANES, Lanes, full_lanes, load_lanes, whole
from napari_flowct.compute.simd.tiles import SIDE
from napari_flowct.compute.simd.vectors import peek, store

RUN = 4 * LANES  # columns that are blended at once
#: Columns of zeros that the detector needs on each side, so that a run is either on it or unseen.
PADDING = RUN + 4
_CRISPER = 0.25  # midway between rows this gives the weights of Keys's cubic with a = -1
_FAR = 1e6  # columns: beyond any detector
_LINES_AT_ONCE = 1024  # of the real views, which the next subimage then finds in cache
_HALVES = np.arange(LANES, dtype=np.float32) % 2 / 2  # columns, by which key views are offset

# The kernels' `views`, the first of the stretch, how many columns a middle lies past the second
# one of its key views, the `blends`, and the detector.
_Real = tuple[np.ndarray, int, float, np.ndarray, np.ndarray]


@kernel
def middles_and_spreads(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each subimage has moved, `(moment, 2, y, x)`, and the most that a pixel differs."""
    (moments, ndim, nz, ny, nx), tiles = nodes.shape, SUBIMAGE // SIDE
    rows, columns = (ny - 2) // tiles + 1, (nx - 2) // tiles + 1
    middles, spreads = np.empty((moments, 2, rows, columns)), np.zeros(moments)
    for moment, j, i in np.ndindex(moments, rows, columns):
        squares = 0.0
        for axis in range(2):
            low, high = _FAR, -_FAR
            for z in range(nz):
                for y in range(j * tiles, min(j * tiles + tiles + 1, ny)):
                    for x in range(i * tiles, min(i * tiles + tiles + 1, nx)):
                        moved = nodes[moment, ndim - 2 + axis, z, y, x]
                        low, high = min(low, moved), max(high, moved)
            middles[moment, axis, j, i] = (low + high) / 2
            squares += (high - low) ** 2
        spreads[moment] = max(float(spreads[moment]), math.sqrt(squares) / 2)
    return middles, spreads


@inline
def _landing(path: np.ndarray, views: np.ndarray, at: int) -> tuple[Lanes, Lanes]:
    """How far from the axis a middle lands in a vector of views, and 1 / its zoom."""
    pitch = views.shape[1]
    cos, sin = load_lanes(views, at), load_lanes(views, at + pitch)
    when, curvature = load_lanes(views, at + 2 * pitch), load_lanes(views, at + 3 * pitch)
    y, x = path[0] + path[2] * when, path[1] + path[3] * when
    depth = 1 - curvature * (y * cos + x * sin)
    return (x * cos - y * sin) / depth, depth


@kernel
def key_views(
    paths: np.ndarray, keys: np.ndarray, middle: float, cone: bool, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The kernels' `views`, which land each subimage on a `middle` column, and their detector."""
    count = keys.shape[1]
    pitch = len(paths) * count + LANES
    views = np.zeros((6, pitch), np.float32)
    for k in range(len(paths)):
        for key in range(0, count, LANES):
            at, (across, depth) = k * count + key, _landing(paths[k], keys, key)
            for row in range(4):
                store(views, at + row * pitch, load_lanes(keys, key + row * count))
            store(views, at + 4 * pitch, middle - across - load_lanes(_HALVES, 0))
            store(views, at + 5 * pitch, depth if cone else full_lanes(1))
    return views, np.zeros((pitch - LANES, *shape), np.float32)


@kernel
def used_subimages(pixels: np.ndarray, start: int, stop: int) -> np.ndarray:
    """For each subimage from one y to another, whether it holds any value but 0."""
    (nz, _, nx), rows = pixels.shape, (stop - start - 1) // SUBIMAGE + 1
    used = np.zeros((rows, (nx - 1) // SUBIMAGE + 1), np.bool_)
    for z in range(nz):
        for y in range(start, stop):
            own = used[(y - start) // SUBIMAGE]
            for i in range(len(own)):
                for x in range(i * SUBIMAGE, 0 if own[i] else min(i * SUBIMAGE + SUBIMAGE, nx)):
                    own[i] |= pixels[z, y, x] != 0
    return used.ravel()


@inline
def cubic(t: Any) -> Four:
    """Lagrange's weights at `t`, for samples at -1, 0, 1 and 2."""
    a, b, c, d = t + 1, t, t - 1, t - 2
    return b * c * d * (-1 / 6), a * c * d * 0.5, a * b * d * -0.5, a * b * c * (1 / 6)


@inline
def _crisp(t: Any) -> Four:
    """`cubic`, with the fine detail that it loses between samples made up for."""
    (a, b, c, d), more = cubic(t), t * (1 - t) * _CRISPER
    return a - more, b + more, c + more, d - more


@inline
def _tabulate(table: np.ndarray, path: np.ndarray, real: _Real, some: tuple[int, int]) -> None:
    """For `some` views, rows of the table get a column, a first sample, 4 weights and a depth."""
    (views, first, reach, _, _), pitch = real, table.shape[1]
    for at in range(some[0], some[1], LANES):
        across, depth = _landing(path, views, first + at)
        store(table, at + 6 * pitch, depth)
        start = across + (load_lanes(views, first + at + 4 * views.shape[1]) - reach)
        start = min(max(start, -_FAR), _FAR)
        column = whole(start)
        column -= column > start
        half = 2 * (column - start) + 4
        store(table, at, column + 1)
        store(table, at + pitch, whole(half) - 1)
        weights = cubic(half - whole(half))
        for k in range(4):
            store(table, at + (2 + k) * pitch, weights[k])


@inline
def _blend_run(
    local: np.ndarray,
    keys: int,
    table: np.ndarray,
    blends: np.ndarray,
    view: int,
    cells: tuple[np.ndarray, int],
    adds: bool,
) -> None:
    """Add a run of the key views from an index on to the `cells` of an array, or the reverse."""
    (array, cell), pitch, size = cells, table.shape[1], local.shape[1] * local.shape[2]
    first, keys = int(peek(table, view + pitch)), keys + 2 * size * int(peek(blends, 5 * view))
    if adds:
        total = load_four(array, cell)
        for k in range(4):
            weight = peek(table, view + (2 + k) * pitch)
            sample = keys + ((first + k) & 1) * size + ((first + k) >> 1)
            for j in range(4):
                share = full_lanes(weight * peek(blends, 5 * view + 1 + j))
                total = added(total, load_four(local, sample + 2 * j * size), share)
        store_four(array, cell, total)
        return
    for k in range(2):  # exact for all samples that a shadow can reach
        source = cell - ((first + k) >> 1)
        seen = mixed(
            load_four(array, source),
            full_lanes(peek(table, view + (2 + k) * pitch)),
            load_four(array, source - 1),
            full_lanes(peek(table, view + (4 + k) * pitch)),
        )
        for j in range(4):
            sample = keys + (2 * j + ((first + k) & 1)) * size
            share = full_lanes(peek(blends, 5 * view + 1 + j))
            store_four(local, sample, added(load_four(local, sample), seen, share))


@inline
def _interpolate_rows(
    target: tuple[np.ndarray, int, int],
    source: tuple[np.ndarray, int, int],
    rows: tuple[int, int],
    line: tuple[float, float],
    transposed: bool,
) -> None:
    """Add to some `rows` of the target what the source has on a `line`: at row a + b times theirs.

    Both are an array, the index of a run in its first row, and the count of rows. The source's
    outermost rows are continued.
    """
    (sums, at, _), (values, start, count) = target, source
    for row in range(rows[0], rows[1]):
        place = min(max(line[0] + line[1] * row, 0), count - 1)
        cell, weights = at + row * sums.shape[-1], _crisp(full_lanes(place - int(place)))
        total = load_four(sums, cell)
        for k in range(4):
            other = start + min(max(int(place) + k - 1, 0), count - 1) * values.shape[-1]
            if transposed:
                store_four(values, other, added(load_four(values, other), total, weights[k]))
            else:
                total = added(total, load_four(values, other), weights[k])
        if not transposed:
            store_four(sums, cell, total)


@inline
def _magnify(
    slices: tuple[np.ndarray, int, int],
    view: tuple[np.ndarray, int, int],
    depth: float,
    levels: tuple[float, float],
    how: tuple[bool, bool, bool],
) -> None:
    """Between runs of a cone's key views and of a real one. `levels` are the source's rows in the
    real view and in the key views.
    """
    offset = levels[1] - levels[0] * depth
    if how[2]:  # for FBP each slice reads the view
        _interpolate_rows(slices, view, (0, slices[2]), (-offset / depth, 1 / depth), False)
        return
    low, high = math.ceil(-offset / depth), math.ceil((slices[2] - 1 - offset) / depth)
    rows = max(low, 0), min(high, view[2])
    _interpolate_rows(view, slices, rows, (offset, depth), not how[0])


@kernel
def blend(
    local: np.ndarray,
    paths: np.ndarray,
    used: np.ndarray,
    real: _Real,
    levels: tuple[float, float],
    how: tuple[bool, bool, bool],
) -> None:
    """Between the key views and the real ones, for the subimages that are `used`.

    `how` is whether to add, and the beam's `cone` and `interpolates`.
    """
    (_, first, _, blends, detector), (count, n_rows, width) = real, local.shape
    (adds, cone, _), (_, height, n), zero = how, detector.shape, full_lanes(0)
    table = np.empty((7, len(blends) + LANES), np.float32)
    # A real view with the rows of the key views. A run is read from a few columns before its own.
    between = np.zeros((1, n_rows, width + LANES), np.float32)
    step = max(LANES, _LINES_AT_ONCE // height)
    for group, k in np.ndindex((len(blends) - 1) // step + 1, len(paths)):
        some = group * step, min(group * step + step, len(blends)) * used[k]
        _tabulate(table, paths[k], real, some)
        keys = k * (count // len(paths)) * n_rows * width
        for view in range(some[0], some[1]):
            for skipped in range(0, width - LANES, RUN):
                column = int(peek(table, view)) + skipped
                if not PADDING - RUN <= column <= n - RUN:
                    continue
                seen = detector, (first + view) * height * n + column, height
                array, cell, pitch = detector, seen[1], n
                if cone:
                    array, cell, pitch = between, LANES + skipped, between.shape[2]
                    for row in range(n_rows):
                        store_four(between, cell + row * pitch, (zero, zero, zero, zero))
                    if not adds:
                        _magnify((between, cell, n_rows), seen, table[6, view], levels, how)
                for row in range(n_rows):
                    cells = array, cell + row * pitch
                    _blend_run(
                        local, keys + row * width + skipped, table, blends, view, cells, adds
                    )
                if cone and adds:
                    _magnify((between, cell, n_rows), seen, table[6, view], levels, how)
