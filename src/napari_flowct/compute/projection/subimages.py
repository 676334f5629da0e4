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

import numpy as np

from napari_flowct.compute.projection import kernels
from napari_flowct.compute.projection.blending import (
    RUN,
    blend,
    cubic,
    key_views,
    middles_and_spreads,
    used_subimages,
)
from napari_flowct.compute.projection.kernels import SUBIMAGE
from napari_flowct.compute.projection.sweeps import Sweep, tile_lines
from napari_flowct.compute.runtime.progress import checkpoint
from napari_flowct.compute.simd.lanes import LANES

_RADIUS = (SUBIMAGE - 1) / math.sqrt(2)
_STEP = 0.85  # pixels: the most that a corner's shadow may move from one key view to the next
_MISPLACED = 0.02  # pixels, where time does not quite keep pace with the angle
_BLENDING = 0.15  # the work of blending a view, over that of projecting it
_WORTHWHILE = 0.75  # of the work of a plain sweep
_NEAREST = 0.5  # the image's reach toward the source, as a share of its distance
_VALUES_PER_JOB = 2**18  # of the key views, so that they stay in cache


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
        return RUN * math.ceil((2 * self.reach + 3) / RUN) + LANES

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
        views, local = key_views(self._paths(ys), self.keys, self.reach + 2, beam.cone, shape)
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
        used, how = used_subimages(pixels, ys.start, ys.stop), (adds, beam.cone, beam.interpolates)
        blend(local, self._paths(ys), used, real, levels, how)


def hastened_sweep(sweep: Sweep, beam: kernels.Beam, shape: tuple[int, ...]) -> Sweep:
    """A sweep by subimages of an image of this shape, or the given one if that is no faster."""
    start, stop, first, last = sweep.stretch
    cos, sin, when, curvatures = sweep.views[:4, start:stop].astype(float)
    angles = np.unwrap(np.arctan2(sin, cos))
    arc = float(np.ptp(angles))
    if not (arc and _is_worthwhile(_key_count(arc * _RADIUS), stop - start)):
        return sweep

    ends = sweep.nodes[[first, last]]
    middles, spreads = middles_and_spreads(ends)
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
        blends=np.column_stack([firsts, *cubic.py_func(places - firsts - 1)]).astype(np.float32),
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
