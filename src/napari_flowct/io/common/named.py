"""Finding a scan among named arrays, in a file that follows no tomography format."""

import re
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

import numpy as np

from napari_flowct.compute.measurement.geometry import ParallelBeam
from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.compute.runtime.progress import notify
from napari_flowct.io.common import units
from napari_flowct.io.common.axes import axes_named
from napari_flowct.io.common.raw import RawScan, Stored

# What labs call things, in the names of arrays, files and folders.
FLAT = r"flats?|flat_?fields?|ff|whites?|brights?|refs?|open(_?beams?)?|ob|i[0o]"
DARK = r"darks?|dark_?fields?|df|dc|di"
_VIEWS = r"data|sinos?|sinograms?|projs?|projections?|views|tomo"
_ANGLES = r"(angles?|thetas?|rotation_angles?)(_?(deg|rad)\w*)?"
_TIMES = r"times?|time_?stamps?"


def among(arrays: Mapping[str, Stored], path: Path, dataset: str | None) -> RawScan:
    """The array called `dataset`, or the only one that may be views, with what lies beside it."""
    name = choose(arrays, path, dataset)
    views, notes = arrays[name], [f"The views are the array {name}."] if name else []

    def beside(pattern: str, role: str) -> Stored | None:
        for other, stored in arrays.items():
            is_sibling = PurePosixPath(other).parent == PurePosixPath(name).parent
            if is_sibling and other != name and _is_called(other, pattern):
                notes.append(f"The file has {role} in {other}.")
                return Stored(stored.data, {"units": stored.unit or other})  # as in "theta_rad"
        return None

    angles = timestamps = None
    unsure: tuple[str, ...] = ()
    if listed := beside(_ANGLES, "angles"):
        angles, unsure = units.angles(np.asarray(listed.data), listed.unit, path.name)
    if listed := beside(_TIMES, "times"):
        seconds = units.seconds(np.asarray(listed.data), listed.unit)
        timestamps = usable_times(seconds, len(views.data if angles is None else angles))
    flats, darks = beside(f"(data_)?({FLAT})", "flats"), beside(f"(data_)?({DARK})", "darks")
    axes = axes_named(views.attrs.get("axes", views.attrs.get("DIMENSION_LABELS")))
    return RawScan(
        views.data,
        axes=axes if axes and len(axes) == views.data.ndim else None,
        time_axis=views.attrs.get("time_axis"),
        angles=angles,
        timestamps=timestamps,
        geometry=geometry_of(views),
        flats=flats and flats.data,
        darks=darks and darks.data,
        unsure=unsure,
        notes=tuple(notes),
    )


def geometry_of(views: Stored) -> ParallelBeam:
    return parallel_beam(views.attrs.get("pixel_size_mm"))


def parallel_beam(pixel_size_mm: float | None) -> ParallelBeam:
    return ParallelBeam(pixel_size=pixel_size_mm, unit="mm") if pixel_size_mm else ParallelBeam()


def choose(arrays: Mapping[str, Stored], path: Path, dataset: str | None) -> str:
    images = [name for name, item in arrays.items() if sum(n > 1 for n in item.data.shape) > 1]
    if dataset is not None:
        if dataset.strip("/") in arrays:
            return dataset.strip("/")
        problem = f"has no array {dataset}"
    else:
        likely = [name for name in images if not _is_called(name, f"(data_)?({FLAT}|{DARK})")]
        for names in likely, [name for name in likely if _is_called(name, _VIEWS)]:
            if len(names) == 1:
                return names[0]
        problem = "holds several arrays"
    if not images:
        raise InputError(f"{path.name} holds no array that could be views. Choose another file.")
    listed = ", ".join(f"{name} {arrays[name].data.shape}" for name in images[:12])
    raise InputError(f"{path.name} {problem}. Name the views with dataset, from: {listed}.")


def _is_called(name: str, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, PurePosixPath(name).name, re.I))


def usable_times(seconds: np.ndarray, n_views: int) -> np.ndarray | None:
    """Times that a file offers unasked. Bad ones must not keep its views from being read."""
    if len(seconds) == n_views and (np.diff(seconds) >= 0).all() and seconds[-1] > seconds[0]:
        return seconds
    notify("The times in the file are not one rising value per view, and are ignored.")
    return None
