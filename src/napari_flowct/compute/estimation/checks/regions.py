"""Where the data constrain the flow, and where nothing moves."""

import numpy as np
from scipy import ndimage

from napari_flowct.compute.simd.filters import block_sums, blur, squared_slope

_REACH = 4.0  # independent samples along each axis that a spline coefficient draws on
_SURE = 0.3  # pixels: confidence is one half where the data nearby fix a displacement this well
# A place is static if it moves less than this many standard errors, within these bounds in pixels
# per scan, and so does everything within _ROOM cells. The eye of a vortex is too small for that.
_ERRORS, _SLOWEST, _FASTEST, _ROOM = 3.0, 0.01, 0.03, 3


def confidence(images: np.ndarray, noise: float, cell: int) -> np.ndarray:
    """From 0 to 1 for each cell: how well its edges, in any scan, fix the motion across them.

    `noise` is that of a scan after a one-pixel blur, in the unit of the clean `images`.
    """
    slopes = (squared_slope(blur(image / np.float32(noise), 1.0)) for image in images)
    energy = np.max([block_sums(blur(squares, cell / 2), cell) for squares in slopes], axis=0)
    # The energy in a cell, times the independent samples of noise around it, is 1 / error^2.
    samples = _REACH ** images[0].ndim / cell ** images[0].ndim
    sure = energy * samples * _SURE**2
    return sure**2 / (1 + sure**2)


def find_static(displacements: np.ndarray, errors: np.ndarray, sure: np.ndarray) -> np.ndarray:
    """The cells that stay put in all `(observation, component, *cells)` displacements."""
    farthest = np.sqrt(np.square(displacements).sum(axis=1)).max(axis=0)
    error = np.sqrt(ndimage.gaussian_filter(errors**2, 2 * _ROOM))
    slow = farthest <= np.clip(_ERRORS * error, _SLOWEST, _FASTEST)
    roomy = ndimage.minimum_filter(slow, 2 * _ROOM + 1)
    # Featureless places are static only if they lie within matter that is known to be.
    known = ndimage.maximum_filter(roomy, 2 * _ROOM + 1) & (sure > 0.5)
    return slow & ndimage.binary_fill_holes(known) if displacements.any() else slow
