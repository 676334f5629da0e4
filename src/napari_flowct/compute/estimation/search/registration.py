"""A first flow: each frame registered to the next, from blurred to sharp."""

from dataclasses import replace
from threading import Lock

import numpy as np

from napari_flowct.compute.estimation.equations.control_grid import ControlGrid, Penalty
from napari_flowct.compute.estimation.equations.structure_tensor import (
    coarse_equations,
    symmetric_warp,
)
from napari_flowct.compute.measurement.acquisition import Acquisition, scans_at_once
from napari_flowct.compute.reconstruction.objective import undersampling
from napari_flowct.compute.runtime.threads import thread_map

_STEPS_PER_LEVEL = 2
_LINEAR = 0.4  # of the blur: a step this short is right to a tenth of it, and needs no second
_FAINT = 0.02  # of the mean: weaker data do not set a cell's step
_FINEST_WIDTH = 1.5  # pixels
_STIFFNESS = 3.0  # the fit is smooth over this many times the blur


def default_depth(shape: tuple[int, ...]) -> int:
    """Enough halvings for the widest blur to be about a twentieth of the image."""
    return max(1, round(np.log2(shape[-1] / 20 / _FINEST_WIDTH)))


def register(
    acquisition: Acquisition,
    frames: list[np.ndarray],
    grid: ControlGrid,
    depth: int,
    static: np.ndarray | bool | None,
    conserve: str,
) -> np.ndarray:
    """The displacement from each frame to the next, `(pair, component, *counts)`."""
    mask = static if isinstance(static, np.ndarray) else None
    pairs = grid.zeros(len(frames) - 1)

    widths = _FINEST_WIDTH * 2.0 ** np.arange(depth, -1, -1)
    # Finer than this, the frames of few views show streaks, which stand still.
    widths = np.repeat(
        np.unique(np.maximum(widths, undersampling(acquisition) / 2))[::-1], _STEPS_PER_LEVEL
    )
    # Each job takes the next step of one pair, so no thread waits for the end of a level.
    left = [(Lock(), widths.tolist()) for _ in pairs]

    def align(k: int) -> None:
        lock, steps = left[k]
        with lock:
            if not steps:
                return
            pair, width = pairs[k : k + 1], steps.pop(0)
            flow = replace(grid.flow(pair, np.zeros(1)), static=mask)
            (aligned,), seen = symmetric_warp([frames[k : k + 2]], flow, 0.0, conserve)
            equations = coarse_equations(aligned[0], aligned[1], seen, width, grid.cell)
            equations = equations.shifted(grid.at_cells(pair))
            length = max(_STIFFNESS * width, 2 * grid.spacing)
            new = grid.solve(equations.tensor, equations.rhs, pair, Penalty(length), tolerance=0.02)
            strength, step = np.trace(equations.tensor[0]), grid.at_cells(new - pair)[0]
            seen_step = np.linalg.norm(step, axis=0) * (strength > _FAINT * strength.mean())
            if steps[:1] == [width] and seen_step.max() < _LINEAR * width:
                del steps[0]
            pair[:] = new

    jobs = [k for _ in widths for k in range(len(pairs))]
    thread_map(align, jobs, stage="Registering", most=min(len(pairs), scans_at_once(acquisition)))
    return pairs
