"""Bodies as they are fitted: labels, and for each a rigid motion or a smooth flow."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from napari_flowct.compute.estimation.checks.uncertainty import (
    error_length,
    field_errors,
    with_model_errors,
)
from napari_flowct.compute.estimation.equations.control_grid import ControlGrid
from napari_flowct.compute.estimation.models.low_rank import LowRankFit
from napari_flowct.compute.estimation.models.rigid import Evidence, RigidMotion
from napari_flowct.compute.estimation.models.timeline import Timeline
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.motion.partition import Partition
from napari_flowct.compute.motion.sampling import spline_on

#: The side in pixels of the cells of the bodies' equations. Few cells this small hold two bodies.
CELL = 3
#: The chi-square that each fitted number must gain: twice what Akaike's criterion asks.
COST = 4.0


def cell_axes(shape: tuple[int, ...]) -> list[np.ndarray]:
    """The pixel positions of the middles of the cells."""
    starts = (np.arange(0, n, CELL) for n in shape)
    return [(a + np.minimum(a + CELL, n) - 1) / 2 for a, n in zip(starts, shape, strict=True)]


@dataclass(frozen=True, eq=False)
class Deformation:
    """A smooth flow, as `amounts` of the timeline's basis on the grid of the `fit`."""

    amounts: np.ndarray
    fit: LowRankFit

    @property
    def freedom(self) -> float:
        return self.fit.freedom

    @property
    def rests(self) -> bool:
        return not self.amounts.any()

    def observed(self, evidence: Evidence) -> np.ndarray:
        return self._on_cells[..., evidence.cells]

    @cached_property
    def _on_cells(self) -> np.ndarray:
        grid, observe = self.fit.grid, self.fit.timeline.observe.astype(np.float32)
        distances = np.tensordot(observe, self.amounts, 1)
        values = spline_on(grid.flow(distances[:1], np.zeros(1)), cell_axes(grid.shape), distances)
        return values.reshape(*distances.shape[:2], -1)


Motion = RigidMotion | Deformation


@dataclass(frozen=True, eq=False)
class Bodies:
    """Labels at `time`, with 0 for air, and the motion of each. `static` is the user's mask."""

    labels: np.ndarray
    time: float
    motions: tuple[Motion, ...]
    timeline: Timeline
    static: np.ndarray | None

    @cached_property
    def partition(self) -> Partition:
        shape = self.labels.shape
        affine = ControlGrid(shape, 2 * max(shape))
        points = affine.points()

        def flow_of(motion: Motion) -> Flow:
            if isinstance(motion, Deformation):
                grid, amounts = motion.fit.grid, motion.amounts
            else:
                grid, amounts = affine, motion.amounts(points.reshape(len(shape), -1))
            flow = grid.flow(*self.timeline.as_knots(amounts.reshape(-1, len(shape), *grid.counts)))
            return replace(flow, static=self.static)

        flows = tuple(map(flow_of, self.motions))
        return Partition(flows, self.labels.astype(np.uint16), self.time, (0.0,) * len(shape), 1.0)

    @property
    def flow(self) -> Flow:
        """Only for following: its own coefficients are those of the first body."""
        return replace(self.partition.flows[0], partition=self.partition)

    @property
    def freedom(self) -> float:
        return sum(motion.freedom for motion in self.motions)

    def on_grid(self, grid: ControlGrid) -> tuple[np.ndarray, np.ndarray]:
        """The amounts and the errors of whichever body is at each coefficient of a grid."""
        points, timeline = grid.points().reshape(grid.ndim, -1), self.timeline
        moments = np.append(timeline.knots, timeline.jumps)
        middles = np.minimum(moments.astype(int), len(timeline.boundaries)) + 0.5
        owners = np.stack([self.partition.at(list(points), time) for time in middles])
        amounts, errors = np.zeros((2, timeline.size, *points.shape), np.float32)
        for label, motion in enumerate(self.motions, 1):
            at = np.flatnonzero((owners == label).any(axis=0))
            if isinstance(motion, Deformation):
                whole = motion.amounts, field_errors(motion.fit)
                own, error = (values.reshape(amounts.shape)[..., at] for values in whole)
            else:
                own, error = motion.amounts(points[:, at]), motion.errors(points[:, at])
            owned = (owners[:, at] == label)[:, None]
            amounts[..., at] += owned * own
            errors[..., at] += owned * with_model_errors(error, own, timeline)
        shape = timeline.size, grid.ndim, *grid.counts
        return amounts.reshape(shape), errors.reshape(shape)

    def error_length(self) -> float:
        lengths = [
            error_length(motion.fit) if isinstance(motion, Deformation) else motion.frame.radius
            for motion in self.motions
        ]
        return float(np.median(lengths))

    def resting(self) -> np.ndarray:
        """The pixels that only ever belong to a body at rest."""
        rests = np.array([False, *(motion.rests for motion in self.motions)])
        if not rests.any():
            return np.zeros(self.labels.shape, bool)
        moments = np.arange(0, self.timeline.knots[-1] + 0.1, 0.5).tolist()
        return reduce(np.logical_and, (rests[self.partition.filled(time)] for time in moments))
