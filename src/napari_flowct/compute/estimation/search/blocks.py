"""E and the normal equations of a flow at one binning, a block at a time.

A block is a slab of rows in a run of scans. It fits a template of its own and returns only sums
over cells, which are far smaller than images. One fit to all of them has no seams.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from napari_flowct.compute.estimation.equations.level import Level
from napari_flowct.compute.estimation.equations.normal import Equations, Run, assembled
from napari_flowct.compute.estimation.equations.pulls import Pulls
from napari_flowct.compute.estimation.models.motion import Motion
from napari_flowct.compute.measurement.full_scans import full_scans, middle_scan, overlapping_runs
from napari_flowct.compute.motion.field import Flow, displacements_on
from napari_flowct.compute.motion.reshaping import select_flow
from napari_flowct.compute.reconstruction.chunks import Chunk, Cutter, Layout, largest_rise
from napari_flowct.compute.reconstruction.objective import Balance
from napari_flowct.compute.runtime.jobs import RunJobs
from napari_flowct.compute.runtime.threads import quiet_blas

STAGE = "Estimating flow"
_MARGIN = 4  # rows, beyond those for motion and the cone


def block_layout(level: Level, flow: Flow, longest: int, margin: int, room: float) -> Layout:
    """Runs of the `longest` number of scans, or shorter ones if no slab of those fits the `room`.

    Slabs end where cells do. The `flow` is that of the full size.
    """
    blank, cell, runs = level.blank, level.cell, overlapping_runs(level.blank, longest, 1)
    widest = blank.select(scans=max(runs, key=lambda run: run.stop - run.start))
    rise = largest_rise(
        level.binned_flow(flow),
        blank.n_scans,
        max(middle_scan(widest), widest.n_scans - middle_scan(widest) - 1) + 1,
    )

    def needed(block: Any, _: int) -> int:
        return level.block_bytes(block, margin)

    layout = Cutter(
        widest, np.zeros(1), needed, widest.n_scans, rise + _MARGIN + cell // 2, True
    ).cut(room)
    if layout.peak > room and (count := len(full_scans(widest))) > 2:
        return block_layout(level, flow, (count + 1) // 2, margin, room)
    ends = [
        *((slab.start + cell // 2) // cell * cell for slab, _ in layout.slabs),
        blank.image_shape[0],
    ]
    slabs = zip(pairwise(np.minimum(ends, ends[-1]).tolist()), layout.slabs, strict=True)
    kept = [(slice(start, stop), rows) for (start, stop), (_, rows) in slabs if start < stop]
    return Layout([(run, run) for run in runs], kept, layout.peak)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the views of a level say about a flow: its `value` of E, and the pulls of each run."""

    level: Level
    runs: list[Run]
    value: float

    def labels(self, motion: Motion) -> np.ndarray:
        """`(run, *cells)`: the body of each cell of each template."""
        axes, partition = self.level.at_full_size(self.level.cells), motion.bodies.partition
        if partition is None:
            return np.ones((len(self.runs), *map(len, axes)), int)
        if any(run.time != partition.time for run in self.runs):
            partition = motion.flow.partition or partition
        return np.stack([partition.at(np.ix_(*axes), run.time) for run in self.runs])

    def equations(self, motion: Motion, used: np.ndarray | bool = True) -> Equations:
        """For the bodies of a motion, from the `(run, *cells)` that are `used`."""
        level, labels = self.level, self.labels(motion) * used
        axes = level.at_full_size(level.cells)
        return assembled(
            self.runs,
            labels,
            len(motion.bodies.pieces),
            level.groups,
            axes,
            level.cell,
            level.binning,
        )


@dataclass(frozen=True, eq=False)
class Blocks:
    """A level, cut by a `layout`."""

    level: Level
    layout: Layout
    balance: Balance
    conserve: str
    sharing: float

    def evidence(self, flow: Flow, run: RunJobs) -> Evidence:
        """For a flow of the full size."""
        level, flow = self.level, self.level.binned_flow(flow)
        answers: dict[int, dict[int, Pulls]] = {scans.start: {} for scans, _ in self.layout.windows}

        def job_for(block: Chunk) -> "partial[Pulls]":
            return partial(self.pulls, block, select_flow(flow, scans=block.scans, rows=block.rows))

        def keep(block: Chunk, pulls: Pulls) -> None:
            answers[block.scans.start][block.slab.start] = pulls

        run(STAGE, self.layout.chunks, job_for, keep)
        runs = []
        for scans, _ in self.layout.windows:
            pulls = _stacked(answers[scans.start])
            first = int(np.searchsorted(level.groups.scans, scans.start))
            time = scans.start + middle_scan(level.blank.select(scans=scans)) + 0.5
            paths = displacements_on(
                flow, level.cells, time, level.groups.middles[first : first + len(pulls.rhs)]
            )
            paths /= level.cell
            paths += np.indices(paths.shape[2:], np.float32)
            runs.append(Run(pulls, first, paths, time))
        return Evidence(level, runs, math.fsum(each.pulls.value for each in runs))

    def pulls(self, block: Chunk, flow: Flow) -> Pulls:
        with quiet_blas():
            return self.level.pulls(block, flow, self.balance, self.conserve, self.sharing)


def _stacked(slabs: dict[int, Pulls]) -> Pulls:
    """One run's pulls, from those of its slabs by their first rows."""
    parts = [slabs[top] for top in sorted(slabs)]
    return Pulls(
        np.concatenate([part.rhs for part in parts], axis=2),
        np.concatenate([part.tensors for part in parts], axis=3),
        np.mean([part.weights for part in parts], axis=0),
        np.mean([part.contrasts for part in parts], axis=0),
        np.concatenate([part.misfits for part in parts]),
        math.fsum(part.value for part in parts),
    )
