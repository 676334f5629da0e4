"""Telling motion during the scans from jumps between them.

Equal load steps and a steady drift give the same displacement from scan to scan. They differ
within a scan: only under the right one do its views agree with a single image.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from napari_flowct.compute.measurement.acquisition import Acquisition
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.motion.reshaping import select_flow
from napari_flowct.compute.reconstruction.image_step import ImageSolver, default_steps
from napari_flowct.compute.reconstruction.objective import Balance, Objective
from napari_flowct.compute.reconstruction.validation import coarse_sample
from napari_flowct.compute.runtime.progress import part

_STAGE = "Looking for steps"
_ROWS = 12
_FEWEST_COLUMNS, _GLANCED_COLUMNS = 40, 128
_LEAST_GAIN = 0.001  # the share of E that jumps must remove
_LEAST_MIXED_GAIN = 0.02  # the same for a mixture, which an error of the flow can mimic
_WORSE, _CLEARLY_WORSE = 1.02, 1.05


def jumping_share(
    acquisition: Acquisition,
    first: int,
    flow_for: Callable[[float], Flow],
    balance: Balance,
    conserve: str,
) -> float:
    """The share of the motion, from 0 to 1, that happens between the scans.

    It is judged on two scans from the `first` on, whose E is about a parabola in the share.
    """
    top = max(0, (acquisition.image_shape[0] - _ROWS) // 2)
    cut = {"scans": slice(first, first + 2), "rows": slice(top, top + _ROWS)}
    sample = acquisition.select(**cut)

    def energy(columns: int, share: float) -> float:
        flow = select_flow(flow_for(share), **cut)
        views, flow, weights = coarse_sample(sample, flow, balance, columns)
        solver = ImageSolver(Objective(views, flow, weights, conserve))
        with part(_STAGE, *next(spans)):
            solver.run(default_steps(views, weights.margin) - 1)
        return solver.value

    columns, spans = sample.image_shape[-1], pairwise(np.linspace(0, 1, 7))
    glanced = min(-(-columns // 2), _GLANCED_COLUMNS)
    if glanced >= _FEWEST_COLUMNS:  # a pixel or more of motion during the scans shows at a glance
        during, between = energy(glanced, 0), energy(glanced, 1)
        if between > _CLEARLY_WORSE * during or (
            between > _WORSE * during and energy(glanced, 0.5) > during
        ):
            return 0.0
    during, between = energy(columns, 0), energy(columns, 1)
    if between > _CLEARLY_WORSE * during:
        return 0.0
    half = energy(columns, 0.5)
    if half < (1 - _LEAST_MIXED_GAIN) * min(during, between):
        return float(0.5 + (during - between) / (4 * (during + between - 2 * half)))
    return float(between < (1 - _LEAST_GAIN) * during)
