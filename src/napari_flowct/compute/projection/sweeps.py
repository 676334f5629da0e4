"""Taking an image through a stretch of views, and spreading that over the threads."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from napari_flowct.compute.projection import kernels
from napari_flowct.compute.runtime.progress import checkpoint
from napari_flowct.compute.runtime.threads import pieces
from napari_flowct.compute.simd.lanes import LANES
from napari_flowct.compute.simd.tiles import SIDE

WORK_PER_JOB = 2**22  # pixels times views between two chances to cancel or to get help
_LONGEST = 96  # views at once: enough to pay for a tile's path, few enough to stay in cache

#: The first view, the end, and the moments that the pixels move from and to.
Stretch = tuple[int, int, int, int]


@dataclass(frozen=True, eq=False)
class Sweep:
    """Every pixel in every view of a stretch. The arrays are those of `kernels`."""

    nodes: np.ndarray
    stretch: Stretch
    views: np.ndarray

    @property
    def work(self) -> int:
        """For each pixel, in views."""
        return self.stretch[1] - self.stretch[0]

    def parts(self, most: int) -> "list[Sweep]":
        """Sweeps of about so many views at most, which fill the lanes."""
        start, stop, first, last = self.stretch
        if stop - start <= min(most, _LONGEST):
            return [self]
        cuts = pieces(-(-(stop - start) // LANES), -(-min(most, _LONGEST) // LANES))
        ends = [(start + LANES * cut.start, min(start + LANES * cut.stop, stop)) for cut in cuts]
        return [Sweep(self.nodes, (*views, first, last), self.views) for views in ends]

    def scatter(self, image: np.ndarray, beam: kernels.Beam, detector: np.ndarray) -> None:
        rays = self.nodes, np.array(self.stretch), self.views, beam, detector
        lines = tile_lines(len(image), slice(0, image.shape[1]))
        for some in pieces(len(lines), WORK_PER_JOB // (self.work * SIDE * image.shape[2])):
            checkpoint()
            kernels.scatter(image, *rays, lines[some], 0)

    def gather(
        self,
        image: np.ndarray,
        beam: kernels.Beam,
        detector: np.ndarray,
        wanted: np.ndarray,
        ys: slice,
    ) -> None:
        """Add to some pixels along y of all slices, starting where a subimage does."""
        lines = tile_lines(len(image), ys)
        for part in self.parts(_LONGEST):
            rays = self.nodes, np.array(part.stretch), self.views, beam, detector
            for some in pieces(len(lines), WORK_PER_JOB // (part.work * SIDE * image.shape[2])):
                checkpoint()
                kernels.gather(image, *rays, lines[some], 0, wanted)


def tile_lines(n_slices: int, ys: slice, pitch: int = 0) -> np.ndarray:
    """The kernels' `lines`, with so many views from one row of subimages to the next."""
    return _tile_lines(n_slices, ys.start, ys.stop, pitch)


@lru_cache(maxsize=8)
def _tile_lines(n_slices: int, start: int, stop: int, pitch: int) -> np.ndarray:
    starts = np.arange(start, stop, SIDE)
    lines = np.empty((n_slices, len(starts), 3), np.intp)
    lines[..., 0], lines[..., 1] = np.arange(n_slices)[:, None], starts
    lines[..., 2] = (starts - start) // kernels.SUBIMAGE * pitch
    return lines.reshape(-1, 3)
