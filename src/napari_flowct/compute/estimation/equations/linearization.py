"""The normal equations for a change of the flow, in units of the noise.

Each scan's residual is back projected onto its image. How the results differ from scan to scan
vanishes at the true flow, whatever the artifacts of the frames.
"""

from typing import NamedTuple

import numpy as np

from napari_flowct.compute.estimation.equations.structure_tensor import (
    NormalEquations,
    band_equations,
    symmetric_warp,
)
from napari_flowct.compute.measurement.acquisition import Acquisition
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.reconstruction.fbp import Backprojector
from napari_flowct.compute.reconstruction.image_step import ImageSolver
from napari_flowct.compute.reconstruction.objective import frame_noise, undersampling

# With few views the images bend to the last flow, so that its errors come back like more noise. Its
# variance grows with this power of the columns per view, from 3 on.
_MISSED = 0.7


class Unsmoothed(NamedTuple):
    """A scan's image with all its noise, another draw of that noise, and the image without."""

    raw: np.ndarray
    noise: np.ndarray
    clean: np.ndarray


def unsmoothed(solver: ImageSolver, acquisition: Acquisition) -> list[Unsmoothed]:
    """For the solver's last proposal."""
    objective = solver.objective
    missed = max(1, undersampling(acquisition) / 3) ** _MISSED
    moving = ~objective.flow.static_mask()

    def of_scan(k: int) -> Unsmoothed:
        data, clean = objective.data[k], solver.proposal[k]
        residual = data.inliers(solver.residuals[k])
        raw = clean - data.scan.invert(residual, where=moving)
        # Random signs keep the noise of each view and cancel the rest.
        signs = np.random.default_rng(k).choice([-1, 1], len(residual))
        residual.T[:] *= (signs * np.sqrt(missed)).astype(np.float32)
        # Noise looks the same along straight rays, which are far quicker.
        straight = Backprojector(objective.acquisition, None, k + 0.5, beyond=0, exact=False)
        draw = straight.invert(residual, where=moving)
        return Unsmoothed(*(objective.inner(image) for image in (raw, draw, clean)))

    return objective.map(of_scan)


def flow_equations(
    solver: ImageSolver,
    images: list[Unsmoothed],
    flow: Flow,
    cell: int,
    rows: slice = slice(None),
    first_angle: float | None = None,
) -> NormalEquations:
    """For a change of the flow that the solver follows, on cells of so many pixels a side.

    The cells cover the `rows` alone. A part of a series counts its bands from the `first_angle` of
    the whole, as the timeline does.
    """
    objective = solver.objective
    unit = np.float32(frame_noise(1.0, objective.views))
    origin = float(objective.acquisition.angles[0] if first_angle is None else first_angle)

    def compare(k: int) -> NormalEquations:
        both = [list(pair) for pair in zip(images[k], images[k + 1], strict=True)]
        (raw, noise, pair), seen = symmetric_warp(both, flow, k + 1.0, objective.conserve)
        changes = np.stack([raw[0][rows] - raw[1][rows], noise[1][rows] - noise[0][rows]]) / unit
        template = (pair[0][rows] + pair[1][rows]) / (2 * unit)
        del raw, noise, pair
        return band_equations(changes, template, seen[rows], origin, cell)

    return NormalEquations.join(objective.map(compare, len(images) - 1))
