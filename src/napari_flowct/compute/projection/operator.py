"""The bent-ray projector as a SciPy operator."""

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator

from napari_flowct.compute.measurement.acquisition import (
    Acquisition,
    image_times,
    placement,
    views_around,
)
from napari_flowct.compute.measurement.resampling import Placement, resampled, resampled_transpose
from napari_flowct.compute.motion.field import Flow, require_fit
from napari_flowct.compute.projection.rays import Conserved, Rays
from napari_flowct.compute.runtime.arguments import (
    checked,
)


@checked
def projector(
    acquisition: Acquisition,
    flow: Flow | None = None,
    *,
    time: float,
    conserve: Conserved = "brightness",
) -> LinearOperator:
    """The operator from the image at `time` to the line integrals of the scan around it.

    With f the image and phi(x, t) the place at time t of the point that is at x at `time`, view i
    integrates along straight rays the image g with g(phi(x, t_i)) = f(x). With `conserve="mass"`,
    g is also divided by the determinant of phi's Jacobian. The views have the acquisition's
    shifts and tilt, as its data do. `.T` is the exact transpose.

    Parameters
    ----------
    flow
        None gives straight rays.
    time
        In scans; the middle of scan k is k + 0.5.

    Returns
    -------
    LinearOperator
        In float32, from the raveled `([z,] y, x)` image to raveled `(view, [row,] column)` data.
    """
    if flow is not None:
        require_fit(flow, acquisition.image_shape)
    time = float(image_times(acquisition, time)[0])
    views, detector = views_around(acquisition, time), acquisition.data.shape[1:]
    placed, margin = placement(acquisition), 0
    if placed:  # the real detector also sees past the sides of the ideal one
        margin = math.ceil(
            np.abs(placed.offsets[views]).max()
            + math.prod(detector[:-1]) * abs(placed.matrix[0, 1])
        )
        placed = Placement(
            placed.matrix, placed.offsets[views] - placed.matrix[:, 1] * margin
        ).inverse()
    rays = Rays(acquisition, flow, time, views, conserve=conserve, margin=margin)
    length, shape = np.float32(acquisition.image_pixel_size), (rays.data_shape[0], *detector)

    def project(image: np.ndarray) -> np.ndarray:
        ideal = rays.project(image)
        return (resampled(ideal, placed, detector) if placed else ideal).ravel() * length

    def transpose(data: np.ndarray) -> np.ndarray:
        if placed:
            data = resampled_transpose(np.reshape(data, shape), placed, rays.data_shape[1:])
        return rays.transpose(data).ravel() * length

    sizes = math.prod(shape), math.prod(rays.image_shape)
    return LinearOperator(sizes, matvec=project, rmatvec=transpose, dtype=np.float32)
