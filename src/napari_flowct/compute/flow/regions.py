"""Where the data constrain the flow, and where nothing moves."""

import numpy as np
from scipy import ndimage

from napari_flowct.compute.flow.evidence import Evidence

_REACH = 1.5  # cells over which evidence is pooled
_SURE = 0.3  # pixels: confidence is one half where the data nearby fix a displacement this well
_FAINT = 0.02  # of the mean evidence: less is streaks and rounding, however low the noise
# A place is static if it moves less than this many standard errors, within these bounds in pixels
# per scan, and so does everything within _ROOM cells. The eye of a vortex is too small for that.
_ERRORS, _SLOWEST, _FASTEST, _ROOM = 3.0, 0.01, 0.03, 3


def confidence(evidence: Evidence, variance: float) -> np.ndarray:
    """From 0 to 1 for each cell: how well the data near it fix the motion across its edges."""
    ndim = evidence.pull.shape[1]
    strength = np.maximum(np.trace(evidence.tensor.sum(axis=0)), 0)
    local = ndimage.gaussian_filter(strength, _REACH / 2)
    cells = (2 * np.sqrt(np.pi) * _REACH) ** ndim
    half = max(2 * variance / (cells * _SURE**2), _FAINT * float(strength.mean()), 1e-30)
    return (1 / (1 + (half / np.maximum(local, 1e-6 * half)) ** 2)).astype(np.float32)


def find_static(displacements: np.ndarray, errors: np.ndarray, sure: np.ndarray) -> np.ndarray:
    """The cells that stay put in all `(observation, component, *cells)` displacements."""
    farthest = np.sqrt(np.square(displacements).sum(axis=1)).max(axis=0)
    error = np.sqrt(ndimage.gaussian_filter(errors**2, 2 * _ROOM))
    slow = farthest <= np.clip(_ERRORS * error, _SLOWEST, _FASTEST)
    roomy = ndimage.minimum_filter(slow, 2 * _ROOM + 1)
    # Featureless places are static only if they lie within matter that is known to be.
    known = ndimage.maximum_filter(roomy, 2 * _ROOM + 1) & (sure > 0.5)
    return slow & ndimage.binary_fill_holes(known) if displacements.any() else slow
