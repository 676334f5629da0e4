"""Coarse copies of an acquisition: binned along the detector, and from view to view."""

import numpy as np

from napari_flowct.compute.measurement.acquisition import Acquisition, altered, with_views
from napari_flowct.compute.measurement.loading import binned, binned_blank

# Binned pixels that the rim may turn from one merged view to the next. With fewer views than
# that, images take more steps.
_WIDEST_STEP = 2.4


def coarsened(acquisition: Acquisition, factor: int) -> Acquisition:
    """`binned`, with successive views averaged too where the larger pixels cannot tell them apart.

    The work then falls with the cube of the factor, and not only with its square.
    """
    starts = _first_views(acquisition, factor)
    if len(starts) == len(acquisition.angles):
        return binned(acquisition, factor)
    data, weights = [], []
    for k, scan in enumerate(acquisition.scans):
        part = binned(acquisition.select(scans=slice(k, k + 1)), factor)
        own = starts[(scan.start <= starts) & (starts < scan.stop)] - scan.start
        data.append(_means(part.data, own))
        if part.weights is not None:
            weights.append(_means(part.weights, own))
    return altered(
        coarsened_blank(acquisition, factor),
        data=np.concatenate(data),
        weights=np.concatenate(weights) if weights else None,
    )


def coarsened_blank(acquisition: Acquisition, factor: int) -> Acquisition:
    """The sizes, angles and times that `coarsened` would give, with no data read or held."""
    blank, starts = binned_blank(acquisition, factor), _first_views(acquisition, factor)
    if len(starts) == len(blank.angles):
        return blank
    used = slice(blank.scans[-1].stop)
    angles, times = (_means(values[used], starts) for values in (blank.angles, blank.times))
    kept = np.isin(np.arange(len(blank.angles)), starts)
    hollow = with_views(altered(blank, data=blank.data[..., :0], weights=None), kept)
    data = blank.data[: len(starts)]
    weights = None if blank.weights is None else data
    return altered(hollow, data=data, weights=weights, angles=angles, times=times)


def _first_views(acquisition: Acquisition, factor: int) -> np.ndarray:
    """The first of each group of views. Groups lie within a scan, and have at most `factor`."""
    radius = acquisition.image_shape[-1] / factor / 2
    step = max(np.abs(np.diff(acquisition.angles[s])).max(initial=0) for s in acquisition.scans)
    size = int(np.clip(_WIDEST_STEP / (radius * step), 1, factor)) if step else 1
    if size == 1:
        return np.arange(len(acquisition.angles))
    return np.concatenate([np.arange(s.start, s.stop, size) for s in acquisition.scans])


def _means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    sums = np.add.reduceat(values, starts)
    sums.T[:] /= np.diff(starts, append=len(values))
    return sums
