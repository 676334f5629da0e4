"""The bent-ray projector's inner loops: move the pixels, not the rays.

In a view, a moved pixel lands at detector column u and spreads as a triangle of half-width
h = max(|du/drow|, |du/dcol|) and area `gain`; in a volume it also spreads over rows, around v with
half-width |dv/dz|. With no motion this is Joseph's projector. `scatter` adds the pixels to the
detector with these weights and `gather` reads with the same ones, so they are exact transposes.

Both take a block of one image row through a group of views, in steps that each run over plain
float32 lanes of one scratch array. That keeps the block in the first-level cache and lets the
compiler vectorize every step but the one that touches the detector.

Images are `(z, y, x)` and detectors `(view, row, column)`; a slice has one z and one row. A
detector has `PAD_COLUMNS` and `PAD_ROWS` of border, where everything that misses it lands.
"""

from typing import NamedTuple

import numpy as np

from napari_flowct.compute.jit import float32, inline, int32, kernel, unsigned
from napari_flowct.compute.projection.intrinsics import RUN, WINDOW, add_pair, copy_pair, copy_run

STEP = 4  # pixels between the nodes at which the motion is tabulated
PAD_COLUMNS, PAD_ROWS = 2, 1

# A table has these fields at each node. Positions are from the axis (z: from the source's level)
# at the start of a stretch of time, and D_ marks the change over it. Y_X is dy/dx, and so on.
Y, X, D_Y, D_X, Y_Y, Y_X, X_Y, X_X, AMOUNT, D_AMOUNT, Z, D_Z, Z_Z = range(13)
_FIELDS = 13
# The scratch array has a lane for each field, and these.
_VALUE, _U, _V, _GAIN, _LEFT, _RIGHT = range(_FIELDS, _FIELDS + 6)
_U_WIDTH, _V_WIDTH, _ZOOM, _SHARE, _LANES = range(_FIELDS + 6, _FIELDS + 11)  # 1 unless set
_BLOCK = 256
_LANE = _BLOCK + 16  # lanes a power of two apart would look alike to the cache

# A triangle up to this wide is drawn with half-width 1, which spares a third tap. The ripple
# that this leaves on a uniform object is below 0.2 % of its projection.
_NARROW = 1.03
_WIDEST, _THINNEST = 8.0, 0.25


class Beam(NamedTuple):
    """The geometry, in image pixels, and the kind of weights."""

    center: float  # the axis' column and
    center_row: float  # the source's row on the detector, without its border
    curvature: float  # 1 / the source's distance; 0 for parallel rays
    cone: bool  # rows are magnified too
    crosses_rows: bool  # False when slice z lands on row z alone
    interpolates: bool  # the weights of filtered back projection instead of Joseph's


