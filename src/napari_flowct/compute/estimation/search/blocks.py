"""Refining a flow at a resolution whose images are too large to hold, a block at a time.

The normal equations are sums over cells, and far smaller than the images. So each block, a slab of
rows in a few scans, is reconstructed along the last flow by itself, and returns only its share of
them. One fit to all shares gives the next flow, which therefore has no seams.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_flowct.compute.estimation.checks.regions import find_static
from napari_flowct.compute.estimation.equations.control_grid import ControlGrid
from napari_flowct.compute.estimation.equations.linearization import flow_equations, unsmoothed
from napari_flowct.compute.estimation.equations.rings import without_rings
from napari_flowct.compute.estimation.equations.structure_tensor import BANDS, NormalEquations
from napari_flowct.compute.estimation.models.axis_offset import axis_offset
from napari_flowct.compute.estimation.models.bodies import Deformation
from napari_flowct.compute.estimation.models.field_fit import report_of
from napari_flowct.compute.estimation.models.low_rank import LowRankFit
from napari_flowct.compute.estimation.models.timeline import Timeline
from napari_flowct.compute.estimation.search.assembly import whole_flow
from napari_flowct.compute.estimation.search.loop import SplineOptions, default_spacing
from napari_flowct.compute.estimation.search.refinement import (
    SETTLED,
    kind_of,
    seen_change,
    template_balance,
)
from napari_flowct.compute.measurement.acquisition import Acquisition, flattened, middle_scans
from napari_flowct.compute.measurement.coarsening import coarsened, coarsened_blank
from napari_flowct.compute.motion.field import JUMP, Flow, jolts_of
from napari_flowct.compute.motion.reshaping import select_flow
from napari_flowct.compute.motion.sampling import (
    coefficients_at,
    integrated,
    resized_map,
    spline_on,
)
from napari_flowct.compute.reconstruction.chunks import Chunk, Cutter, Layout, largest_rise
from napari_flowct.compute.reconstruction.correction import correction_bytes
from napari_flowct.compute.reconstruction.image_step import ImageSolver, default_steps
from napari_flowct.compute.reconstruction.objective import Balance, Objective
from napari_flowct.compute.reconstruction.validation import sample_rows
from napari_flowct.compute.runtime.jobs import RunJobs, answer_of
from napari_flowct.compute.runtime.progress import part
from napari_flowct.compute.runtime.threads import quiet_blas

_STAGE = "Refining the flow"
_MOST_ROUNDS = 3
_MOST_PAIRS = 4  # in a block: further scans hardly make its templates cleaner
_MARGIN = 4  # rows, beyond those for motion and the cone: the equations leave out a rim
_HARM = 1.002  # E may rise so with a better flow, since the images start afresh
_IMAGES_PER_SCAN, _IMAGES_PER_PAIR = 3, 20  # that the equations take, beyond the correction's


def block_layout(blank: Acquisition, flow: Flow, margin: int, room: float) -> Layout:
    """The blocks of a `coarsened_blank`, with this `outside_margin`. Their images are pairs."""

    def bytes_needed(part: Acquisition, pairs: int) -> int:
        images = _IMAGES_PER_SCAN * part.n_scans + _IMAGES_PER_PAIR * min(pairs, 2)
        return correction_bytes(part, margin) + 4 * images * math.prod(part.image_shape)

    rows, between = largest_rise(flow, blank.n_scans, 1) + _MARGIN, np.arange(1.0, blank.n_scans)
    return Cutter(blank, between, bytes_needed, 0, rows, True, _MOST_PAIRS).cut(room)


@dataclass(frozen=True)
class Level:
    """An acquisition that is read block by block, at a binning. A single row is a slice."""

    acquisition: Acquisition
    binning: int

    @property
    def blank(self) -> Acquisition:
        return flattened(coarsened_blank(self.acquisition, self.binning))

    def load(self, scans: slice, rows: slice) -> Acquisition:
        """`rows` are those after binning."""
        if len(self.blank.image_shape) == 2:
            rows = slice(self.acquisition.image_shape[0])
        rows = slice((rows.start or 0) * self.binning, rows.stop * self.binning)
        part = self.acquisition.select(scans=scans, rows=rows)
        return without_rings(flattened(coarsened(part, self.binning)))


def refined_by_blocks(
    level: Level, start: Flow, options: SplineOptions, layout: Layout, run: RunJobs
) -> Flow | None:
    """A smooth flow of the level's images, from one that is right to about a pixel.

    None if the first step makes E rise, or if the center is in doubt.
    """
    blank, given = level.blank, options.static if isinstance(options.static, np.ndarray) else None
    grid = ControlGrid(blank.image_shape, options.spacing or default_spacing(blank.image_shape))
    timeline = Timeline(blank, _jumping_share(start, blank.n_scans), jolts_of(start))
    fit = LowRankFit(grid, timeline, options.motion, options.smoothness)
    flow = replace(start, static=given)
    with part(_STAGE, 0, 0.05):
        balance = answer_of(run, _STAGE, partial(_balance, level, flow, options.conserve))
    kept, least = None, np.inf
    for done in range(_MOST_ROUNDS):
        with part(_STAGE, 1 - 0.95 * 0.5**done, 1 - 0.95 * 0.5 ** (done + 1)):
            job = partial(_block_equations, level, balance, options.conserve, grid.cell)
            equations, value = _gathered(job, flow, layout, grid, run)
        if value > _HARM * least:
            return kept
        kept, least = flow if done else None, value
        before = _observed(flow, grid, timeline)
        with quiet_blas():
            fit.fit(equations, before, 0.0)
            if blank.n_scans == 2 and axis_offset(blank, fit):
                return None
            flow = whole_flow(Deformation(fit.amounts(), fit), given)
        report = {"motion": kind_of(flow), **report_of(fit.terms), **flow.report}
        flow, after = replace(flow, report=report), _observed(flow, grid, timeline)
        if seen_change(equations, after - before) < 2 * SETTLED:
            break
    if options.static is None and start.confidence is not None:
        sure = resized_map(start.confidence, grid.cells)
        return replace(flow, static=find_static(after, fit.errors(), sure))
    return flow


def _balance(level: Level, flow: Flow, conserve: str) -> Balance:
    """From a sample, so that all blocks are weighed alike."""
    scans, rows = middle_scans(level.acquisition.n_scans), sample_rows(level.blank)
    sample, flow = level.load(scans, rows), select_flow(flow, scans=scans, rows=rows)
    with quiet_blas():
        return template_balance(sample, flow, conserve)


def _block_equations(
    level: Level, balance: Balance, conserve: str, cell: int, block: Chunk, flow: Flow
) -> tuple[NormalEquations, float]:
    """The equations on cells that start at the block's slab, and E, for the block's own flow."""
    views = level.load(block.scans, block.rows)
    with quiet_blas():
        solver = ImageSolver(Objective(views, flow, balance, conserve))
        solver.run(default_steps(views, balance.margin) - 1, _STAGE)
        images = unsmoothed(solver, views)
        equations = flow_equations(solver, images, flow, cell, block.inner, level.blank.angles[0])
        return equations, solver.value


def _gathered(
    job: "partial[tuple[NormalEquations, float]]",
    flow: Flow,
    layout: Layout,
    grid: ControlGrid,
    run: RunJobs,
) -> tuple[NormalEquations, float]:
    """The sums over all blocks."""
    count, values = BANDS * layout.windows[-1][0].stop, []
    shapes = [(count, *[grid.ndim] * rank, *grid.cells) for rank in (2, 1, 1)]
    totals = [np.zeros(shape, np.float32) for shape in shapes]

    def keep(block: Chunk, answer: tuple[NormalEquations, float]) -> None:
        shares, pairs = _overlaps(block.slab, grid), block.images
        for total, sums in zip(totals, vars(answer[0]).values(), strict=True):
            moved = np.moveaxis(np.moveaxis(sums, -grid.ndim, -1) @ shares, -1, -grid.ndim)
            total[BANDS * pairs.start : BANDS * pairs.stop] += moved
        values.append(answer[1])

    def job_for(block: Chunk) -> "partial[tuple[NormalEquations, float]]":
        return partial(job, block, select_flow(flow, scans=block.scans, rows=block.rows))

    run(_STAGE, layout.chunks, job_for, keep)
    return NormalEquations(*totals), math.fsum(values)


def _overlaps(slab: slice, grid: ControlGrid) -> np.ndarray:
    """`(own, grid's)`: the share of each of a slab's layers of cells that lies in the grid's."""
    rows = np.arange(slab.start, slab.stop)
    counts = np.zeros((-(-len(rows) // grid.cell), grid.cells[0]), np.float32)
    np.add.at(counts, ((rows - slab.start) // grid.cell, rows // grid.cell), 1)
    return counts / counts.sum(axis=1, keepdims=True)


def _jumps(flow: Flow, ends: Iterable[float]) -> list[np.ndarray]:
    return [integrated(flow, end - 2 * JUMP, end) for end in ends]


def _jumping_share(flow: Flow, n_scans: int) -> float:
    """How much of a flow's motion lies between the scans, as in `Timeline`."""
    pairs = np.array([integrated(flow, scan - 0.5, scan + 0.5) for scan in range(1, n_scans)])
    share = np.vdot(pairs, _jumps(flow, range(1, n_scans))) / (np.vdot(pairs, pairs) or 1)
    return round(float(np.clip(share, 0, 1)), 2)


def _observed(flow: Flow, grid: ControlGrid, timeline: Timeline) -> np.ndarray:
    """`(observation, component, *cells)`: the displacements of a flow on any grid."""
    velocities = [coefficients_at(flow, knot) for knot in timeline.knots]
    amounts = np.array([*velocities, *_jumps(flow, timeline.jumps)])
    distances = np.tensordot(timeline.observe.astype(np.float32), amounts, 1)
    return spline_on(flow, grid.centers, distances)
