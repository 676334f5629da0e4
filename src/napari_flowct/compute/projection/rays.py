"""The rays of some views, bent by a flow: feeds the kernels and spreads them over the threads."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from itertools import pairwise, starmap
from operator import methodcaller
from typing import Annotated

import numpy as np

from napari_flowct.compute.measurement.acquisition import (
    Acquisition,
    center_column,
    center_row,
    is_cone,
    source_distances,
)
from napari_flowct.compute.measurement.geometry import source_distance
from napari_flowct.compute.motion.field import JUMP, Flow, bounding_flows, jolts_of
from napari_flowct.compute.motion.warping import Layer, layers_of
from napari_flowct.compute.projection import kernels
from napari_flowct.compute.projection.blending import PADDING
from napari_flowct.compute.projection.kernels import SUBIMAGE
from napari_flowct.compute.projection.straight import back_project_straight
from napari_flowct.compute.projection.subimages import hastened_sweep
from napari_flowct.compute.projection.sweeps import WORK_PER_JOB, Stretch, Sweep
from napari_flowct.compute.runtime.arguments import OneOf
from napari_flowct.compute.runtime.threads import free_threads, pieces, thread_map
from napari_flowct.compute.simd.lanes import LANES
from napari_flowct.compute.simd.patches import node_axes
from napari_flowct.compute.simd.tiles import SIDE

CONSERVED = ("brightness", "mass")
Conserved = Annotated[str, OneOf(CONSERVED)]

# Pixels move in straight lines for one of this many stretches of a scan. A velocity that changes
# by a pixel per scan within a scan then misplaces them by 1/8 of a stretch squared, in pixels.
_STEADY_STRETCHES, _CHANGING_STRETCHES = 4, 6
# Where it changes faster there are more, so that pixels are misplaced by no more than this.
_MISPLACED, _MOST_STRETCHES = 0.05, 128
_GAP = 0.04  # scans: a burst this shortly before a scan is a jump
_LEAST_WORK = 2**18  # pixels times views that are worth handing to another thread
_SHORTEST_STRETCH = 16  # views: with fewer, finding a tile's path is a large part of the work


class Rays:
    """Projection between the image at `time` and some views of an acquisition, in pixel units.

    The views are those of an ideal detector, as `load_views` gives them.

    Parameters
    ----------
    conserve
        "brightness": a moving point keeps its value. "mass": it dims as it spreads.
    margin
        Columns added to each side of the detector.
    endless
        Continue the top and bottom slices of a volume as far as any ray reaches, because real
        matter does not stop at the edge of the view.
    slab
        The slices that the image of a cone holds, by default all. Rows outside it are still seen.
    exact
        Weigh every pixel in every view, even where `subimages` would be faster.
    groups
        The first view of each group that `transpose` may take by itself.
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
        slab: slice | None = None,
        exact: bool = True,
        groups: np.ndarray | None = None,
    ) -> None:
        self.image_shape = acquisition.image_shape
        n_rows, n = math.prod(self.image_shape[:-2]), acquisition.data.shape[-1]
        if slab:
            self.image_shape = (slab.stop - slab.start, *self.image_shape[1:])
        self._volume = (1, *self.image_shape)[-3:]
        angles, times = acquisition.angles[views], acquisition.times[views]
        self.data_shape = (len(angles), *acquisition.data.shape[1:-1], n + 2 * margin)
        cone = is_cone(acquisition)
        bodies = () if flow is None else bounding_flows(flow)
        rises = any(len(body.shape) == 3 and body.coefficients[:, 0].any() for body in bodies)
        self._center = float(center_column(acquisition) + margin)
        self._beam = kernels.Beam(
            center_row=float(center_row(acquisition)),
            top=slab.start if slab else 0,
            curvature=1 / source_distance(acquisition.geometry),
            cone=cone,
            crosses_rows=cone or rises,
            swells=conserve != "mass",
            interpolates=False,
        )
        self._straight_angles = angles if flow is None and not self._beam.curvature else None
        reach = _reach_beyond(self._beam, bodies, self._volume) if endless else 0
        self._beyond = SIDE * math.ceil((reach + 1) / SIDE) if reach else 0

        stretches, moments = _stretches(times, bodies, groups)
        starts, stops, first, last = np.array(stretches).T
        begins, ends = (np.repeat(moments[moment], stops - starts) for moment in (first, last))
        elapsed = (times - begins) / np.maximum(ends - begins, 1e-12)
        padding = 0 if exact else PADDING
        self._measured = slice(padding, padding + self.data_shape[-1])
        table = np.zeros((6, len(angles) + LANES), np.float32)
        table[:3, :-LANES] = np.cos(angles), np.sin(angles), elapsed
        table[3, :-LANES] = 1 / source_distances(acquisition, angles)
        table[4], table[5] = self._center + padding, 1
        if flow is not None and flow.axis is not None:
            table[4, :-LANES] += np.interp(times, *flow.axis)
        layers = self._trace(flow, time, moments)
        widest = self._beam._replace(top=self._beam.top - self._beyond)
        extent = (self._volume[0] + 2 * self._beyond, *self._volume[1:])

        def sweep(nodes: np.ndarray, stretch: Stretch) -> Sweep:
            plain = Sweep(nodes, stretch, table)
            return plain if exact else hastened_sweep(plain, widest, extent)

        #: For each layer, its sweeps and its share of each pixel.
        self._layers = [([sweep(nodes, s) for s in stretches], share) for nodes, share in layers]
        if reach:  # the bound is generous, and now the nodes tell how far slices really move
            rise = max(float(np.abs(nodes[:, 0]).max()) for nodes, _ in layers)
            reach = min(reach, rise + _reach_beyond(self._beam, (), self._volume))
        from_end = np.minimum(np.arange(n_rows), np.arange(n_rows)[::-1])
        #: For each row, about how many rows share the slices that it sees.
        self.crowding = 1 + np.clip(reach - from_end, 0, reach / 2).astype(np.float32)[:, None]

        u = np.arange(n + 2 * margin) - self._center
        v = (np.arange(n_rows)[:, None] - self._beam.center_row) * cone
        #: Each ray's length per unit of depth, `(row, column)`.
        self.slant = np.hypot(1, np.hypot(u, v) * self._beam.curvature).astype(np.float32)

    def _trace(self, flow: Flow | None, time: float, moments: np.ndarray) -> list[Layer]:
        """How far the nodes have moved at each moment: `(moment, component, z, y, x)`."""
        volume, ndim = (
            (self._volume[0] + 2 * self._beyond, *self._volume[1:]),
            len(self.image_shape),
        )
        z, y, x = map(len, node_axes(volume))
        shape = len(moments), ndim, z if ndim == 3 else 1, y, x
        if flow is None:
            return [Layer(np.zeros(shape, np.float32), None)]
        top = self._beam.top - self._beyond
        return [
            Layer(nodes.reshape(shape), share if share is None else share.reshape(volume))
            for nodes, share in layers_of(flow, volume[-ndim:], time, moments, top)
        ]

    def project(self, image: np.ndarray) -> np.ndarray:
        """The line integrals of an image, `(view, [row,] column)`."""
        volume = np.ascontiguousarray(image, np.float32).reshape(self._volume)
        if self._beyond:
            volume = np.pad(volume, [(self._beyond,) * 2, (0, 0), (0, 0)], "edge")
        detector, beam = self._detector(), self._beam._replace(top=self._beam.top - self._beyond)

        # Each job has views of its own to add to, so more threads need shorter stretches.
        most = max(_SHORTEST_STRETCH, -(-len(detector) // (2 * free_threads())))
        for sweeps, share in self._layers:
            values = volume if share is None else volume * share
            parts = [part for sweep in sweeps for part in sweep.parts(most)]
            thread_map(methodcaller("scatter", values, beam, detector), parts)
        return (detector[..., self._measured] * self.slant).reshape(self.data_shape)

    def transpose(self, data: np.ndarray, where: np.ndarray | None = None) -> np.ndarray:
        """The exact transpose of `project`, at all pixels or those of a `(y, x)` mask."""
        return self.by_group(data, where)(slice(0, self.data_shape[0]))

    def by_group(
        self, data: np.ndarray, where: np.ndarray | None = None
    ) -> Callable[[slice], np.ndarray]:
        """`transpose`, as a function of the group of views that is to be taken."""
        detector = self._detector()
        views = np.asarray(data).reshape(-1, *self.slant.shape)
        np.multiply(views, self.slant, out=detector[..., self._measured])
        wanted = np.ones(self._volume[1:], bool) if where is None else where

        def transposed(group: slice) -> np.ndarray:
            volume = self._gather(detector, self._beam, wanted, self._beyond, group)
            if beyond := self._beyond:
                volume[beyond] += volume[:beyond].sum(axis=0)
                volume[-beyond - 1] += volume[-beyond:].sum(axis=0)
                volume = volume[beyond:-beyond]
            return volume.reshape(self.image_shape)

        return transposed

    def back_project(self, filtered: np.ndarray, where: np.ndarray | None = None) -> np.ndarray:
        """The back projection of FBP: each pixel of the inscribed circle reads where it lands.

        Pixels that a mask `where` leaves out in all slices may be skipped.
        """
        n = self._volume[-1]
        wanted, filtered = circle_mask(n), filtered.reshape(-1, *self.slant.shape)
        if self._straight_angles is not None:
            image = back_project_straight(filtered, self._straight_angles, self._center, n)
            image *= wanted
            return image.reshape(self.image_shape)
        if where is not None:
            wanted = wanted & where.reshape(self._volume).any(axis=0)
        detector = self._detector()
        detector[..., self._measured] = filtered
        beam = self._beam._replace(interpolates=True, swells=not self._beam.swells)
        return self._gather(detector, beam, wanted, 0, slice(0, len(detector))).reshape(
            self.image_shape
        )

    def _detector(self) -> np.ndarray:
        """Not `np.zeros`, whose pages stall all threads when they are read and then written."""
        n_columns = self._measured.start + self._measured.stop + LANES
        return np.full((self.data_shape[0], len(self.slant), n_columns), np.float32(0))

    def _gather(
        self,
        detector: np.ndarray,
        beam: kernels.Beam,
        wanted: np.ndarray,
        beyond: int,
        group: slice,
    ) -> np.ndarray:
        """What the pixels `wanted` read, in the volume and in so many slices `beyond` each end."""
        n_rows, n, skipped = self._volume[0] + 2 * beyond, self._volume[-1], self._beyond - beyond

        beam = beam._replace(top=beam.top - beyond)

        def gathered(sweeps: list[Sweep], own: np.ndarray | None) -> np.ndarray:
            own = own if own is None else own[skipped : skipped + n_rows]
            sweeps = [sweep for sweep in sweeps if group.start <= sweep.stretch[0] < group.stop]
            if skipped:
                nodes = np.ascontiguousarray(sweeps[0].nodes[:, :, skipped // SIDE :])
                sweeps = [replace(sweep, nodes=nodes) for sweep in sweeps]
            image = np.full((n_rows, n, n), np.float32(0))
            mask = (wanted if own is None else wanted * own.any(axis=0))[None].astype(np.float32)

            def job(bands: slice) -> None:
                ys = slice(bands.start * SUBIMAGE, min(bands.stop * SUBIMAGE, n))
                for sweep in sweeps:
                    sweep.gather(image, beam, detector, mask, ys)

            count, works = -(-n // SUBIMAGE), [s.work * n_rows * SUBIMAGE * n for s in sweeps]
            most = WORK_PER_JOB // max(works)
            if (free := free_threads()) > 1:
                most = min(most, max(count // (2 * free), _LEAST_WORK // sum(works)))
            thread_map(job, pieces(count, most))
            return image if own is None else np.multiply(image, own, out=image)

        return reduce(np.add, starmap(gathered, self._layers))


@lru_cache(maxsize=2)
def circle_mask(n: int) -> np.ndarray:
    """The circle inscribed in an n by n image. It is shared, and read-only."""
    squares = np.square(np.arange(n, dtype=np.float32) - (n - 1) / 2)
    mask = squares <= (n / 2) ** 2 - squares[:, None]
    mask.flags.writeable = False
    return mask


def _stretches(
    times: np.ndarray, bodies: Sequence[Flow], groups: np.ndarray | None
) -> tuple[list[Stretch], np.ndarray]:
    """Cut views into the kernels' stretches, and give the times of the moments that these name.

    No stretch spans two scans or a jolt, since the object may jump there.
    """
    spans = [(0, len(times), 0)]
    if bodies:
        per_scan = max(_stretches_per_scan(body, times) for body in bodies)
        jolts = np.unique(np.concatenate([jolts_of(body) for body in bodies]))
        jumps = np.floor(times) + np.searchsorted(jolts - JUMP, times)
        steps = np.floor(times * per_scan + 1e-9)
        if groups is not None:  # short groups are stretches enough
            steps *= per_scan * np.ptp(times) > len(groups)
            steps += np.searchsorted(groups, np.arange(len(times)), "right")
        starts = np.flatnonzero(np.diff(steps + jumps, prepend=-1))
        spans = []
        for start, stop in pairwise([*starts.tolist(), len(times)]):
            goes_on = stop < len(times) and jumps[stop] == jumps[start]
            spans.append((start, stop, stop if goes_on else stop - 1))
    ends = sorted({view for start, _, end in spans for view in (start, end)})
    whole = [(start, stop, ends.index(start), ends.index(end)) for start, stop, end in spans]
    return whole, times[ends]


def _stretches_per_scan(flow: Flow, times: np.ndarray) -> int:
    """Enough to follow the velocity from knot to knot, during the views at these times."""
    if len(flow.times) == 1:
        return _STEADY_STRETCHES
    first, stop = np.searchsorted(flow.times, [times[0], times[-1]])
    knots = slice(max(first - 1, 0), stop + 1)
    lengths, values = np.diff(flow.times[knots]), flow.coefficients[knots]
    changes = np.abs(np.diff(values, axis=0)).max(axis=tuple(range(1, values.ndim)), initial=0)
    acceleration = (changes / lengths)[~_is_jump(flow.times[knots])].max(initial=0)
    return int(
        np.clip(np.sqrt(acceleration / (8 * _MISPLACED)), _CHANGING_STRETCHES, _MOST_STRETCHES)
    )


def _is_jump(knots: np.ndarray) -> np.ndarray:
    """Which spans between knots are brief, or lie in the gap before a scan: no view sees them."""
    lengths, in_gap = np.diff(knots), np.floor(knots[:-1]) + 1 - knots[:-1] < _GAP
    return lengths < np.where(in_gap, _GAP, 2 * JUMP)


def _reach_beyond(beam: kernels.Beam, bodies: Sequence[Flow], volume: tuple[int, ...]) -> float:
    """How many slices above and below the volume its detector rows can see."""
    if not beam.crosses_rows:
        return 0
    height = max(abs(beam.center_row), abs(volume[0] - 1 - beam.center_row))
    reach = beam.cone * height * beam.curvature * volume[-1] / 2
    reach += max(map(_fastest_rise, bodies), default=0)
    return min(reach, max(volume))


def _fastest_rise(flow: Flow) -> float:
    """The most pixels per scan along the axis, but for the jumps between scans."""
    is_jump = np.append(_is_jump(flow.times), False) & np.append(False, _is_jump(flow.times))
    return float(np.abs(flow.coefficients[~is_jump, 0]).max())
