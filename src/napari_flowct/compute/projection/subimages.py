"""A faster sweep for views that lie close together, after Basu and Bresler (2000).

Seen from its own middle, a small square of the image casts a shadow that changes slowly with the
angle. So each such subimage is projected in a few key views only, on a detector that follows it
and has two samples a column. A real view is a cubic blend of four key views, moved to its place
by cubic interpolation. The work then hardly grows with the number of views.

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
from napari_flowct.compute.simd.lanes import LANES, full_lanes, load_lanes, whole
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
_FAR = 1e6  # columns: beyond any detector
_VALUES_PER_JOB = 2**18  # of the key views, so that they stay in cache


@dataclass(frozen=True, eq=False)
class SubimageSweep(Sweep):
    """Made by `hastened_sweep`."""

    paths: np.ndarray  # (y, x, 4): each middle's y and x from the axis, and their changes
    keys: np.ndarray  # (3, view): like `views`, with each key view twice
    blends: np.ndarray  # (view, 5): the first of a real view's four keys, and their weights
    reach: float  # columns: no shadow goes further from its middle

    @property
    def work(self) -> int:
        return math.ceil(_work(self._count // 2, len(self.blends)))

    def parts(self, most: int) -> list[Sweep]:
        return [self]

    def scatter(self, image: np.ndarray, beam: kernels.Beam, detector: np.ndarray) -> None:
        for ys in self._bands(slice(0, image.shape[1]), detector.shape[1]):
            views, local, lines = self._keyed(ys, beam, len(image), detector.shape[1])
            kernels.scatter(image, self.nodes, self._own, views, beam, local, lines, self._count)
            self._blend(local, ys, image[:, ys], beam, detector, True)

    def gather(
        self,
        image: np.ndarray,
        beam: kernels.Beam,
        detector: np.ndarray,
        wanted: np.ndarray,
        ys: slice,
    ) -> None:
        for band in self._bands(ys, detector.shape[1]):
            views, local, lines = self._keyed(band, beam, len(image), detector.shape[1])
            self._blend(local, band, wanted[:, band], beam, detector, False)
            rays = self.nodes, self._own, views, beam, local, lines, self._count
            kernels.gather(image, *rays, wanted)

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

    def _middles(self, ys: slice, views: np.ndarray, beam: kernels.Beam) -> np.ndarray:
        """`(subimage, view)`: how many columns from the axis each middle lands."""
        paths = self.paths[ys.start // SUBIMAGE : -(-ys.stop // SUBIMAGE)].reshape(-1, 4)
        cos, sin, when = views[:3]
        across = paths @ np.array([-sin, cos, -sin * when, cos * when])
        if beam.curvature:
            across /= 1 - beam.curvature * (paths @ np.array([cos, sin, cos * when, sin * when]))
        return across

    def _keyed(
        self, ys: slice, beam: kernels.Beam, n_slices: int, n_rows: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The kernels' `views`, a blank `detector`, and the `lines` for a band's key views."""
        centers = self.reach + 2 - self._middles(ys, self.keys, beam)
        centers[:, 1::2] -= 0.5
        views = np.zeros((4, centers.size + LANES), np.float32)
        rows = views[:, :-LANES].reshape(4, *centers.shape)
        rows[:3], rows[3] = self.keys[:, None], centers
        local = np.full((centers.size, n_rows, self._columns), np.float32(0))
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
        start, stop = self.stretch[:2]
        views = self.views[:, start : stop + LANES]
        starts = self._middles(ys, views, beam)
        starts += views[3] - np.float32(self.reach + 1)
        lines = np.stack(
            [
                (pixels[:, y : y + SUBIMAGE] != 0).any(axis=(0, 1))
                for y in range(0, pixels.shape[1], SUBIMAGE)
            ]
        )
        used = np.flatnonzero(np.logical_or.reduceat(lines, range(0, lines.shape[1], SUBIMAGE), 1))
        _blend(local, starts, self.blends, used, detector[start:stop], adds)


