"""From a path or an array to an acquisition: `open_scan`, then `prepare`."""

from dataclasses import asdict, fields
from difflib import get_close_matches
from os import PathLike
from typing import Any

from napari_flowct.compute.acquisition import Acquisition
from napari_flowct.compute.errors import InputError
from napari_flowct.compute.geometry import Geometry
from napari_flowct.io.formats import SUFFIXES, is_scan, open_scan
from napari_flowct.io.options import ReadOptions, beam_name
from napari_flowct.io.preparing import prepare
from napari_flowct.io.raw import as_raw_scan

__all__ = ["SUFFIXES", "is_scan", "open_scan", "prepare", "read"]


def read(source: Any, *, geometry: Geometry | None = None, **options: Any) -> Acquisition:
    """Read a scan as line integrals that are ready to reconstruct.

    Flats and darks are applied, the logarithm is taken, bad pixels are mended, and the rotation
    axis is found if the file does not give it. Large scans stay on disk until they are used. The
    result's `notes` say what was read and what was guessed.

    Parameters
    ----------
    source
        An NXtomo, Data Exchange, CIL, HDF5, Zarr, TIFF, NumPy or MATLAB file, a folder of TIFF
        files, an array, or an `Acquisition` to crop, bin or clean.
    geometry
        Stands for the options `beam`, `source_to_axis`, ... `unit` at once.
    **options
        What the file lacks or gets wrong, such as `angles`, `flat`, `dark`, `axes` or `center`,
        and what to keep: `scans`, `rows`, `columns`, `binning`. docs/reading.md lists them all.
    """
    names = [field.name for field in fields(ReadOptions)]
    for name in set(options) - set(names):
        close = get_close_matches(name, names) or names
        raise InputError(f"read has no option {name}. Try: {', '.join(close)}.")
    if geometry is not None:
        options = {"beam": beam_name(geometry), **asdict(geometry), **options}
    chosen = ReadOptions(**options)
    if isinstance(source, str | PathLike):
        return prepare(open_scan(source, chosen.dataset), chosen)
    return prepare(as_raw_scan(source), chosen)
