"""A fitted motion as a `Flow`, with its errors and what to report of it."""

from dataclasses import replace

import numpy as np

from napari_flowct.compute.estimation.checks.uncertainty import (
    error_length,
    field_errors,
    with_model_errors,
)
from napari_flowct.compute.estimation.equations.control_grid import ControlGrid
from napari_flowct.compute.estimation.models.bodies import Bodies, Deformation
from napari_flowct.compute.estimation.models.field_fit import report_of
from napari_flowct.compute.estimation.models.timeline import Timeline
from napari_flowct.compute.motion.field import Flow


def whole_flow(smooth: Deformation, static: np.ndarray | None) -> Flow:
    fit = smooth.fit
    # Where the last fit was not kept, the flow is in doubt by as much as the two differ.
    errors = np.hypot(field_errors(fit), smooth.amounts - fit.amounts())
    errors = with_model_errors(errors, smooth.amounts, fit.timeline)
    report = {"bodies": 1, "error_length": error_length(fit)}
    return replace(
        _flow(fit.grid, fit.timeline, smooth.amounts, errors), static=static, report=report
    )


def parted_flow(bodies: Bodies, grid: ControlGrid, finds_static: bool) -> Flow:
    """The terms that it reports are those of the bodies that deform."""
    terms = [
        t for motion in bodies.motions if isinstance(motion, Deformation) for t in motion.fit.terms
    ]
    report = {
        **report_of(terms),
        "bodies": len(bodies.motions),
        "error_length": bodies.error_length(),
    }
    return replace(
        _flow(grid, bodies.timeline, *bodies.on_grid(grid)),
        partition=bodies.partition,
        static=bodies.resting() if finds_static else bodies.static,
        report=report,
    )


def _flow(grid: ControlGrid, timeline: Timeline, amounts: np.ndarray, errors: np.ndarray) -> Flow:
    values, knots = timeline.as_knots(amounts)
    return replace(grid.flow(values, knots), errors=timeline.errors_at(errors, knots))
