"""A round of fitting bodies: their motions, which of them are one, and their borders."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from napari_flowct.compute.estimation.equations.control_grid import ControlGrid
from napari_flowct.compute.estimation.equations.linearization import flow_equations, unsmoothed
from napari_flowct.compute.estimation.equations.structure_tensor import (
    BANDS,
    NormalEquations,
    pooled,
    times,
)
from napari_flowct.compute.estimation.models.bodies import (
    CELL,
    COST,
    Bodies,
    Deformation,
    Motion,
    cell_axes,
)
from napari_flowct.compute.estimation.models.low_rank import LowRankFit, rhs_variance
from napari_flowct.compute.estimation.models.rigid import Evidence, Frame, fit_rigid
from napari_flowct.compute.estimation.models.timeline import Timeline
from napari_flowct.compute.estimation.search.borders import least_supple, redrawn
from napari_flowct.compute.measurement.acquisition import Acquisition
from napari_flowct.compute.motion.field import JUMP, Flow
from napari_flowct.compute.motion.partition import Partition, regions
from napari_flowct.compute.motion.sampling import smooth_trajectories
from napari_flowct.compute.reconstruction.image_step import ImageSolver
from napari_flowct.compute.runtime.progress import checkpoint

# In pixels. A body that deforms by less is rigid, and bodies that differ by less are one.
_NEGLIGIBLE = 0.04
_HOSTS = 3  # so many of the largest bodies may take in others that they do not touch


class BodyFit:
    """With the settings of the `smooth` fit. If the labels were `given`, they stay as they are."""

    def __init__(self, acquisition: Acquisition, smooth: LowRankFit, given: bool) -> None:
        self._acquisition, self._timeline, self._given = acquisition, smooth.timeline, given
        self._motion, self._smoothness = smooth.motion, smooth.smoothness
        self._pooling = max(1, round(smooth.grid.cell / CELL))
        self._grid = ControlGrid(smooth.grid.shape, smooth.grid.spacing, CELL * self._pooling)

    def improved(self, bodies: Bodies, solver: ImageSolver, settled: bool) -> Bodies:
        """From the images that follow these bodies. Borders move once the motions are `settled`."""
        images = unsmoothed(solver, self._acquisition)
        equations = flow_equations(solver, images, bodies.flow, CELL)
        variance = rhs_variance(equations, equations.noise)
        owners = _owners(bodies.partition, self._timeline)
        motions, evidences = [], []
        for (index, box, mask), cells in zip(
            regions(bodies.labels), _cells_of(owners, len(bodies.motions)), strict=True
        ):
            checkpoint()
            owned = np.repeat(owners[:, cells] == index + 1, BANDS, axis=0)
            evidence = _evidence(equations, variance, cells, owned, self._grid.shape)
            current = bodies.motions[index].observed(evidence)
            evidence = _shifted(evidence, current)
            matter = np.stack(np.nonzero(mask)) + [[span.start] for span in box]
            frame = self._frame(matter, bodies.partition.flows[index], bodies.time)
            rigid = fit_rigid(evidence, current, self._timeline, frame, self._motion)
            motion: Motion = rigid
            if mask.sum() >= least_supple(self._grid.shape, self._grid.spacing):
                noise = _flat(equations.noise, 2)[..., cells] * owned[:, None] / variance
                motion = self._deforming(evidence, current, noise, motion, settled) or motion
            if not evidence.sees(motion.observed(evidence)):
                motion = replace(rigid, rates=0 * rigid.rates, freedom=0.0)
            motions.append(motion)
            evidences.append(evidence)
        bodies = replace(bodies, motions=tuple(motions))
        if self._given:
            return bodies
        if settled:
            bodies = _joined(bodies, evidences)
        return _relabeled(bodies, redrawn(bodies.partition, [image.raw for image in images]))

    def _frame(self, matter: np.ndarray, flow: Flow, time: float) -> Frame:
        center, timeline = matter.mean(axis=1), self._timeline
        moments = np.append(timeline.knots, timeline.jumps - JUMP)
        path = smooth_trajectories(replace(flow, static=None), center[None], time, moments)[:, 0]
        return Frame(path, float(np.sqrt(matter.var(axis=1).sum() + 1)), self._grid.in_plane)

    def _deforming(
        self,
        evidence: Evidence,
        current: np.ndarray,
        noise: np.ndarray,
        rigid: Motion,
        settled: bool,
    ) -> Deformation | None:
        """A smooth flow for a body, if a rigid motion leaves something worth explaining."""
        on_grid = partial(self._on_grid, cells=evidence.cells)
        tensor, noise = on_grid(evidence.tensor), on_grid(noise)

        def fitted(rhs: np.ndarray, around: np.ndarray, tolerance: float) -> LowRankFit:
            fit = LowRankFit(self._grid, self._timeline, self._motion, self._smoothness)
            around = on_grid(around) / np.maximum(on_grid(np.ones(len(evidence.cells))), 1)
            fit.fit(
                NormalEquations(tensor, on_grid(rhs), noise).shifted(-around), around, tolerance
            )
            return fit

        tolerance = _NEGLIGIBLE if settled else 3 * _NEGLIGIBLE
        least, explained = tolerance**2 * evidence.per_pixel, rigid.observed(evidence)
        rest = fitted(_shifted(evidence, -explained).rhs, 0 * current, tolerance)
        if sum(term.gain for term in rest.terms) < least:
            return None
        fit = fitted(evidence.rhs, current, 0.0 if settled else tolerance)
        smooth = Deformation(fit.amounts(), fit)
        gain = evidence.gain(smooth.observed(evidence)) - evidence.gain(explained)
        return smooth if gain > least + COST * (smooth.freedom - rigid.freedom) else None

    def _on_grid(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        counts = tuple(map(len, cell_axes(self._grid.shape)))
        whole = np.zeros((*values.shape[:-1], np.prod(counts)), np.float32)
        whole[..., cells] = values
        return pooled(whole.reshape(*values.shape[:-1], *counts), len(counts), self._pooling)


def _flat(values: np.ndarray, leading: int) -> np.ndarray:
    return values.reshape(*values.shape[:leading], -1)


def _owners(partition: Partition, timeline: Timeline) -> np.ndarray:
    """`(pair, cell)`: the label of each cell where a pair is compared, or 0 if it holds two."""
    owners = []
    for time in timeline.boundaries.astype(float):
        labels = partition.carried(time)
        highest = ndimage.maximum_filter(labels, CELL)
        lowest = ndimage.minimum_filter(labels - labels.dtype.type(1), CELL) + 1  # air wraps round
        at = np.ix_(*(axis.astype(int) for axis in cell_axes(labels.shape)))
        near = ndimage.maximum_filter(labels > 0, 3 * CELL)[at]
        pure = np.where(highest[at] == lowest[at], highest[at], 0)
        owners.append(np.where(highest[at], pure, partition.filled(time)[at] * near).ravel())
    return np.stack(owners)


def _cells_of(owners: np.ndarray, count: int) -> list[np.ndarray]:
    """For each body, the cells that it owns at any time."""
    found = ndimage.value_indices(owners, ignore_value=0)
    return [np.unique(found[k][1]) if k in found else np.zeros(1, int) for k in range(1, count + 1)]


def _evidence(
    equations: NormalEquations,
    variance: float,
    cells: np.ndarray,
    owned: np.ndarray,
    shape: tuple[int, ...],
) -> Evidence:
    axes, weights = cell_axes(shape), (owned / variance).astype(np.float32)
    indices = np.unravel_index(cells, tuple(map(len, axes)))
    return Evidence(
        _flat(equations.tensor, 3)[..., cells] * weights[:, None, None],
        _flat(equations.rhs, 2)[..., cells] * weights[:, None],
        cells,
        np.stack([axis[index] for axis, index in zip(axes, indices, strict=True)]),
    )


def _shifted(evidence: Evidence, displacements: np.ndarray) -> Evidence:
    """The equations for d + displacements."""
    return replace(evidence, rhs=evidence.rhs + times(evidence.tensor, displacements))


def _joined(bodies: Bodies, evidences: list[Evidence]) -> Bodies:
    """A body joins a larger one whose motion explains it as well. What rests is one body."""
    numbers, touching = np.arange(len(bodies.motions) + 1), _touching(bodies.labels)
    resting = [k + 1 for k, motion in enumerate(bodies.motions) if motion.rests]
    kept: list[int] = []
    for label in np.argsort(-np.bincount(bodies.labels.ravel())[1:], kind="stable") + 1:
        motion, evidence = bodies.motions[label - 1], evidences[label - 1]
        hosts = [host for k, host in enumerate(kept) if k < _HOSTS or (host, label) in touching]
        gains = [evidence.gain(bodies.motions[host - 1].observed(evidence)) for host in hosts]
        slack = _NEGLIGIBLE**2 * evidence.per_pixel
        if motion.rests:
            numbers[label], needed = resting[0], slack + COST
        else:
            needed = evidence.gain(motion.observed(evidence)) - COST * motion.freedom - slack
        if gains and max(gains) > needed:
            numbers[label] = numbers[hosts[np.argmax(gains)]]
        else:
            kept.append(label)
    return _relabeled(bodies, numbers[bodies.labels])


def _touching(labels: np.ndarray) -> set[tuple[int, int]]:
    """The pairs of labels that lie side by side, in both orders."""
    pairs: set[tuple[int, int]] = set()
    for axis in range(labels.ndim):
        lines = np.moveaxis(labels, axis, 0)
        border = (lines[1:] != lines[:-1]) & (lines[1:] > 0) & (lines[:-1] > 0)
        first, second = lines[1:][border].tolist(), lines[:-1][border].tolist()
        pairs.update(zip(first + second, second + first, strict=True))
    return pairs


def _relabeled(bodies: Bodies, labels: np.ndarray) -> Bodies:
    """With other labels, and without the bodies that have none left."""
    present = np.flatnonzero(np.bincount(labels.ravel())[1:])
    numbers = np.zeros(len(bodies.motions) + 1, np.int32)
    numbers[present + 1] = np.arange(len(present)) + 1
    return replace(
        bodies, labels=numbers[labels], motions=tuple(bodies.motions[k] for k in present)
    )
