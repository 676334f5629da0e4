"""Which module reads a path."""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.io import (
    acquisition_file,
    cil,
    exchange,
    hdf5,
    matlab,
    named,
    numpy_file,
    nxtomo,
    tiff,
    tiff_folder,
    zarr_store,
)
from napari_flowct.io.limits import reading
from napari_flowct.io.raw import RawScan, Stored, noting

_ARRAYS: dict[str, Callable[[Path], dict[str, Stored]]] = {
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nx", ".nxs", ".nx5", ".nexus"), hdf5.arrays),
    **dict.fromkeys(tiff.SUFFIXES, tiff.arrays),
    **dict.fromkeys((".npy", ".npz"), numpy_file.arrays),
    ".mat": matlab.arrays,
    ".zarr": zarr_store.arrays,
}
SUFFIXES = tuple(_ARRAYS)


def is_scan(path: str | PathLike[str]) -> bool:
    """Whether `open_scan` is worth trying, judged by names alone."""
    path = Path(path)
    try:
        if path.is_dir():
            return zarr_store.is_zarr(path) or tiff_folder.has_tiffs(path)
    except OSError:
        return False
    return path.suffix.lower() in SUFFIXES


def open_scan(path: str | PathLike[str], dataset: str | None = None) -> RawScan:
    """Open a file or folder as it is, without loading its views where the format allows."""
    path = Path(path).expanduser().absolute()
    notices: list[str] = []
    with noting(notices), reading(path):
        raw = _open(path, dataset)
        if raw.data.ndim and raw.data.size:
            np.asarray(raw.data[(-1,) * raw.data.ndim])  # most damage shows at the end
    return replace(raw, name=path.name, path=path, notes=(*raw.notes, *notices))


def _open(path: Path, dataset: str | None) -> RawScan:
    arrays = _reader(path)
    if arrays is None and path.is_dir():
        return tiff_folder.open_folder(path)
    if arrays is None:
        raise InputError(
            f"{path.name} is not a kind of file that can be read. "
            f"Give a folder of TIFF files, or one of: {', '.join(SUFFIXES)}."
        )
    if arrays is matlab.arrays:
        return matlab.open_matlab(path, dataset)
    if arrays is hdf5.arrays and (raw := _known_layout(path, dataset and dataset.strip("/"))):
        return raw
    found = arrays(path)
    if arrays is zarr_store.arrays:
        zarr_store.require_written(path / named.choose(found, path, dataset))
    return named.among(found, path, dataset)


def _reader(path: Path) -> Callable[[Path], dict[str, Stored]] | None:
    path.stat()
    if path.is_dir():
        return zarr_store.arrays if zarr_store.is_zarr(path) else None
    return _ARRAYS.get(path.suffix.lower(), hdf5.arrays if h5py.is_hdf5(path) else None)


def _known_layout(path: Path, dataset: str | None) -> RawScan | None:
    """The scan in an HDF5 file that follows a format, unless `dataset` names something else."""
    with hdf5.opened(path) as file:
        if dataset:
            hdf5.find(file, dataset)  # names the missing file if this is a broken link
        if acquisition_file.is_acquisition(file) and dataset in (None, "data"):
            return acquisition_file.open_acquisition(path, file)
        if cil.is_cil(file) and dataset in (None, cil.DATA):
            return cil.open_cil(path, file)
        group = (dataset or "exchange").removesuffix("/data")
        if group.startswith("exchange") and hdf5.find(file, f"{group}/data"):
            return exchange.open_exchange(path, file, group)
        entries = [
            entry
            for entry in nxtomo.entries(file)
            if dataset in (None, entry, f"{entry}/data/data", f"{entry}/instrument/detector/data")
        ]
        if len(entries) > 1:
            raise InputError(
                f"{path.name} holds several scans. Set dataset to one of: {', '.join(entries)}."
            )
        return nxtomo.open_nxtomo(path, file, entries[0]) if entries else None


def array_named(name: str | PathLike[str], scan: Path | None) -> Stored | None:
    """The array that an option names: one in the scan's own file, or the one in another file.

    None means that `name` is a text file or a plain folder.
    """
    path = Path(name).expanduser().absolute()
    arrays = None if path.exists() or scan is None else _reader(scan)
    if scan and arrays and (stored := arrays(scan).get(Path(name).as_posix().strip("/"))):
        return stored
    with reading(path):
        if (arrays := _reader(path)) is None:
            return None
        found = arrays(path)
    return found[next(iter(found)) if len(found) == 1 else named.choose(found, path, None)]


def images_at(name: str | PathLike[str], scan: Path | None) -> Any:
    """The flats or darks that an option names."""
    if stored := array_named(name, scan):
        return stored.data
    path = Path(name).expanduser().absolute()
    if not path.is_dir():
        raise InputError(
            f"{path.name} holds no images. Give a TIFF, NPY or HDF5 file, or a folder."
        )
    return tiff_folder.images_in(path)