@inline
def _lanes(count: int) -> np.ndarray:
    """Scratch that starts on a cache line, so that no vector straddles two."""
    values = np.ones(count * _LANE + 16, np.float32)
    return values[-np.intp(values.ctypes.data) // 4 % 16 :]


@inline
def _at(lane: int, i: int) -> int:
    return unsigned(lane * _LANE + i)


@inline
def _slopes(nodes: np.ndarray, axis: int, k: int, j: int, i: int) -> tuple[float, float, float]:
    """Derivatives of one coordinate along z, y and x, by central differences between nodes."""
    _, nk, nj, ni = nodes.shape
    k0, k1, j0, j1 = max(k - 1, 0), min(k + 1, nk - 1), max(j - 1, 0), min(j + 1, nj - 1)
    i0, i1 = max(i - 1, 0), min(i + 1, ni - 1)
    along_z = 1.0 if axis == 0 else 0.0
    if nk > 1:
        along_z = (nodes[axis, k1, j, i] - nodes[axis, k0, j, i]) / (STEP * (k1 - k0))
    along_y = (nodes[axis, k, j1, i] - nodes[axis, k, j0, i]) / (STEP * (j1 - j0))
    return along_z, along_y, (nodes[axis, k, j, i1] - nodes[axis, k, j, i0]) / (STEP * (i1 - i0))


@inline
def _jacobian(nodes: np.ndarray, k: int, j: int, i: int) -> tuple[float, ...]:
    """The determinant, then Z_Z, Y_Y, Y_X, X_Y and X_X."""
    z, y, x = _slopes(nodes, 0, k, j, i), _slopes(nodes, 1, k, j, i), _slopes(nodes, 2, k, j, i)
    determinant = (
        z[0] * (y[1] * x[2] - y[2] * x[1])
        - z[1] * (y[0] * x[2] - y[2] * x[0])
        + z[2] * (y[0] * x[1] - y[1] * x[0])
    )
    return max(determinant, 0.0), z[0], y[1], y[2], x[1], x[2]


@kernel
def tabulate(start: np.ndarray, end: np.ndarray, swells: bool) -> np.ndarray:
    """The `(z, y, field, x)` table for nodes that go from `start` to `end`, each `(3, z, y, x)`.

    If `swells`, a pixel's amount is its moved area or volume; otherwise it stays 1.
    """
    _, nk, nj, ni = start.shape
    table = np.empty((nk, nj, _FIELDS, ni), np.float32)
    for k in range(nk):
        for j in range(nj):
            row = table[k, j]
            for i in range(ni):
                for axis, (field, change) in enumerate(((Z, D_Z), (Y, D_Y), (X, D_X))):
                    row[field, i] = start[axis, k, j, i]
                    row[change, i] = end[axis, k, j, i] - start[axis, k, j, i]
                a, b = _jacobian(start, k, j, i), _jacobian(end, k, j, i)
                row[AMOUNT, i], row[D_AMOUNT, i] = (a[0], b[0] - a[0]) if swells else (1.0, 0.0)
                for n, field in enumerate((Z_Z, Y_Y, Y_X, X_Y, X_X)):
                    row[field, i] = (a[n + 1] + b[n + 1]) / 2
    return table


@inline
def _interpolate(
    s: np.ndarray,
    nodes: np.ndarray,
    table: np.ndarray,
    at: tuple[int, int, int],
    n: int,
    fields: int,
) -> None:
    """Fill the field lanes for the n pixels from `at` on, whose x lies on a node."""
    k, j, first = at[0] // STEP, at[1] // STEP, at[2] // STEP
    next_k = min(k + 1, len(table) - 1)
    down, across = float32(at[0] % STEP / STEP), float32(at[1] % STEP / STEP)
    count = (n + STEP - 1) // STEP
    for field in range(fields):
        for i in range(count + 1):
            node = unsigned(first + i)
            a, b = table[k, j, field, node], table[k, j + 1, field, node]
            c, d = table[next_k, j, field, node], table[next_k, j + 1, field, node]
            upper = a + across * (b - a)
            nodes[i] = upper + down * (c + across * (d - c) - upper)
        for i in range(count):
            a, b = nodes[i], nodes[i + 1]
            for part in range(STEP):
                s[_at(field, STEP * i + part)] = a + float32(part / STEP) * (b - a)


@inline
def _half_width(slope: float) -> float:
    if slope > float32(_NARROW):
        return min(slope, float32(_WIDEST))
    return min(max(slope, float32(_THINNEST)), float32(1))


@inline
def _land_on_columns(
    s: np.ndarray, n: int, view: tuple[float, float, float], beam: Beam, diverges: bool, plain: bool
) -> int:
    """Find the pixels' triangles along the columns; return how many pairs of cells they cover.

    The flags repeat what `beam` says. As constants they let the compiler drop what is not needed.
    """
    (cos, sin, when), one, curvature = view, float32(1), float32(beam.curvature)
    center, widest = float32(beam.center + PAD_COLUMNS), int32(1)
    for i in range(n):
        down, right = s[_at(Y, i)] + when * s[_at(D_Y, i)], s[_at(X, i)] + when * s[_at(D_X, i)]
        gain = s[_at(AMOUNT, i)] + when * s[_at(D_AMOUNT, i)]
        u, zoom, du_dy, du_dx = right * cos - down * sin, one, -sin, cos
        if diverges:
            zoom = one / max(one - curvature * (right * sin + down * cos), float32(0.05))
            u *= zoom
            du_dy, du_dx = u * curvature * cos - sin, u * curvature * sin + cos
            gain *= zoom * zoom if plain or beam.cone else zoom
            s[_at(_ZOOM, i)] = zoom if beam.cone else one
        s[_at(_U, i)] = u + center
        if not plain:
            per_row = abs(du_dy * s[_at(Y_Y, i)] + du_dx * s[_at(X_Y, i)])
            per_column = abs(du_dy * s[_at(Y_X, i)] + du_dx * s[_at(X_X, i)])
            s[_at(_U_WIDTH, i)] = width = _half_width(zoom * max(per_row, per_column))
            gain /= width * width
            widest = max(widest, int32(np.ceil(width)))
        s[_at(_GAIN, i)] = gain
    return widest


@inline
def _land(s: np.ndarray, n: int, view: tuple[float, float, float], beam: Beam) -> tuple[int, int]:
    """Find the pixels' triangles in one view; return how many column pairs and rows they cover."""
    if beam.curvature:
        pairs = _land_on_columns(s, n, view, beam, True, beam.interpolates)
    elif beam.interpolates:
        pairs = _land_on_columns(s, n, view, beam, False, True)
    else:
        pairs = _land_on_columns(s, n, view, beam, False, False)
    rows, level = int32(1), float32(beam.center_row + PAD_ROWS)
    for i in range(n if beam.crosses_rows else 0):
        zoom = s[_at(_ZOOM, i)]
        s[_at(_V, i)] = (s[_at(Z, i)] + view[2] * s[_at(D_Z, i)]) * zoom + level
        if not beam.interpolates:
            s[_at(_V_WIDTH, i)] = width = _half_width(zoom * abs(s[_at(Z_Z, i)]))
            s[_at(_GAIN, i)] /= width * width
            rows = max(rows, int32(np.ceil(width + width)))
    return pairs, 2 if beam.interpolates and beam.crosses_rows else rows


@inline
def _weigh_columns(s: np.ndarray, cells: np.ndarray, n: int, pair: int, n_columns: int) -> None:
    """The weights of each pixel's `pair`-th two columns, and the index of the left one."""
    zero, one = float32(0), float32(1)
    for i in range(n):
        u, width, gain = s[_at(_U, i)], s[_at(_U_WIDTH, i)], s[_at(_GAIN, i)]
        left = np.floor(u - width) + float32(2 * pair + 1)
        s[_at(_LEFT, i)] = gain * max(width - abs(left - u), zero)
        s[_at(_RIGHT, i)] = gain * max(width - abs(left + one - u), zero)
        cells[_at(0, i)] = int32(min(max(left, zero), float32(n_columns - 2)))


@inline
def _weigh_between(s: np.ndarray, cells: np.ndarray, n: int, n_columns: int) -> None:
    """`_weigh_columns` for a half-width of 1, which is linear interpolation."""
    for i in range(n):
        u, gain = min(max(s[_at(_U, i)], float32(0)), float32(n_columns - 2)), s[_at(_GAIN, i)]
        cells[_at(0, i)] = int32(u)
        s[_at(_RIGHT, i)] = right = gain * (u - np.floor(u))
        s[_at(_LEFT, i)] = gain - right


@inline
def _weigh_row(s: np.ndarray, cells: np.ndarray, n: int, tap: int, size: tuple[int, int]) -> None:
    """The weight of each pixel's `tap`-th row, and the index of the left cell in that row."""
    for i in range(n):
        v, height = s[_at(_V, i)], s[_at(_V_WIDTH, i)]
        row = np.floor(v - height) + float32(tap + 1)
        s[_at(_SHARE, i)] = max(height - abs(row - v), float32(0))
        row = min(max(row, float32(0)), float32(size[0] - 1))
        cells[_at(1, i)] = cells[_at(0, i)] + int32(row) * int32(size[1])


@kernel
def scatter(
    image: np.ndarray, table: np.ndarray, views: np.ndarray, beam: Beam, sums: np.ndarray, z: int
) -> None:
    """Add slice `z` to `sums[view, row, column, 2]`: what lands on each column and on the next.

    `views` holds the cosine, the sine, and the time within the table's stretch from 0 to 1.
    Keeping the two apart means that no store overlaps half of the one before, which would stall.
    """
    s, both, cells = _lanes(_LANES), _lanes(2), _lanes(2).view(np.int32)
    _, n_rows, n_columns, _ = sums.shape
    flat, lane = not beam.crosses_rows, int(beam.crosses_rows)
    for y in range(image.shape[1]):
        start, stop = 0, image.shape[2]
        while stop > 0 and image[z, y, stop - 1] == 0:  # air casts no shadow
            stop -= 1
        while start < stop and image[z, y, start] == 0:
            start += 1
        for x in range(start - start % STEP, stop, _BLOCK):
            n = min(stop - x, _BLOCK)
            s[_VALUE * _LANE : (_VALUE + 1) * _LANE] = 0
            for i in range(n):
                s[_at(_VALUE, i)] = image[z, y, unsigned(x + i)]
            _interpolate(s, both, table, (z, y, x), n, Z if flat else _FIELDS)
            n = _whole_vectors(n)
            for view in range(len(views)):
                base = (view * n_rows + (z + PAD_ROWS if flat else 0)) * n_columns
                pairs, rows = _land(s, n, (views[view, 0], views[view, 1], views[view, 2]), beam)
                for pair in range(pairs):
                    _weigh_columns(s, cells, n, pair, n_columns)
                    for tap in range(rows):
                        if not flat:
                            _weigh_row(s, cells, n, tap, (n_rows, n_columns))
                        for i in range(n):
                            value = s[_at(_VALUE, i)] * s[_at(_SHARE, i)]
                            both[2 * i] = value * s[_at(_LEFT, i)]
                            both[2 * i + 1] = value * s[_at(_RIGHT, i)]
                        # Neighbors often hit the same cell; far pixels in turn need not wait.
                        for near in range(n // 4):
                            for far in range(4):
                                i = near + far * (n // 4)
                                add_pair(sums, 2 * (base + cells[_at(lane, i)]), both, 2 * i)


@inline
def _read_pairs(
    both: np.ndarray, detector: np.ndarray, base: int, cells: np.ndarray, lane: int, n: int
) -> None:
    """Copy each pixel's two cells to `both`. A run of pixels nearly always lands close together."""
    last = detector.size - base - WINDOW - 1
    for run in range(0, n, RUN):
        first = min(cells[_at(lane, run)], cells[_at(lane, run + RUN - 1)], last)
        at = lane * _LANE + run
        if first < 0 or not copy_run(both, 2 * run, detector, base + first, cells, at, first):
            for i in range(run, run + RUN):
                copy_pair(both, 2 * i, detector, base + cells[_at(lane, i)])


@kernel
def gather(
    detector: np.ndarray,
    table: np.ndarray,
    views: np.ndarray,
    beam: Beam,
    image: np.ndarray,
    spans: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Add what the views see to image rows `first` to `stop`, counted through all slices.

    Row y is filled from column `spans[y, 0]` to `spans[y, 1]`.
    """
    s, both, cells = _lanes(_LANES), _lanes(2), _lanes(2).view(np.int32)
    _, n_rows, n_columns = detector.shape
    flat, lane = not beam.crosses_rows, int(beam.crosses_rows)
    for line in range(first, stop):
        z, y = divmod(line, image.shape[1])
        start, end = spans[y, 0], spans[y, 1]
        for x in range(start - start % STEP, end, _BLOCK):
            count = min(end - x, _BLOCK)
            _interpolate(s, both, table, (z, y, x), count, Z if flat else _FIELDS)
            s[_VALUE * _LANE : (_VALUE + 1) * _LANE] = 0
            n = _whole_vectors(count)
            for view in range(len(views)):
                base = (view * n_rows + (z + PAD_ROWS if flat else 0)) * n_columns
                pairs, rows = _land(s, n, (views[view, 0], views[view, 1], views[view, 2]), beam)
                for pair in range(pairs):
                    if beam.interpolates:
                        _weigh_between(s, cells, n, n_columns)
                    else:
                        _weigh_columns(s, cells, n, pair, n_columns)
                    for tap in range(rows):
                        if not flat:
                            _weigh_row(s, cells, n, tap, (n_rows, n_columns))
                        _read_pairs(both, detector, base, cells, lane, n)
                        for i in range(n):
                            s[_at(_VALUE, i)] += s[_at(_SHARE, i)] * (
                                s[_at(_LEFT, i)] * both[2 * i] + s[_at(_RIGHT, i)] * both[2 * i + 1]
                            )
            for i in range(max(start - x, 0), count):
                image[z, y, unsigned(x + i)] += s[_at(_VALUE, i)]


@inline
def _whole_vectors(n: int) -> int:
    """Round up, so that no loop has a scalar remainder. The spare pixels carry no value."""
    return min((n + RUN - 1) // RUN * RUN, _BLOCK)
