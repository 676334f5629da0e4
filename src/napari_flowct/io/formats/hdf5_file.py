"""HDF5 files that follow no tomography format."""

from pathlib import Path

import h5py

from napari_flowct.io.common import hdf5, named
from napari_flowct.io.common.raw import RawScan


def _open(path: Path, file: h5py.File, dataset: str | None) -> RawScan:
    return named.among(hdf5.arrays(path), path, dataset)


FORMAT = hdf5.layout(_open, hdf5.arrays)
