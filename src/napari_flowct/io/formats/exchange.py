"""Data Exchange files."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_flowct.compute.runtime.lazy import lazy
from napari_flowct.compute.runtime.progress import notify
from napari_flowct.io.common import hdf5, units
from napari_flowct.io.common.axes import axes_named, in_order
from napari_flowct.io.common.named import parallel_beam
from napari_flowct.io.common.raw import RawScan

_ROTATION = "process/acquisition/rotation"


def _open(path: Path, file: h5py.File, dataset: str | None) -> RawScan | None:
    group = (dataset or "exchange").removesuffix("/data")
    if not (group.startswith("exchange") and hdf5.find(file, f"{group}/data")):
        return None
    views = hdf5.stored(path, file, f"{group}/data")
    axes = axes_named(views.attrs.get("axes"))
    if axes is None or len(axes) != views.data.ndim:
        axes = {2: ("view", "column"), 3: ("view", "row", "column")}.get(views.data.ndim)
    flats, darks = (_images(path, file, f"{group}/data_{kind}") for kind in ("white", "dark"))
    if darks is None:
        darks = hdf5.number(file, "process/acquisition/dark_fields/dark_field_value")[0]
    n_views = views.data.shape[axes.index("view")] if axes else 0
    angles, source = _angles(path, file, group, n_views)
    positions = None
    mode = file.get("process/acquisition/flat_fields/flat_field_mode")
    if flats is not None and mode is not None and hdf5.plain(mode[()]) == "Both":
        positions = n_views * (np.arange(len(flats)) >= len(flats) / 2)
    value, unit = hdf5.number(
        file,
        "measurement/instrument/detection_system/objective/resolution",
        "measurement/instrument/detector/actual_pixel_size_x",
    )
    return RawScan(
        views.data,
        axes=axes,
        angles=angles.radians,
        unsure=angles.unsure,
        geometry=parallel_beam(units.millimeters(value, unit)),
        flats=flats,
        darks=darks,
        flat_positions=positions,
        notes=(f"Data Exchange, with angles {source}.",),
    )


def _images(path: Path, file: h5py.File, name: str) -> Any:
    """Flats or darks, unless they are missing or a placeholder."""
    if hdf5.find(file, name) is None or not file[name].size:
        return None
    if not (file[name].is_virtual or file[name].id.get_storage_size()):
        return None
    images = hdf5.stored(path, file, name)
    axes = axes_named(images.attrs.get("axes"))
    data = images.data
    if axes and len(axes) == data.ndim == 3:
        data = in_order(lazy(data), axes)
    return data if np.asarray(data[[0, -1]] if data.ndim else data).any() else None


def _angles(path: Path, file: h5py.File, group: str, n_views: int) -> tuple[units.Angles, str]:
    if name := hdf5.find(file, f"{group}/theta"):
        theta = hdf5.stored(path, file, name)
        return units.angles(np.asarray(theta.data), theta.unit, path.name), f"from {name}"
    start, _ = hdf5.number(file, f"{_ROTATION}/rotation_start", f"{_ROTATION}/start")
    step, _ = hdf5.number(file, f"{_ROTATION}/rotation_step", f"{_ROTATION}/step")
    if step:
        return units.Angles(
            np.deg2rad((start or 0) + step * np.arange(n_views))
        ), f"from /{_ROTATION}"
    notify(
        f"{path.name} has no angles, so its views are taken to span 0 to 180 degrees, as Data "
        "Exchange prescribes. Give angles if they do not."
    )
    return units.Angles(np.linspace(0, np.pi, n_views)), "assumed from 0 to 180 degrees"


FORMAT = hdf5.layout(_open)
