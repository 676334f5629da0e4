"""The bent-ray projector as a SciPy operator."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from napari_flowct.compute.measurement.acquisition import Acquisition, image_times, views_around
from napari_flowct.compute.motion.field import Flow, require_fit
from napari_flowct.compute.projection.rays import CONSERVED, Rays
from napari_flowct.compute.runtime.errors import require_choice


def projector(
    acquisition: Acquisition,
    flow: Flow | None = None,
    *,
    time: float,
    conserve: str = "brightness",
) -> LinearOperator:
    """The operator from the image at `time` to the line integrals of the scan around it.

    With f the image and phi(x, t) the place at time t of the point that is at x at `time`, view i
    integrates along straight rays the image g with g(phi(x, t_i)) = f(x). With `conserve="mass"`,
    g is also divided by the determinant of phi's Jacobian. `.T` is the exact transpose.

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
    require_choice("conserve", conserve, CONSERVED)
    if flow is not None:
        require_fit(flow, acquisition.image_shape)
    time = float(image_times(acquisition, time)[0])
    rays = Rays(acquisition, flow, time, views_around(acquisition, time), conserve=conserve)
    length = np.float32(acquisition.image_pixel_size)
    return LinearOperator(
        (int(np.prod(rays.data_shape)), int(np.prod(rays.image_shape))),
        matvec=lambda image: rays.project(image).ravel() * length,
        rmatvec=lambda data: rays.transpose(data).ravel() * length,
        dtype=np.float32,
    )
