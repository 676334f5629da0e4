"""Least squares by LSQR, stopped before it starts to fit the noise."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.sparse.linalg import LinearOperator

from napari_flowct.compute.measurement.acquisition import Acquisition, rectified, views_around
from napari_flowct.compute.measurement.loading import load_views
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.projection.matrix import moved_ray_matrix
from napari_flowct.compute.projection.operator import projector
from napari_flowct.compute.runtime.progress import checkpoint, part, report

_STAGE = "Solving"
# A trial run leaves out one view in so many, to see how well it predicts them.
_LEAVE_OUT = 8
# It ends when `_PATIENCE` iterations in a row fail to bring that misfit below `_GAIN` of the best.
_PATIENCE = 3
_GAIN = 0.98
_MOST_ITERATIONS = 100


def lsqr_image(
    acquisition: Acquisition,
    flow: Flow | None,
    time: float,
    *,
    iterations: int | None = None,
    extra_points: int = 0,
) -> np.ndarray:
    """The image at `time` that best explains the scan around it.

    With a flow this is the published correction, on `moved_ray_matrix`, which takes the
    `extra_points`. Without one the rays are straight, in 2D or 3D.
    """
    with part(_STAGE, 0, 0.5 if flow else 0):
        if flow is None:
            operator = projector(rectified(acquisition), time=time)
        else:
            matrix = moved_ray_matrix(acquisition, flow, time, extra_points=extra_points)
            operator = LinearOperator(matrix.shape, matrix.dot, matrix.T.dot, dtype=matrix.dtype)
    views = load_views(acquisition, views_around(acquisition, time))
    iterations = iterations or _useful_iterations(operator, views)
    image = np.zeros(operator.shape[1], np.float32)
    with part(_STAGE, 0.5, 1):
        for done, solution in enumerate(islice(lsqr_steps(operator, views.ravel()), iterations)):
            report(_STAGE, (done + 1) / iterations)
            image = solution
    return image.reshape(acquisition.image_shape)


def _useful_iterations(operator: LinearOperator, views: np.ndarray) -> int:
    """How long iterating helps to predict views that it is not given.

    Unlike a bound on the misfit, this needs no noise level, and it also notices when what remains
    is error of the flow or of the discretization.
    """
    data, left_out = views.ravel(), np.zeros(views.shape, bool)
    left_out[min(_LEAVE_OUT, len(views)) // 2 :: _LEAVE_OUT] = True
    given = ~left_out.ravel()
    trial = LinearOperator(
        operator.shape, lambda x: given * operator.matvec(x), operator.rmatvec, dtype=np.float32
    )
    best, least = 1, np.inf
    for count, image in enumerate(islice(lsqr_steps(trial, given * data), _MOST_ITERATIONS), 1):
        checkpoint()
        misfit = _length((operator @ image - data)[~given])
        if misfit < _GAIN * least:
            best, least = count, misfit
        elif count >= best + _PATIENCE:
            break
    return best


def _length(vector: np.ndarray) -> float:
    return float(np.sqrt(np.square(vector, dtype=float).sum()))


def _unit(vector: np.ndarray) -> tuple[np.ndarray, float]:
    length = _length(vector)
    return vector / (length or 1), length


def lsqr_steps(operator: LinearOperator, data: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the iterates of Paige and Saunders' LSQR, which SciPy's version keeps to itself."""
    u, beta = _unit(data)
    v, alpha = _unit(operator.rmatvec(u))
    x, direction, residual, rho_bar = np.zeros_like(v), v, beta, alpha
    while alpha * beta > 0:
        u, beta = _unit(operator.matvec(v) - alpha * u)
        v, alpha = _unit(operator.rmatvec(u) - beta * v)
        rho = (rho_bar**2 + beta**2) ** 0.5
        cos, sin = rho_bar / rho, beta / rho
        x = x + cos * residual / rho * direction
        direction = v - sin * alpha / rho * direction
        residual, rho_bar = sin * residual, -cos * alpha
        yield x
