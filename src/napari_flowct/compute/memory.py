"""Keeping within memory: refusing early what cannot fit, and limiting what runs side by side."""

import math

import numpy as np
import psutil

from napari_flowct.compute.acquisition import Acquisition
from napari_flowct.compute.errors import InputError

# Less than this is never worth asking the system about.
_SMALL_BYTES = 2**27
# More than two scans run side by side only if they hold no more than this many values in all.
_SHARED_VALUES = 2**19


def scans_at_once(acquisition: Acquisition) -> int:
    """How many scans may be worked on side by side, so that memory does not grow with the cores.

    Further threads help within a scan.
    """
    if not isinstance(acquisition.data, np.ndarray):  # a lazy array may not bear two readers
        return 1
    views = math.prod(acquisition.data.shape) // acquisition.n_scans
    size = max(math.prod(acquisition.image_shape), views)
    return max(_SHARED_VALUES // size, 2)


def require_memory(needed: int, what: str = "This") -> None:
    """Refuse to take more bytes than are free, rather than have the system end the process."""
    if needed > _SMALL_BYTES and needed > (free := psutil.virtual_memory().available):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB is "
            "free. Read fewer scans or rows, or with binning, or stream the data from HDF5, Zarr, "
            "TIFF or NPY with `flowct run`."
        )
