"""The standard error of a smooth flow.

A term's penalty is read as a prior, so that the inverse of its normal matrix is the posterior
covariance (Wahba, 1983). That counts both the noise and what smoothing takes away. The matrix is
inverted for the smoothest fields, which is where a whole rim's turning shows as unknown. Rougher
fields are taken one by one, with the data that lie near each place.
"""

import math

import numpy as np
from scipy import linalg, ndimage

from napari_flowct.compute.estimation.models.field_fit import FieldFit, Term
from napari_flowct.compute.estimation.models.low_rank import LowRankFit, rhs_variance
from napari_flowct.compute.estimation.models.rigid import UNKNOWN, UNSEEN
from napari_flowct.compute.estimation.models.timeline import KNOTS, Timeline

_MODES = {2: 8, 3: 4}  # along each axis
_LEVELS = np.logspace(-4, 3, 15)  # strengths of the data, over their mean
# What no fit can show, as shares: of the speed, and of its change within a scan.
_OF_SPEED, _OF_CHANGE = 0.002, 0.08


def field_errors(fit: LowRankFit) -> np.ndarray:
    """`(basis, component, *counts)`: the standard error of the fit's `amounts`."""
    grid = fit.grid
    # Where nothing was found, or at times of rest, an affine motion may still have been missed.
    missed = Term(fit.timeline.steady, grid.zeros(2), 2.0 * max(grid.shape))
    variances = grid.zeros(fit.timeline.size)
    for term in missed, *fit.terms:
        count = 3 if fit.is_affine(term) else _MODES[grid.ndim]
        field = grid.at_points(_variances(fit.fields(term), term, count))
        squares = np.square(term.profile)
        if term.travels:
            variances += squares[:, None] * field + np.square(
                np.expand_dims(term.doubt, 1) * term.fields[0]
            )
        else:
            variances += np.multiply.outer(squares, field)
    # What the terms leave unexplained counts as more noise.
    return np.sqrt(variances * max(1, rhs_variance(fit.rest, fit.rest.rhs) / fit.variance))


def with_model_errors(errors: np.ndarray, amounts: np.ndarray, timeline: Timeline) -> np.ndarray:
    """Scans show distances, so the velocity at a moment is the less sure the faster it changes."""
    knots = len(timeline.knots)
    spans = (ndimage.maximum_filter1d, ndimage.minimum_filter1d)
    highest, lowest = (span(amounts[:knots], KNOTS + 1, axis=0) for span in spans)
    variances = errors**2 + _OF_SPEED**2 * np.square(amounts).sum(axis=1, keepdims=True)
    variances[:knots] += np.square(_OF_CHANGE * (highest - lowest))
    variances[timeline.size - len(timeline.jolts) :][timeline.is_glimpsed] += UNKNOWN**2
    return np.sqrt(variances)


def error_length(fit: LowRankFit) -> float:
    """About the pixels over which the error of a field changes by its own size."""
    return min([max(fit.grid.shape) / 4, *(1.5 * term.length for term in fit.terms)])


def _variances(fit: FieldFit, term: Term, count: int) -> np.ndarray:
    """`(component, *cells)`, with `count` modes along each axis inverted together."""
    grid, tensor = fit.grid, fit.tensor[0].astype(float)
    strength = np.trace(tensor) / grid.ndim
    if not strength.mean() > 0:
        return np.full((grid.ndim, *grid.cells), UNKNOWN**2)
    size, fields = math.prod(grid.counts), grid.smoothest(count)
    unit = strength.sum() / size / fit.variance
    stiffness = unit * (term.length / grid.spacing) ** (2 * term.order)
    tensor -= UNSEEN * np.multiply.outer(np.eye(grid.ndim), strength)
    tensor /= fit.variance

    matrix = np.block([list(map(fields.products, row)) for row in tensor])
    prior = stiffness * fields.penalty(term.order)
    prior += np.eye(len(prior)) * (1 / (size * UNKNOWN**2) + 1e-12 * prior.max())
    values, vectors = linalg.eigh(matrix, np.kron(np.eye(grid.ndim), prior))
    covariance = vectors / (1 + np.maximum(values, 0)) @ vectors.T
    n = len(matrix) // grid.ndim
    blocks = covariance.reshape(grid.ndim, n, grid.ndim, n)
    variances = np.stack([fields.variances(blocks[i, :, i]) for i in range(grid.ndim)])

    mass, penalty = grid.spectra(term.order)
    rough = np.ones(mass.shape, bool)
    rough[(slice(count),) * grid.ndim] = False
    mass, penalty = mass[rough], penalty[rough]
    table = [(mass / (unit * level * mass + stiffness * penalty)).sum() / size for level in _LEVELS]
    for i in range(grid.ndim):
        near = ndimage.gaussian_filter(tensor[i, i], min(term.length / grid.cell, 4))
        level = np.maximum(near * fit.variance / strength.mean(), _LEVELS[0])
        variances[i] += np.interp(np.log(level), np.log(_LEVELS), table)
    return np.maximum(variances, 0)
