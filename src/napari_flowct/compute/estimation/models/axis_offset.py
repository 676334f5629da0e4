"""What is left of the center's error, in a flow from two half turns.

A center that is δ off moves every edge by 2δ across itself from one half turn to the next. A drift
along the first view's rays does nearly the same, so that δ = 0.03 passes for 0.1 pixels a scan.
Only the bands tell the two apart, and only if δ is fitted together with the field.
"""

import numpy as np

from napari_flowct.compute.estimation.equations.structure_tensor import (
    NormalEquations,
    band_shares,
    times,
)
from napari_flowct.compute.estimation.models.field_fit import FieldFit
from napari_flowct.compute.estimation.models.low_rank import LowRankFit
from napari_flowct.compute.measurement.acquisition import Acquisition

# In pixels. Less than the first is not worth another fit, and more than the last is for alignment.
_LEAST, _LIKELY, _MOST = 0.005, 0.05, 0.15


def axis_offset(acquisition: Acquisition, fit: LowRankFit) -> float:
    """How many columns to add to the center, from what a finished fit left unexplained."""
    if not fit.terms:
        return 0.0
    grid, rest, term = fit.grid, fit.rest, fit.terms[0]
    seeming = np.zeros_like(rest.rhs)
    seeming.T[..., -2:, :] = _seeming_motion(acquisition).T
    pull = times(rest.tensor, seeming)
    equations = NormalEquations(rest.tensor, pull, 0 * pull)
    fields = FieldFit(grid, fit.timeline, equations, fit.variance, term)
    absorbed = fields.attempt(term, term.prior, term.length).displacements(grid, fit.timeline)
    weight = ((seeming - absorbed) * pull).sum(dtype=float) + 2 * fit.variance / _LIKELY**2
    offset = (seeming * rest.rhs).sum(dtype=float) / weight
    return float(np.clip(offset, -_MOST, _MOST)) if abs(offset) > _LEAST else 0.0


def _seeming_motion(acquisition: Acquisition) -> np.ndarray:
    """`(observation, 2)`: the displacement in each band that an axis one column off looks like."""
    shifts = []
    for scan in acquisition.scans:
        angles = acquisition.angles[scan]
        shares = band_shares(angles, acquisition.angles[0])
        across = np.stack([-np.sin(angles), np.cos(angles)], axis=1)
        moments = np.einsum("bv,vi,vj->bij", shares, across, across) + 1e-3 * np.eye(2)
        shifts.append(np.linalg.solve(moments, (shares @ across)[..., None]))
    return np.diff(shifts, axis=0).reshape(-1, 2)
