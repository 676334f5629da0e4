"""Phase retrieval for one material, from the fringes of free propagation (Paganin et al., 2002).

Behind a homogeneous object the intensity is (1 - L² ∇²) exp(-b), with b its line integrals and
L² = (δ / β) λ z / 4π. So a low-pass filter on the transmission gives b back.
"""

import math
from functools import partial

import numpy as np
from scipy import fft

from napari_flowct.compute.measurement.acquisition import Acquisition
from napari_flowct.compute.measurement.cleaning import as_stack, with_stack
from napari_flowct.compute.runtime.lazy import Box, LazyArray, from_fetch, with_margins

_HC = 1.239841984e-6  # Planck's constant times the speed of light, in keV mm
_REACH = 12  # times L: the filter's kernel, which falls like exp(-r / L), ends here


def fringe_length(
    delta_beta: float, energy_kev: float, distance_mm: float, pixel_mm: float, magnification: float
) -> float:
    """L in pixels. A cone is a parallel beam at a shorter distance, with smaller pixels."""
    square = delta_beta * _HC / energy_kev * distance_mm / magnification / (4 * math.pi)
    return math.sqrt(square) / (pixel_mm / magnification)


def phase_retrieved(acquisition: Acquisition, length: float) -> Acquisition:
    data = as_stack(acquisition)
    return with_stack(
        acquisition, from_fetch(partial(_fetch, data, length), data.shape, np.float32)
    )


def _fetch(data: LazyArray, length: float, box: Box) -> np.ndarray:
    (rows,), (inner,) = with_margins(box[1:2], [math.ceil(_REACH * length) + 8])
    blocks = []
    for view in range(box[0].start, box[0].stop):
        transmission = np.exp(-np.asarray(data[view, rows], float))
        down, along = (np.pi * np.arange(n) / n for n in transmission.shape)
        spectrum = fft.dctn(transmission) / (1 + length**2 * (down[:, None] ** 2 + along**2))
        smooth = np.maximum(fft.idctn(spectrum), transmission.min())
        blocks.append(-np.log(smooth[inner, box[2]], dtype=np.float32))
    return np.stack(blocks)
