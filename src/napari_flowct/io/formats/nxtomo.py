"""NeXus files that follow the NXtomo definition."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from napari_flowct.compute.measurement.geometry import ConeBeam, Geometry
from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.io.common import hdf5, units
from napari_flowct.io.common.named import parallel_beam, usable_times
from napari_flowct.io.common.raw import RawScan
from napari_flowct.io.common.series import as_series

_VIEW, _FLAT, _DARK, _ALIGNMENT = 0, 1, 2, -1
# The definition has no time per frame; these are where facilities put one.
_TIMES = [
    f"{group}/{name}"
    for group in ("instrument/detector", "data", "sample")
    for name in ("time_stamp", "timestamp", "timestamps", "frame_start_time", "start_time", "time")
]
# A source further away than this many detector widths is a synchrotron's: its rays are parallel.
_FAR_SOURCE = 200


def entries(file: h5py.File) -> list[str]:
    """The names of the NXtomo entries, which may be nested."""
    return [
        name
        for name, node in hdf5.walk(file, depth=3)
        if isinstance(node, h5py.Group) and _is_entry(node)
    ]


def _is_entry(group: h5py.Group) -> bool:
    definition = group.get("definition")
    if isinstance(definition, h5py.Dataset):
        return str(hdf5.plain(definition[()])).strip().lower() == "nxtomo"
    return group.get("instrument/detector/image_key") is not None


def open_nxtomo(path: Path, file: h5py.File, entry: str) -> RawScan:
    def find(*names: str) -> str | None:
        return hdf5.find(file, *(f"{entry}/{name}" for name in names))

    if (name := find("instrument/detector/data", "data/data")) is None or file[name].ndim != 3:
        raise InputError(f"{path.name} has no stack of frames in {entry}. Name one with dataset.")
    frames = hdf5.array(path, file, name)

    def per_frame(name: str, *lengths: int) -> np.ndarray:
        values = np.asarray(hdf5.array(path, file, name)).ravel()
        if len(values) not in (len(frames), *lengths):
            raise InputError(
                f"{path.name} has {len(frames)} frames and {len(values)} values in {name}. "
                "If the scan was cut short, name the frames with dataset and give the angles."
            )
        return values

    keys = np.full(len(frames), _VIEW)
    if name := find("instrument/detector/image_key", "data/image_key"):
        keys = per_frame(name).astype(int)
    if name := find("instrument/detector/image_key_control"):
        keys[per_frame(name) == _ALIGNMENT] = _ALIGNMENT
    views, flats, darks = (np.flatnonzero(keys == key) for key in (_VIEW, _FLAT, _DARK))
    if not views.size:
        raise InputError(
            f"{entry} of {path.name} holds only flats and darks. Open the scan itself."
        )
    angles = timestamps = None
    unsure: tuple[str, ...] = ()
    if name := find("sample/rotation_angle", "data/rotation_angle"):
        values = per_frame(name, len(views))
        values = values[views] if len(values) == len(frames) else values
        angles, unsure = units.angles(values, hdf5.stored(path, file, name).unit, path.name)
    if (name := find(*_TIMES)) and getattr(file[name], "shape", None) == keys.shape:
        times = hdf5.stored(path, file, name)
        if times.data.dtype.kind in "iuf":
            timestamps = usable_times(units.seconds(per_frame(name)[views], times.unit), len(views))
    skipped = len(frames) - len(views) - len(flats) - len(darks)
    return RawScan(
        frames[views] if len(views) < len(frames) else frames,
        axes=("view", "row", "column"),
        angles=angles,
        timestamps=timestamps,
        geometry=_geometry(file[entry], frames.shape[2], angles),
        flats=frames[flats] if flats.size else None,
        darks=frames[darks] if darks.size else None,
        flat_positions=np.searchsorted(views, flats),
        unsure=unsure,
        notes=(
            f"NXtomo entry {entry}: {len(views)} views, {len(flats)} flats, {len(darks)} darks, "
            f"and {skipped} invalid or alignment frames that are skipped.",
        ),
    )


def _geometry(entry: h5py.Group, n_columns: int, angles: np.ndarray | None) -> Geometry:
    """The axis position is left out: some writers count it from the edge, some from the middle."""

    def length(name: str) -> float:
        value, unit = hdf5.number(entry, name)
        return units.millimeters(value and abs(value), unit) or 0.0

    pixel = length("instrument/detector/x_pixel_size")
    source, detector = length("instrument/source/distance"), length("instrument/detector/distance")
    # Whoever stops after half a turn means the rays to count as parallel.
    goes_around = angles is not None and np.ptp(angles) > 1.05 * np.pi
    if goes_around and source and detector and source + detector < _FAR_SOURCE * n_columns * pixel:
        return ConeBeam(source, detector, pixel_size=pixel, unit="mm")
    return parallel_beam(length("sample/x_pixel_size") or pixel)


def _open(path: Path, file: h5py.File, dataset: str | None) -> RawScan | None:
    chosen = [
        entry
        for entry in entries(file)
        if dataset in (None, entry, f"{entry}/data/data", f"{entry}/instrument/detector/data")
    ]
    parts = [replace(open_nxtomo(path, file, entry), name=entry) for entry in chosen]
    return as_series(parts) if parts else None


FORMAT = hdf5.layout(_open)
