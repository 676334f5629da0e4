"""Which format reads a path."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.io.common import named
from napari_flowct.io.common.limits import reading
from napari_flowct.io.common.raw import RawScan, Stored, noting
from napari_flowct.io.common.stacks import Arrays
from napari_flowct.io.formats import FORMATS, image_folder

SUFFIXES = tuple(dict.fromkeys(ending for each in FORMATS for ending in each.endings))


def is_scan(path: str | PathLike[str]) -> bool:
    """Whether `open_scan` is worth trying, judged by names and by a scanner's settings."""
    path = Path(path)
    try:
        return any((path.is_dir() or f.has_ending(path)) and f.claims(path) for f in FORMATS)
    except OSError:
        return False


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
    path.stat()
    for each in FORMATS:
        if each.claims(path) and (raw := each.open(path, dataset)):
            return raw
    if path.is_dir():
        return image_folder.open_folder(path)
    raise InputError(
        f"{path.name} is not a kind of file that can be read. "
        f"Give a folder of TIFF files, or one of: {', '.join(SUFFIXES)}."
    )


def _reader(path: Path) -> Arrays | None:
    path.stat()
    return next((each.arrays for each in FORMATS if each.arrays and each.claims(path)), None)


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
    return image_folder.images_in(path)
