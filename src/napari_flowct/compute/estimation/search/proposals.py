"""Ways of parting the matter into bodies. The loop decides which of them are kept."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from napari_flowct.compute.estimation.equations.level import Level
from napari_flowct.compute.estimation.equations.normal import Run
from napari_flowct.compute.estimation.models.motion import Bodies, Motion
from napari_flowct.compute.estimation.models.motion_fit import MotionFit
from napari_flowct.compute.estimation.search import borders
from napari_flowct.compute.estimation.search.blocks import Evidence
from napari_flowct.compute.estimation.search.options import MOST_BODIES, Drawn
from napari_flowct.compute.measurement.full_scans import full_scans, middle_scan
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.motion.partition import Partition, nearest_labels
from napari_flowct.compute.motion.sampling import resized_map
from napari_flowct.compute.motion.warping import interpolant, trace, warp
from napari_flowct.compute.reconstruction.objective import Balance
from napari_flowct.compute.simd.filters import blur

#: Other bodies, and for each the present body that it comes from.
Proposal = tuple[Bodies, Sequence[int]]

_HOSTS = 3  # so many of the largest pieces may take in others
_RESTLESS = 3.0  # times their scatter of the pulls: a smaller piece may move by itself
_MOST_CUTS = 3


class Proposer:
    """Labels are drawn on the pixels of a held `level`, in the middle of the template's scan.

    The `raw` level has its rings, one of which may be the wall of a tube.
    """

    def __init__(self, level: Level, raw: Level, conserve: str, motion: Motion) -> None:
        self._level, self._raw, self._conserve = level, raw, conserve
        self._flow = level.binned_flow(motion.flow)
        self._scan = middle_scan(level.blank)
        self._shown = [k for k in full_scans(level.blank).tolist() if k not in level.blank_scans]
        self._cuts = len(motion.bodies.pieces) - len(motion.bodies.members)

    def kinds(self, is_first: bool) -> list[Callable[[Motion, Evidence], Proposal | None]]:
        """Grains are many and slow to fit, so only the first level with bodies tries them.

        Only the last level shows the border of a cut.
        """
        return [self.pieces, *([self.grains] if is_first else [self.cut] * _MOST_CUTS)]

    @cached_property
    def _balance(self) -> Balance:
        return self._level.balance()

    def _image(self, level: Level, k: int) -> np.ndarray:
        """Of a scan by itself, so that it is the same for all bodies."""
        return level.image(k, self._flow, self._balance, self._conserve)

    @cached_property
    def _pieces(self) -> np.ndarray:
        k = min(self._shown, key=lambda k: abs(k - self._scan))
        nodes = trace(self._flow, self._scan + 0.5, [k + 0.5])[0]
        return borders.pieces_of_matter(warp(interpolant(self._image(self._raw, k)), nodes)[0])

    @cached_property
    def _splines(self) -> dict[int, np.ndarray]:
        return {k: interpolant(blur(self._image(self._level, k), 0.7)) for k in self._shown}

    def _bodies(
        self, labels: np.ndarray, pieces: Sequence[int], time: float | None = None
    ) -> Bodies:
        origin = tuple(axis[0] for axis in self._level.at_full_size([np.zeros(1)] * labels.ndim))
        time = self._scan + 0.5 if time is None else time
        labels = labels.astype(np.uint16)
        partition: Partition[Flow] = Partition((), labels, time, origin, self._level.binning)
        return Bodies(partition if len(pieces) > 1 else None, tuple(pieces))

    def _labels(self, motion: Motion) -> np.ndarray:
        partition = motion.bodies.partition
        return partition.labels if partition else np.minimum(self._pieces, 1)

    def given(self, motion: Motion, drawn: Drawn) -> Motion:
        nodes = trace(self._flow, drawn.time, [self._scan + 0.5])[0]
        matter = warp(interpolant(self._pieces > 0), nodes)[0] > 0.5
        given = drawn.labels.reshape(drawn.labels.shape[-matter.ndim :])
        labels = borders.completed(resized_map(given, matter.shape), matter)
        count = int(labels.max())
        return motion.parted(self._bodies(labels, range(count), drawn.time), [0] * count)

    def pieces(self, motion: Motion, evidence: Evidence) -> Proposal | None:
        """Those that air separates."""
        return self._apart(self._pieces, motion, evidence)

    def grains(self, motion: Motion, evidence: Evidence) -> Proposal | None:
        """Those that only touch, if the motion is rough."""
        lengths = (field.length for term in motion.terms for field in term.fields)
        if min(lengths, default=np.inf) > 1.5 * motion.grid.spacing:
            return None
        grains = borders.cut_at_necks(self._pieces)
        return self._apart(grains, motion, evidence) if grains.max() > self._pieces.max() else None

    def _apart(self, labels: np.ndarray, motion: Motion, evidence: Evidence) -> Proposal | None:
        labels = self._without_followers(labels, evidence)
        count = int(labels.max())
        if not len(motion.bodies.pieces) == len(motion.bodies.members) < count <= MOST_BODIES:
            return None
        owners = nearest_labels(self._labels(motion))
        parents = ndimage.maximum(owners, labels, range(1, count + 1))
        return self._bodies(labels, range(count)), [int(parent) - 1 for parent in parents]

    def _without_followers(self, labels: np.ndarray, evidence: Evidence) -> np.ndarray:
        """If a few pieces hold most matter, those that the flow suits as well join the first.

        That saves a fit for each of the many loose bits of a foam.
        """
        sizes = np.bincount(labels.ravel())[1:]
        if len(sizes) <= _HOSTS or 2 * sizes[:_HOSTS].sum() < sizes.sum():
            return labels
        owners = nearest_labels(labels)[self._nearest(evidence.level)].ravel()
        pulls = self._run(evidence).pulls
        squares, strengths = (
            np.bincount(owners, values.ravel(), len(sizes) + 1)
            for values in (np.square(pulls.rhs).sum(axis=(0, 1)), pulls.strength)
        )
        hosts = slice(_HOSTS + 1)
        is_own = squares * strengths[hosts].sum() > _RESTLESS * strengths * squares[hosts].sum()
        is_own[hosts] = True
        return np.where(is_own, np.cumsum(is_own) - 1, 1)[labels]

    def _run(self, evidence: Evidence) -> Run:
        return min(evidence.runs, key=lambda run: abs(run.time - self._scan - 0.5))

    def _axes(self, level: Level) -> list[tuple[np.ndarray, np.ndarray]]:
        """Along each axis, the places of a level's cells and those of the labels' pixels."""
        pixels = self._level.at_full_size([np.arange(n) for n in self._level.blank.image_shape])
        return list(zip(level.at_full_size(level.cells), pixels, strict=True))

    def _nearest(self, level: Level) -> tuple[np.ndarray, ...]:
        """The pixel of the labels for each of a level's cells."""
        return np.ix_(*(np.abs(c[:, None] - own).argmin(axis=1) for c, own in self._axes(level)))

    def cut(self, motion: Motion, evidence: Evidence) -> Proposal | None:
        """The largest body in two, along the plane where its motion seems to jump.

        A further cut is only proposed if the last was kept.
        """
        pieces, labels = motion.bodies.pieces, self._labels(motion)
        if len(self._shown) < 2:  # its border needs two images
            return None
        if not self._cuts <= len(pieces) - len(set(pieces)) < _MOST_CUTS or not labels.any():
            return None
        self._cuts += 1
        sizes = np.bincount(labels.ravel())[1:]
        body = int(np.argmax(sizes))
        if sizes[body] < sizes.sum() / 5:  # loose matter has no plane of its own
            return None
        beyond, own = self._beyond_jump(labels, body + 1, motion, evidence), labels == body + 1
        if beyond is None:
            return None
        smaller = own & (beyond ^ (beyond[own].mean() > 0.5))
        labels = np.where(smaller, len(pieces) + 1, labels)
        return self._bodies(labels, [*pieces, pieces[body]]), [*range(len(pieces)), body]

    def _beyond_jump(
        self, labels: np.ndarray, label: int, motion: Motion, evidence: Evidence
    ) -> np.ndarray | None:
        """The pixels on one side of the plane where the paths of a body's cells part most."""
        level = evidence.level
        axes, nearest = self._axes(level), self._nearest(level)
        inside = ndimage.binary_fill_holes(ndimage.maximum_filter(labels[nearest] == label, 3))
        inside = ndimage.minimum_filter(inside & (nearest_labels(labels)[nearest] == label), 5)
        run, ramp = self._run(evidence), self._ramp(motion, level)
        plane = borders.plane_of_jump(run.patterns(inside)[1], run.pulls.misfits, inside, ramp)
        if plane is None:
            return None
        normal, offset = plane
        places = np.ix_(*((own - cells[0]) / (level.cell * level.binning) for cells, own in axes))
        return np.asarray(sum(n * place for n, place in zip(normal, places, strict=True)) > offset)

    @staticmethod
    def _ramp(motion: Motion, level: Level) -> float:
        """In cells: how far to each side a smooth field spreads a jump."""
        return max(motion.grid.spacing, 3 * level.binning) / (level.cell * level.binning)

    def beside_cut(self, motion: Motion, evidence: Evidence) -> list[np.ndarray]:
        """The cells beyond the newest cut's ramp, and beyond half of it, which spares more."""
        pieces = motion.bodies.pieces
        labels = evidence.labels(motion)
        newest = labels == len(pieces)
        sides = newest, np.isin(labels, motion.bodies.members[pieces[-1]] + 1) & ~newest
        ramp = round(self._ramp(motion, evidence.level))
        sizes = ((1, *[2 * reach + 1] * (labels.ndim - 1)) for reach in (ramp, ramp // 2))
        return [~np.logical_and(*(ndimage.maximum_filter(s, n) for s in sides)) for n in sizes]

    def joined(self, fit: MotionFit) -> Proposal:
        """The fitted pieces, each joined to a larger one whose field suits it too."""
        motion = fit.motion
        pieces, labels = motion.bodies.pieces, self._labels(motion)
        kept: list[int] = []
        numbers = np.zeros(len(pieces) + 1, int)
        for body in range(len(pieces)):
            losses = [fit.loss(body, host) for host in kept[:_HOSTS]]
            if losses and min(losses) < 0:
                numbers[body + 1] = 1 + np.argmin(losses)
            else:
                kept.append(body)
                numbers[body + 1] = len(kept)
        return self._bodies(numbers[labels], range(len(kept))), kept

    def redrawn(self, motion: Motion) -> Motion:
        """With each pixel near a cut given to the body along whose motion the scans agree best."""
        partition = motion.flow.partition
        cut = [members for members in motion.bodies.members if len(members) > 1]
        if partition is None or not cut:
            return motion
        labels = partition.labels.copy()
        for members in cut:
            inside = np.isin(labels, members + 1)
            owners = np.searchsorted(members + 1, nearest_labels(labels * inside))
            misfits = [self._misfit(partition, body) for body in members]
            drawn = borders.redrawn(owners, misfits, ndimage.maximum_filter(inside, 3))
            if len(np.unique(drawn[inside])) == len(members):
                labels[inside] = members[drawn[inside]] + 1
        return replace(motion, bodies=self._bodies(labels, motion.bodies.pieces))

    def _misfit(self, partition: Partition, body: int) -> np.ndarray:
        """The variance over the scans of what is at each pixel, if it moves with a body."""
        flow = self._level.binned_flow(partition.flows[body])
        maps = trace(flow, partition.time, [k + 0.5 for k in self._splines])
        pairs = zip(self._splines.values(), maps, strict=True)
        return np.var(
            [warp(spline, nodes, conserve=self._conserve)[0] for spline, nodes in pairs], axis=0
        )
