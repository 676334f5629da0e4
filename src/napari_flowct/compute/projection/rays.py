"""The rays of some views, bent by a flow: feeds the kernels and spreads them over the threads."""

from itertools import pairwise

import numpy as np

from napari_flowct.compute.acquisition import Acquisition, center_column, center_row
from napari_flowct.compute.flow.field import Flow, displacements_on
from napari_flowct.compute.geometry import ConeBeam, source_distance
from napari_flowct.compute.progress import checkpoint
from napari_flowct.compute.projection import kernels
from napari_flowct.compute.projection.kernels import PAD_COLUMNS, PAD_ROWS, STEP
from napari_flowct.compute.projection.straight import smear_straight
from napari_flowct.compute.threads import pieces, thread_map

CONSERVED = ("brightness", "mass")

# Pixels move in straight lines for one of this many stretches of a scan. A velocity that changes
# by a pixel per scan within a scan then misplaces them by 1/8 of a stretch squared, in pixels.
_STEADY_STRETCHES, _CHANGING_STRETCHES = 4, 6
_VIEWS_PER_JOB = 24  # enough to pay for interpolating the table, few enough to stay in cache
_SUMS_PER_JOB = 2**23  # detector cells
_WORK_PER_JOB = 2**27  # pixels times views between two chances to cancel