def hastened_sweep(sweep: Sweep, beam: kernels.Beam, shape: tuple[int, ...]) -> Sweep:
    """A sweep by subimages of an image of this shape, or the given one if that is no faster."""
    start, stop, first, last = sweep.stretch
    cos, sin, when = sweep.views[:3, start:stop].astype(float)
    angles = np.unwrap(np.arctan2(sin, cos))
    arc = float(np.ptp(angles))
    if not (arc and _is_worthwhile(_key_count(arc * _RADIUS), stop - start)):
        return sweep

    ends = sweep.nodes[[first, last]]
    middles, spreads = _middles_and_spreads(ends[:, -2:])
    rise = float(np.abs(ends[1, :-2] - ends[0, :-2]).max(initial=0))
    near = beam.curvature * (shape[-1] / math.sqrt(2) + 2 * float(np.abs(ends[:, -2:]).max()))
    if not near < _NEAREST:
        return sweep
    zoom = math.hypot(1, near / (1 - near)) / (1 - near)
    height = beam.cone * (abs(beam.top - beam.center_row) + shape[0])
    travel = max(zoom * (arc * _RADIUS + spreads.sum()), zoom * (rise + zoom * arc * near * height))
    line = np.polynomial.Polynomial.fit(angles, when, 1)
    lag = np.abs(line(angles) - when).max() * max(spreads.sum(), rise)
    if not (lag < _MISPLACED and _is_worthwhile(count := _key_count(travel), stop - start)):
        return sweep

    keys = np.linspace(angles.min(), angles.max(), count).repeat(2)
    places = (angles - keys[0]) / arc * (count - 1)
    firsts = np.clip(np.floor(places) - 1, 0, count - 4)
    centers = np.indices(middles.shape[2:]) * SUBIMAGE + (SUBIMAGE - shape[-1]) / 2
    paths = np.concatenate([centers + middles[0], middles[1] - middles[0]])
    return SubimageSweep(
        sweep.nodes,
        sweep.stretch,
        sweep.views,
        paths=np.ascontiguousarray(np.moveaxis(paths, 0, -1), np.float32),
        keys=np.array([np.cos(keys), np.sin(keys), line(keys)], np.float32),
        blends=np.column_stack([firsts, *_cubic.py_func(places - firsts - 1)]).astype(np.float32),
        reach=zoom * (_RADIUS + 1 + 1.75 * float(spreads.max())),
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


def _middles_and_spreads(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each subimage has moved, `(moment, 2, y, x)`, and the most that a pixel differs."""

    def over_subimages(extreme: np.ufunc) -> np.ndarray:
        values = extreme.reduce(nodes, axis=2)
        for axis in -2, -1:
            tiles = np.arange(values.shape[axis] - 1)
            values = extreme(values.take(tiles, axis), values.take(tiles + 1, axis))
            values = extreme.reduceat(values, tiles[:: SUBIMAGE // SIDE], axis)
        return values.astype(float)

    low, high = over_subimages(np.minimum), over_subimages(np.maximum)
    return (low + high) / 2, np.linalg.norm(high - low, axis=1).max(axis=(1, 2)) / 2


@inline
def _cubic(t: Any) -> Four:
    """Lagrange's weights at `t`, for samples at -1, 0, 1 and 2."""
    a, b, c, d = t + 1, t, t - 1, t - 2
    return b * c * d * (-1 / 6), a * c * d * 0.5, a * b * d * -0.5, a * b * c * (1 / 6)


@inline
def _tabulate(table: np.ndarray, starts: np.ndarray) -> None:
    """For each view, rows of the table get a column, a first sample, and four samples' weights."""
    pitch = table.shape[1]
    for at in range(0, len(starts) - LANES, LANES):
        start = min(max(load_lanes(starts, at), -_FAR), _FAR)
        column = whole(start)
        column -= column > start
        half = 2 * (column - start) + 4
        store(table, at, column + 1)
        store(table, at + pitch, whole(half) - 1)
        weights = _cubic(half - whole(half))
        for k in range(4):
            store(table, at + (2 + k) * pitch, weights[k])


@inline
def _through_views(
    local: np.ndarray,
    at: int,
    table: np.ndarray,
    blends: np.ndarray,
    detector: np.ndarray,
    place: tuple[int, int],
    adds: bool,
) -> None:
    """For the run of a subimage's key views that starts `at` an index.

    `place` is the row, and the run's first column within the key views.
    """
    (row, skipped), (_, n_rows, n), pitch = place, detector.shape, table.shape[1]
    size = n_rows * local.shape[2]
    for view in range(len(blends)):
        column = int(peek(table, view)) + skipped
        if not PADDING - _RUN <= column <= n - _RUN:
            continue
        cell, first = (view * n_rows + row) * n + column, int(peek(table, view + pitch))
        keys = at + 2 * size * int(peek(blends, 5 * view))
        if adds:
            total = load_four(detector, cell)
            for k in range(4):
                weight = peek(table, view + (2 + k) * pitch)
                sample = keys + ((first + k) & 1) * size + ((first + k) >> 1)
                for j in range(4):
                    share = full_lanes(weight * peek(blends, 5 * view + 1 + j))
                    total = added(total, load_four(local, sample + 2 * j * size), share)
            store_four(detector, cell, total)
        else:  # exact for all samples that a shadow can reach
            for k in range(2):
                source = cell - ((first + k) >> 1)
                seen = mixed(
                    load_four(detector, source),
                    full_lanes(peek(table, view + (2 + k) * pitch)),
                    load_four(detector, source - 1),
                    full_lanes(peek(table, view + (4 + k) * pitch)),
                )
                for j in range(4):
                    sample = keys + (2 * j + ((first + k) & 1)) * size
                    share = full_lanes(peek(blends, 5 * view + 1 + j))
                    store_four(local, sample, added(load_four(local, sample), seen, share))


@kernel
def _blend(
    local: np.ndarray,
    starts: np.ndarray,
    blends: np.ndarray,
    used: np.ndarray,
    detector: np.ndarray,
    adds: bool,
) -> None:
    """`starts` is `(subimage, view)`: the column that lies one past the first of the key views.

    Its rows end in `LANES` spare values.
    """
    table, (count, n_rows, width) = np.empty((6, starts.shape[1]), np.float32), local.shape
    for k in used:
        _tabulate(table, starts[k])
        for row in range(n_rows):
            for skipped in range(0, width - LANES, _RUN):
                at = (k * (count // len(starts)) * n_rows + row) * width + skipped
                _through_views(local, at, table, blends, detector, (row, skipped), adds)
