"""The "spline" method on loaded scans: registration, refinement, and then bodies."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_flowct.compute.estimation.equations.control_grid import ControlGrid
from napari_flowct.compute.estimation.equations.rings import without_rings
from napari_flowct.compute.estimation.search.body_search import Drawn
from napari_flowct.compute.estimation.search.refinement import FlowSolver
from napari_flowct.compute.estimation.search.registration import default_depth, register
from napari_flowct.compute.estimation.search.single_scan import halves_of, single_scan_flow
from napari_flowct.compute.measurement.acquisition import (
    Acquisition,
    altered,
    center_column,
    with_data,
)
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.motion.reshaping import hastened
from napari_flowct.compute.motion.sampling import resized_map
from napari_flowct.compute.reconstruction.fbp import fbp_image
from napari_flowct.compute.reconstruction.frames import reconstruct
from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.compute.runtime.progress import part

_STAGE = "Estimating flow"
_SPANS = {2: 32, 3: 16}  # spline intervals across the image
_CLOSEST_SPACING = {2: 4, 3: 6}


@dataclass(frozen=True)
class SplineOptions:
    """Those of `estimate_flow`."""

    motion: str
    smoothness: float | None
    spacing: float | None
    depth: int | None
    rounds: int | None
    static: np.ndarray | bool | None
    conserve: str
    bodies: Drawn | bool | None

    def binned(self, factor: int, small: Acquisition) -> "SplineOptions":
        """From those for the full size, those for a `small` copy that is binned by this factor."""

        def resized(values: np.ndarray) -> np.ndarray:
            shape = (1, *small.image_shape)[-values.ndim :]
            return resized_map(values, shape).reshape(small.image_shape)

        static, bodies = self.static, self.bodies
        return replace(
            self,
            smoothness=self.smoothness and self.smoothness / factor,
            spacing=self.spacing and self.spacing / factor,
            static=resized(static) if isinstance(static, np.ndarray) else static,
            bodies=bodies._replace(labels=resized(bodies.labels))
            if isinstance(bodies, Drawn)
            else bodies,
        )


def default_spacing(shape: tuple[int, ...]) -> int:
    return max(_CLOSEST_SPACING[len(shape)], 2 * round(shape[-1] / _SPANS[len(shape)] / 2))


def spline_flow(acquisition: Acquisition, options: SplineOptions) -> Flow:
    if acquisition.n_scans > 1:
        return _of_series(acquisition, options)
    halved = replace(options, motion="steady" if options.motion == "steady" else "smooth")
    drawn = options.bodies
    if isinstance(drawn, Drawn):
        if not (halves := halves_of(acquisition)):
            raise InputError(
                "A single scan of less than a full turn cannot show how bodies move. "
                "Leave them out."
            )
        return hastened(
            _of_series(halves, replace(halved, bodies=drawn._replace(time=2 * drawn.time))), 2
        )
    mask = options.static if isinstance(options.static, np.ndarray) else None
    return single_scan_flow(
        acquisition, partial(_of_series, options=halved), mask, options.conserve
    )


def _of_series(acquisition: Acquisition, options: SplineOptions) -> Flow:
    measured, acquisition, shape = acquisition, without_rings(acquisition), acquisition.image_shape
    rings: np.ndarray | float = 0.0
    if acquisition is not measured:
        stripes = with_data(measured, measured.data - acquisition.data)
        rings = fbp_image(stripes, None, 0.5, filter="hann") * measured.image_pixel_size
    grid = ControlGrid(shape, options.spacing or default_spacing(shape))
    deepest = int(np.log2(shape[-1] / 6))
    depth = default_depth(shape) if options.depth is None else min(int(options.depth), deepest)
    with part(_STAGE, 0, 0.05):
        frames = list(reconstruct(acquisition, filter="hann"))
    with part(_STAGE, 0.05, 0.2):
        pairs = register(acquisition, frames, grid, depth, options.static, options.conserve)
    del frames

    def refined(views: Acquisition) -> FlowSolver:
        given = {
            name: getattr(options, name) for name in ("motion", "smoothness", "static", "conserve")
        }
        solver = FlowSolver(views, grid, pairs, **given)
        solver.run(options.rounds)
        return solver

    with part(_STAGE, 0.2, 0.7):
        solver = refined(acquisition)
    if acquisition.n_scans == 2 and (offset := solver.axis_offset()):
        geometry = replace(acquisition.geometry, center=center_column(acquisition) + offset)
        with part(_STAGE, 0.7, 0.8):
            solver = refined(altered(acquisition, geometry=geometry))
    with part(_STAGE, 0.8, 1):
        flow = solver.result(options.bodies, rings)
    return replace(flow, report={**flow.report, "depth": depth})
