"""Scans that show nothing, as when the beam or the shutter failed."""

from collections.abc import Sequence

import numpy as np

from napari_flowct.compute.measurement.acquisition import Acquisition, altered, part_of, rectified
from napari_flowct.compute.measurement.loading import load_views, load_weights
from napari_flowct.compute.simd.filters import block_sums

_FAINT = 0.1  # of the usual contrast
_VIEWS, _ROWS, _POOLED = 4, 16, 4  # of each scan; columns over which noise is averaged out


def blank_scans(acquisition: Acquisition) -> tuple[int, ...]:
    """Those without any weight, and those in which the others' object casts no shadow."""
    steps = (slice(None, None, -(-n // _ROWS)) for n in acquisition.data.shape[1:-1])
    some = part_of(rectified(acquisition), (slice(None), *steps))
    contrasts = []
    for scan in acquisition.scans:
        views = slice(scan.start, scan.stop, max(1, (scan.stop - scan.start) // _VIEWS))
        if not load_weights(some, views).any():
            views = scan
        values, weights = load_views(some, views), load_weights(some, views)
        seen = values[weights.reshape(len(values), -1).any(axis=1)]
        whole = seen[..., : seen.shape[-1] // _POOLED * _POOLED]
        pooled = block_sums(whole, _POOLED, first_axis=seen.ndim - 1)
        contrasts.append(float(pooled.std(axis=-1).mean()) if pooled.size else 0.0)
    usual = np.quantile(contrasts, 0.75)
    return tuple(np.flatnonzero(np.less(contrasts, _FAINT * usual)).tolist())


def without_scans(acquisition: Acquisition, scans: Sequence[int]) -> Acquisition:
    """A loaded acquisition in which these scans, as far as it has them, have no weight."""
    gone = [acquisition.scans[k] for k in scans if 0 <= k < acquisition.n_scans]
    if not gone:
        return acquisition
    weights = np.array(load_weights(acquisition, slice(None)))
    for scan in gone:
        weights[scan] = 0
    return altered(acquisition, weights=weights, _typical_weight=1.0)