class Rays:
    """Projection between the image at `time` and some views of an acquisition, in pixel units.

    Parameters
    ----------
    conserve
        "brightness": a moving point keeps its value. "mass": it dims as it spreads.
    margin
        Columns added to each side of the detector.
    endless
        Continue the top and bottom slices of a volume as far as any ray reaches, because real
        matter does not stop at the edge of the view. `transpose` does not apply then.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        flow: Flow | None,
        time: float,
        views: slice,
        *,
        conserve: str = "brightness",
        margin: int = 0,
        endless: bool = False,
    ) -> None:
        self.image_shape = acquisition.image_shape
        self._volume = (1, *self.image_shape)[-3:]
        n_rows, _, n = self._volume
        angles, times = acquisition.angles[views], acquisition.times[views]
        self.data_shape = (len(angles), *self.image_shape[:-2], n + 2 * margin)
        self._keeps_mass = conserve == "mass"
        cone = isinstance(acquisition.geometry, ConeBeam) and len(self.image_shape) == 3
        rises = flow is not None and len(flow.shape) == 3 and bool(flow.coefficients[:, 0].any())
        self._beam = kernels.Beam(
            center=center_column(acquisition) + margin,
            center_row=center_row(acquisition),
            curvature=1 / source_distance(acquisition.geometry),
            cone=cone,
            crosses_rows=cone or rises,
            interpolates=False,
        )
        self._straight_angles = angles if flow is None and not self._beam.curvature else None
        self._beyond = _slices_beyond(self._beam, flow, self._volume) if endless else 0

        self._stretches, moments = _stretches(times, flow)
        self._views = np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1).astype(np.float32)
        for some, first, last in self._stretches:
            duration = max(moments[last] - moments[first], 1e-12)
            self._views[some, 2] = (times[some] - moments[first]) / duration
        self._nodes = self._trace(flow, time, moments)

        u = np.arange(n + 2 * margin) - self._beam.center
        v = (np.arange(n_rows)[:, None] - self._beam.center_row) * cone
        #: Each ray's length per unit of depth, `(row, column)`.
        self.slant = np.hypot(1, np.hypot(u, v) * self._beam.curvature).astype(np.float32)

    def _trace(self, flow: Flow | None, time: float, moments: np.ndarray) -> np.ndarray:
        """Where the nodes are at each moment: `(moment, 3, z, y, x)`."""
        n_rows, _, n = self._volume
        z = np.arange(-self._beyond, n_rows + self._beyond + STEP - 1, STEP)
        axes = [z, np.arange(0, n + STEP, STEP), np.arange(0, n + STEP, STEP)]
        middle = self._beam.center_row, (n - 1) / 2, (n - 1) / 2
        nodes = np.empty((len(moments), 3, *map(len, axes)), np.float32)
        for axis, positions in enumerate(np.ix_(*axes)):
            nodes[:, axis] = positions - middle[axis]
        if flow is not None:
            ndim = len(flow.shape)
            moved = displacements_on(flow, axes[-ndim:], time, moments)
            nodes[:, -ndim:] += moved.reshape(nodes[:, -ndim:].shape)
        return nodes

    def project(self, image: np.ndarray) -> np.ndarray:
        """The line integrals of an image, `(view, [row,] column)`."""
        volume = np.ascontiguousarray(image, np.float32).reshape(self._volume)
        if self._beyond:
            volume = np.pad(volume, [(self._beyond,) * 2, (0, 0), (0, 0)], "edge")
        data = np.empty((len(self._views), *self.slant.shape), np.float32)
        padded = len(self.slant) + 2 * PAD_ROWS, self.slant.shape[1] + 2 * PAD_COLUMNS

        def job(work: tuple[slice, int, int]) -> None:
            some, first, last = work
            table = kernels.tabulate(self._nodes[first], self._nodes[last], not self._keeps_mass)
            sums = np.zeros((len(data[some]), *padded, 2), np.float32)
            for z in range(len(volume)):
                checkpoint()
                kernels.scatter(volume, table, self._views[some], self._beam, sums, z)
            sums = sums[:, PAD_ROWS:-PAD_ROWS]
            own = sums[..., PAD_COLUMNS:-PAD_COLUMNS, 0]
            data[some] = (own + sums[..., PAD_COLUMNS - 1 : -PAD_COLUMNS - 1, 1]) * self.slant

        size = min(_VIEWS_PER_JOB, _SUMS_PER_JOB // self.slant.size)
        thread_map(job, self._groups(size))
        return data.reshape(self.data_shape)

    def transpose(self, data: np.ndarray) -> np.ndarray:
        """The exact transpose of `project`."""
        n = self._volume[-1]
        weighted = np.asarray(data, np.float32).reshape(-1, *self.slant.shape) * self.slant
        return self._gather(weighted, self._beam, not self._keeps_mass, np.tile([0, n], (n, 1)))

    def smear(self, filtered: np.ndarray, where: np.ndarray | None = None) -> np.ndarray:
        """The back projection of FBP: each pixel of the inscribed circle reads where it lands.

        The ends of rows that a mask `where` leaves out in all slices are skipped.
        """
        n = self._volume[-1]
        wanted, filtered = circle_mask(n), filtered.reshape(-1, *self.slant.shape)
        if self._straight_angles is not None:
            image = smear_straight(filtered, self._straight_angles, self._beam.center, n)
            image *= wanted
            return image.reshape(self.image_shape)
        if where is not None:
            wanted = wanted & where.reshape(self._volume).any(axis=0)
        stops = np.where(wanted.any(axis=1), n - wanted[:, ::-1].argmax(axis=1), 0)
        spans = np.stack([wanted.argmax(axis=1), stops], axis=1)
        return self._gather(
            filtered, self._beam._replace(interpolates=True), self._keeps_mass, spans
        )

    def _gather(
        self, data: np.ndarray, beam: kernels.Beam, swells: bool, spans: np.ndarray
    ) -> np.ndarray:
        count, n_rows, n_columns = data.shape
        detector = np.zeros((count, n_rows + 2 * PAD_ROWS, n_columns + 2 * PAD_COLUMNS), np.float32)
        inner = detector[..., PAD_COLUMNS:-PAD_COLUMNS]
        inner[:, PAD_ROWS:-PAD_ROWS] = data
        if beam.interpolates and beam.crosses_rows:  # beyond the detector, its nearest row
            inner[:, 0], inner[:, -1] = data[:, 0], data[:, -1]
        nodes = self._nodes[:, :, self._beyond // STEP :]
        tables = {
            (first, last): kernels.tabulate(nodes[first].copy(), nodes[last].copy(), swells)
            for _, first, last in self._stretches
        }
        image = np.zeros(self._volume, np.float32)
        groups = self._groups(4 * _VIEWS_PER_JOB)

        def job(lines: slice) -> None:
            for some, first, last in groups:
                where = spans, lines.start, lines.stop
                table, views = tables[first, last], self._views[some]
                kernels.gather(detector[some], table, views, beam, image, *where)

        lines = n_rows * self._volume[1]
        thread_map(job, pieces(lines, min(lines // 8, _WORK_PER_JOB // (count * n_columns))))
        return image.reshape(self.image_shape)

    def _groups(self, size: int) -> list[tuple[slice, int, int]]:
        return [
            (slice(some.start + part.start, some.start + part.stop), first, last)
            for some, first, last in self._stretches
            for part in pieces(some.stop - some.start, size)
        ]


def circle_mask(n: int) -> np.ndarray:
    """The circle inscribed in an n by n image."""
    squares = np.square(np.arange(n, dtype=np.float32) - (n - 1) / 2)
    return squares <= (n / 2) ** 2 - squares[:, None]


def _stretches(
    times: np.ndarray, flow: Flow | None
) -> tuple[list[tuple[slice, int, int]], np.ndarray]:
    """Cut views into stretches: their views, and their first and last of the moments returned.

    No stretch spans two scans, since the object may jump between them.
    """
    if flow is None:
        return [(slice(0, len(times)), 0, 0)], times[:1]
    per_scan = _STEADY_STRETCHES if len(flow.times) == 1 else _CHANGING_STRETCHES
    starts = np.flatnonzero(np.diff(np.floor(times * per_scan + 1e-9), prepend=-1))
    spans = []
    for start, stop in pairwise([*starts.tolist(), len(times)]):
        same_scan = stop < len(times) and int(times[stop]) == int(times[start])
        spans.append((start, stop, stop if same_scan else stop - 1))
    ends = sorted({view for start, _, end in spans for view in (start, end)})
    return [(slice(a, b), ends.index(a), ends.index(end)) for a, b, end in spans], times[ends]


def _slices_beyond(beam: kernels.Beam, flow: Flow | None, volume: tuple[int, ...]) -> int:
    """How many slices above and below the volume its detector rows can see, in whole nodes."""
    if not beam.crosses_rows:
        return 0
    height = max(abs(beam.center_row), abs(volume[0] - 1 - beam.center_row))
    reach = 1 + beam.cone * height * beam.curvature * volume[-1] / 2
    if flow is not None:
        # Sampled at quarters of a scan, which misses the jumps between scans, as the rays do.
        speeds = np.abs(flow.coefficients[:, 0]).max(axis=(1, 2, 3))
        quarters = np.round(4 * flow.times) / 4
        reach += float(np.interp(quarters, flow.times, speeds).max())
    return STEP * int(np.ceil(min(reach, max(volume)) / STEP))
