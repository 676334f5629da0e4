"""From a path to an acquisition."""

from os import PathLike
from typing import Any

from napari_flowct.compute.acquisition import Acquisition
from napari_flowct.compute.geometry import Geometry
from napari_flowct.io.options import ReadOptions
from napari_flowct.io.raw import RawScan


def read(
    path: str | PathLike[str], *, geometry: Geometry | None = None, **options: Any
) -> Acquisition:
    """Open and prepare a scan. The keywords are the fields of `ReadOptions`."""
    chosen = ReadOptions(**options)
    return prepare(open_scan(path, chosen.dataset), chosen)


def open_scan(path: str | PathLike[str], dataset: str | None = None) -> RawScan:
    """Open a file or folder as it is, without loading its views."""
    raise NotImplementedError


def prepare(raw: RawScan, options: ReadOptions) -> Acquisition:
    """Turn a raw scan into line integrals with angles and a geometry."""
    raise NotImplementedError


def is_scan(path: str | PathLike[str]) -> bool:
    """Whether `open_scan` is worth trying, judged by names alone."""
    raise NotImplementedError
