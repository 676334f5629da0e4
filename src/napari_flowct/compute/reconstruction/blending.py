"""The weights of a fusion step, pixel by pixel: of a neighbor, and of total variation."""

import numpy as np

from napari_flowct.compute.simd.filters import as_volume, blur, blurred, squared_slope
from napari_flowct.compute.simd.jit import float32, kernel

#: Pixels: noise and agreement are judged after this blur.
NOISE_BLUR = 1.0
_AGREEMENT_BLUR = 1.5  # pixels over which disagreement is pooled
_DISAGREEMENT = 2.5  # a neighbor counts half at this many times the difference that noise makes
# With s the noise left after fusion and g the local slope, the weight of total variation is
# _PRIOR s^2 / (g + _FLAT s): that of a Laplace prior whose scale is the image's own local slope.
_PRIOR, _FLAT, _SLOPE_BLUR = 38.0, 7.0, 0.8


class Blend:
    """A scan's `own` image, and the sum of how its neighbors differ from it where they agree.

    `count` is how many scans each pixel holds. `noise` is that of one image after `NOISE_BLUR`.
    """

    def __init__(self, own: np.ndarray, noise: float) -> None:
        self.own, self.total, self.count = own, np.zeros_like(own), np.ones_like(own)
        self._scale = np.float32(1 / (np.sqrt(2) * _DISAGREEMENT * noise))

    def add(self, other: np.ndarray, inside: np.ndarray) -> None:
        """Draw on a neighbor's image within a mask. The image is used up."""
        flat = (part.ravel() for part in (self.total, self.count, self.own, inside))
        _add(*flat, as_volume(other), self._scale)


@kernel
def _add(
    total: np.ndarray,
    count: np.ndarray,
    own: np.ndarray,
    inside: np.ndarray,
    other: np.ndarray,
    scale: float,
) -> None:
    difference = other.ravel()
    for i in range(len(own)):
        difference[i] = (difference[i] - own[i]) * float32(inside[i])
    smooth = blurred(other, NOISE_BLUR)
    squares = smooth.ravel()
    for i in range(len(own)):
        squares[i] = (squares[i] * scale) ** 2
    excess = blurred(smooth, _AGREEMENT_BLUR).ravel()
    for i in range(len(own)):
        weight = float32(inside[i]) / (float32(1) + min(excess[i], float32(1e4)) ** 4)
        total[i] += weight * difference[i]
        count[i] += weight


def prior_weight(guide: np.ndarray, count: np.ndarray, noise: float) -> np.ndarray:
    """The weight of total variation for an image like `guide`, made from `count` noisy scans."""
    squares = squared_slope(guide / noise)
    weight = blur(np.sqrt(squares, out=squares), _SLOPE_BLUR)
    weight *= count
    weight += _FLAT * np.sqrt(count)
    return np.divide(_PRIOR * noise, weight, out=weight)
