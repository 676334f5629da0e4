"""NeXus files written by CIL, the Core Imaging Library."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_flowct.compute.measurement.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam
from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.compute.runtime.lazy import Box, LazyArray, from_fetch
from napari_flowct.compute.runtime.progress import notify
from napari_flowct.io.common import hdf5, units
from napari_flowct.io.common.axes import axes_named
from napari_flowct.io.common.options import beam_name
from napari_flowct.io.common.raw import RawScan

DATA = "entry1/tomo_entry/data/data"
# Tilts, in degrees, that pass without a word and that are still reconstructed.
_SLIGHT_TILT, _LARGEST_TILT = 0.05, 5.0


def _open(path: Path, file: h5py.File, dataset: str | None) -> RawScan | None:
    if "data_type" not in getattr(file.get(DATA), "attrs", ()) or dataset not in (None, DATA):
        return None
    views, entry = hdf5.stored(path, file, DATA), file["entry1/tomo_entry"]
    attrs, data = views.attrs, views.data
    if attrs["data_type"] != "AcquisitionData":
        raise InputError(f"{path.name} is a reconstruction made by CIL. Open the scan's own file.")
    axes = axes_named([attrs.get(f"dim{k}") for k in range(data.ndim)])
    if axes is None:
        raise InputError(f"{path.name} has no axis of angles or of columns. Open a whole scan.")
    if "scale" in attrs:  # stored as integers to save space
        fetch = partial(_restored, data, attrs["scale"], attrs.get("offset", 0.0))
        data = from_fetch(fetch, data.shape, np.float32)
    listed = entry.get("config/angles") or entry["data/rotation_angle"]
    about = hdf5.attributes(listed)
    angles = listed[()].astype(float) + about.get("initial_angle", 0)
    angles = units.angles(angles, about.get("angle_unit", "degree"), path.name).radians
    sizes = dict(zip(axes, data.shape, strict=True))
    geometry, sign, start = _geometry(_vectors(entry, attrs), attrs, sizes, path.name)
    notes = [f"CIL NeXus, with angles and a {beam_name(geometry)} beam."]
    if "scan" in axes:
        notes.append(f"Its {sizes['scan']} channels are taken to be successive scans.")
    return RawScan(
        data,
        axes=axes,
        angles=np.tile(sign * (angles + start), sizes.get("scan", 1)),
        geometry=geometry,
        notes=tuple(notes),
    )


def _restored(data: LazyArray, scale: float, offset: float, box: Box) -> np.ndarray:
    return (np.asarray(data[box], np.float32) - offset) / scale


def _vectors(entry: h5py.Group, attrs: Any) -> dict[str, np.ndarray]:
    """The positions and directions of the set-up as (x, y, z), with CIL's defaults."""
    found: dict[str, Any] = {
        "rotation_axis/position": (0, 0, 0),
        "rotation_axis/direction": (0, 0, 1),
        "ray/direction": (0, 1, 0),
        "detector/position": (0, attrs.get("dist_center_detector", 0), 0),
        "detector/direction_x": (1, 0, 0),
        "detector/direction_y": (0, 0, 1),
    }
    if "dist_source_center" in attrs:  # older files have two distances and no config
        found["source/position"] = (0, -attrs["dist_source_center"], 0)
    for name, node in hdf5.walk(entry.get("config", {})):
        if isinstance(node, h5py.Dataset) and node.shape in ((2,), (3,)) and "/" in name:
            found[name.replace("_row", "_x").replace("_col", "_y")] = (*node[()], 0)[:3]
    return {name: np.array(vector, float) for name, vector in found.items()}


def _geometry(
    vectors: dict[str, np.ndarray], attrs: Any, sizes: dict[str, int], name: str
) -> tuple[Geometry, float, float]:
    """Our geometry, and the sign and offset that turn CIL's angles into ours."""
    axis, detector = vectors["rotation_axis/position"], vectors["detector/position"]
    source = vectors.get("source/position")
    origin = attrs.get("panel_origin", "bottom-left")
    ray = _unit(vectors["ray/direction"] if source is None else axis - source)
    across = _unit(vectors["detector/direction_x"]) * (-1 if "right" in origin else 1)
    up = _unit(vectors["detector/direction_y"]) * (-1 if "top" in origin else 1)
    pole = _unit(vectors["rotation_axis/direction"])
    normal = np.cross(across, up)
    _require_upright(max(abs(pole @ across), abs(pole @ normal), np.hypot(*pole[:2])), name)
    pixel = float(attrs["pixel_size_h"])
    if "row" in sizes and not np.isclose(attrs.get("pixel_size_v", pixel), pixel, rtol=1e-3):
        notify(f"The pixels of {name} are not square. Their height is taken to be their width.")

    def place(point: np.ndarray, direction: np.ndarray, length: int) -> float | None:
        """Where the ray that reaches `point` meets the detector; None for its middle."""
        offset = (point - detector) @ direction / pixel
        return None if abs(offset) < 1e-3 else (length - 1) / 2 + offset

    # CIL's images have y along their rows, and ours against them.
    start = np.arctan2(-across[1], across[0])
    turn = np.sign(pole[2])
    depth = (detector - axis) @ normal / (ray @ normal)
    center = place(axis + depth * ray, across, sizes["column"])
    if source is None:
        return ParallelBeam(center, pixel_size=pixel), turn, turn * start
    # With the source on the other side of the columns' direction, the fan is our mirror image.
    mirror = np.sign(across[1] * ray[0] - across[0] * ray[1])
    flat = np.hypot(*ray[:2])
    distances = float(np.hypot(*(axis - source)[:2])), max(0.0, float(depth * flat))
    if "row" not in sizes:
        return FanBeam(*distances, center, pixel_size=pixel), mirror * turn, turn * start
    level = place(source, up, sizes["row"])
    cone = ConeBeam(*distances, center, pixel_size=pixel, center_row=level)
    return cone, mirror * turn, turn * start


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)


def _require_upright(sine: float, name: str) -> None:
    tilt = np.rad2deg(np.arcsin(min(sine, 1)))
    message = f"The rotation axis of {name} is tilted by {tilt:.2g} degrees"
    if tilt > _LARGEST_TILT:
        raise InputError(f"{message}. Only an axis along the detector's columns is supported.")
    if tilt > _SLIGHT_TILT:
        notify(f"{message}, which is ignored. Rows far from the middle may be blurred.")


FORMAT = hdf5.layout(_open)
