"""A faster sweep for views that lie close together, after Basu and Bresler (2000).

Seen from its own middle, a small square of the image casts a shadow that changes slowly with the
angle. So each such subimage is projected in a few key views only, on a detector that follows it
and has two samples a column. A real view is a cubic blend of four key views, moved to its place
by cubic interpolation. The work then hardly grows with the number of views.

In a cone that detector also follows the subimage's magnification, so that its rows are the
slices. A real view's rows are interpolated from those, again by cubics.

Both directions use the same weights, so they are still exact transposes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_flowct.compute.projection import kernels
from napari_flowct.compute.projection.kernels import SUBIMAGE
from napari_flowct.compute.projection.sweeps import Sweep, tile_lines
from napari_flowct.compute.runtime.progress import checkpoint
from napari_flowct.compute.simd.fours import Four, added, load_four, mixed, store_four
from napari_flowct.compute.simd.jit import inline, kernel
from napari_flowct.compute.simd.lanes import LANES, Lanes, full_lanes, load_lanes, whole
from napari_flowct.compute.simd.tiles import SIDE
from napari_flowct.compute.simd.vectors import peek, store

_RADIUS = (SUBIMAGE - 1) / math.sqrt(2)
_STEP = 0.85  # pixels: the most that a corner's shadow may move from one key view to the next
_MISPLACED = 0.02  # pixels, where time does not quite keep pace with the angle
_BLENDING = 0.15  # the work of blending a view, over that of projecting it
_WORTHWHILE = 0.6  # of the work of a plain sweep
_NEAREST = 0.5  # the image's reach toward the source, as a share of its distance
_RUN = 4 * LANES  # columns that are blended at once
#: Columns of zeros that the detector needs on each side, so that a run is either on it or unseen.
PADDING = _RUN + 4
_CRISPER = 0.25  # midway between rows this gives the weights of Keys's cubic with a = -1
_FAR = 1e6  # columns: beyond any detector
_VALUES_PER_JOB = 2**18  # of the key views, so that they stay in cache
_LINES_AT_ONCE = 1024  # of the real views, which the next subimage then finds in cache
_HALVES = np.arange(LANES, dtype=np.float32) % 2 / 2  # columns, by which key views are offset

# The kernels' `views`, the first of the stretch, how many columns a middle lies past the second
# one of its key views, the `blends`, and the detector.
_Real = tuple[np.ndarray, int, float, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class SubimageSweep(Sweep):
    """Made by `hastened_sweep`."""

    paths: np.ndarray  # (y, x, 4): each middle's y and x from the axis, and their changes
    keys: np.ndarray  # (4, view): like `views`, with each key view twice
    blends: np.ndarray  # (view, 5): the first of a real view's four keys, and their weights
    reach: float  # columns: no shadow goes further from its middle
    stray: int  # rows: in a cone, none lies further from its slice

    @property
    def work(self) -> int:
        return math.ceil(_work(self._count // 2, len(self.blends)))

    def parts(self, most: int) -> list[Sweep]:
        return [self]

    def scatter(self, image: np.ndarray, beam: kernels.Beam, detector: np.ndarray) -> None:
        own, n_rows = self._seen_by(beam, len(image), detector.shape[1])
        for ys in self._bands(slice(0, image.shape[1]), n_rows):
            views, local, lines = self._keyed(ys, beam, len(image), n_rows)
            kernels.scatter(image, self.nodes, self._own, views, own, local, lines, self._count)
            self._blend(local, ys, image, beam, detector, True)

    def gather(
        self,
        image: np.ndarray,
        beam: kernels.Beam,
        detector: np.ndarray,
        wanted: np.ndarray,
        ys: slice,
    ) -> None:
        own, n_rows = self._seen_by(beam, len(image), detector.shape[1])
        for band in self._bands(ys, n_rows):
            views, local, lines = self._keyed(band, beam, len(image), n_rows)
            self._blend(local, band, wanted, beam, detector, False)
            rays = self.nodes, self._own, views, own, local, lines, self._count
            kernels.gather(image, *rays, wanted)

    def _seen_by(self, beam: kernels.Beam, n_slices: int, n_rows: int) -> tuple[kernels.Beam, int]:
        """The beam of the key views, and how many rows they have."""
        if not beam.cone:
            return beam, n_rows
        level = beam.center_row - beam.top + self.stray
        return beam._replace(center_row=level, top=self.stray), n_slices + 2 * self.stray

    @property
    def _count(self) -> int:
        return self.keys.shape[1]

    @property
    def _own(self) -> np.ndarray:
        """The stretch of the first subimage's key views."""
        return np.array((0, self._count, *self.stretch[2:]))

    @property
    def _columns(self) -> int:
        return _RUN * math.ceil((2 * self.reach + 3) / _RUN) + LANES

    def _bands(self, ys: slice, n_rows: int) -> Iterator[slice]:
        """Whole rows of subimages."""
        values = self.paths.shape[1] * self._count * n_rows * self._columns
        step = SUBIMAGE * max(1, _VALUES_PER_JOB // values)
        for start in range(ys.start, ys.stop, step):
            checkpoint()
            yield slice(start, min(start + step, ys.stop))

    def _paths(self, ys: slice) -> np.ndarray:
        return self.paths[ys.start // SUBIMAGE : -(-ys.stop // SUBIMAGE)].reshape(-1, 4)

    def _keyed(
        self, ys: slice, beam: kernels.Beam, n_slices: int, n_rows: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The kernels' `views`, a blank `detector`, and the `lines` for a band's key views."""
        shape = n_rows, self._columns
        views, local = _key_views(self._paths(ys), self.keys, self.reach + 2, beam.cone, shape)
        return views, local, tile_lines(n_slices, ys, self.paths.shape[1] * self._count)

    def _blend(
        self,
        local: np.ndarray,
        ys: slice,
        pixels: np.ndarray,
        beam: kernels.Beam,
        detector: np.ndarray,
        adds: bool,
    ) -> None:
        """Add the key views to the real ones, or the reverse, for subimages with such `pixels`."""
        real = self.views, self.stretch[0], self.reach + 1, self.blends, detector
        levels = beam.center_row, beam.center_row - beam.top + self.stray
        used, how = _used(pixels, ys.start, ys.stop), (adds, beam.cone, beam.interpolates)
        _blend(local, self._paths(ys), used, real, levels, how)


def hastened_sweep(sweep: Sweep, beam: kernels.Beam, shape: tuple[int, ...]) -> Sweep:
    """A sweep by subimages of an image of this shape, or the given one if that is no faster."""
    start, stop, first, last = sweep.stretch
    cos, sin, when, curvatures = sweep.views[:4, start:stop].astype(float)
    angles = np.unwrap(np.arctan2(sin, cos))
    arc = float(np.ptp(angles))
    if not (arc and _is_worthwhile(_key_count(arc * _RADIUS), stop - start)):
        return sweep

    ends = sweep.nodes[[first, last]]
    middles, spreads = _middles_and_spreads(ends)
    rise = float(np.abs(ends[1, :-2] - ends[0, :-2]).max(initial=0))
    risen = float(np.abs(ends[:, :-2]).max(initial=0))
    near = beam.curvature * (shape[-1] / math.sqrt(2) + 2 * float(np.abs(ends[:, -2:]).max()))
    if not near < _NEAREST:
        return sweep
    zoom = math.hypot(1, near / (1 - near)) / (1 - near)
    # How far a step toward the source, within a subimage, moves a shadow along the rows.
    slope = beam.cone * zoom * beam.curvature * (abs(beam.top - beam.center_row) + shape[0])
    level = arc * _RADIUS + spreads.sum()
    travel = max(zoom * level, rise + slope * level)
    line = np.polynomial.Polynomial.fit(angles, when, 1)
    lag = np.abs(line(angles) - when).max() * max(spreads.sum(), rise)
    if not (lag < _MISPLACED and _is_worthwhile(count := _key_count(travel), stop - start)):
        return sweep

    keys = np.linspace(angles.min(), angles.max(), count).repeat(2)
    places = (angles - keys[0]) / arc * (count - 1)
    firsts = np.clip(np.floor(places) - 1, 0, count - 4)
    order = np.argsort(angles)
    bends = np.interp(keys, angles[order], curvatures[order])
    centers = np.indices(middles.shape[2:]) * SUBIMAGE + (SUBIMAGE - shape[-1]) / 2
    paths = np.concatenate([centers + middles[0], middles[1] - middles[0]])
    return SubimageSweep(
        sweep.nodes,
        sweep.stretch,
        sweep.views,
        paths=np.ascontiguousarray(np.moveaxis(paths, 0, -1), np.float32),
        keys=np.array([np.cos(keys), np.sin(keys), line(keys), bends], np.float32),
        blends=np.column_stack([firsts, *_cubic.py_func(places - firsts - 1)]).astype(np.float32),
        reach=zoom * (_RADIUS + 1 + 1.75 * float(spreads.max())),
        stray=math.ceil(1.1 * risen + slope * (_RADIUS + spreads.max())) + 2,
    )


def _key_count(travel: float) -> int:
    """So many that their two samples fill the lanes."""
    return LANES // 2 * math.ceil(min(travel / _STEP + 1, 1e9) / (LANES // 2))


def _is_worthwhile(keys: int, views: float) -> bool:
    return _work(keys, views) < _WORTHWHILE * views


def _work(keys: int, views: float) -> float:
    return 2 * keys + _BLENDING * views


def expected_work(views: float, arc: float) -> float:
    """For each pixel and in views, where so many parallel views lie in order over an arc."""
    keys = _key_count(arc * _RADIUS)
    return _work(keys, views) if _is_worthwhile(keys, views) else views


@kernel
def _middles_and_spreads(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
def _key_views(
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
def _used(pixels: np.ndarray, start: int, stop: int) -> np.ndarray:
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
def _cubic(t: Any) -> Four:
    """Lagrange's weights at `t`, for samples at -1, 0, 1 and 2."""
    a, b, c, d = t + 1, t, t - 1, t - 2
    return b * c * d * (-1 / 6), a * c * d * 0.5, a * b * d * -0.5, a * b * c * (1 / 6)


@inline
def _crisp(t: Any) -> Four:
    """`_cubic`, with the fine detail that it loses between samples made up for."""
    (a, b, c, d), more = _cubic(t), t * (1 - t) * _CRISPER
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
        weights = _cubic(half - whole(half))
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
def _blend(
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
            for skipped in range(0, width - LANES, _RUN):
                column = int(peek(table, view)) + skipped
                if not PADDING - _RUN <= column <= n - _RUN:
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
