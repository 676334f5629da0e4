"""The saved result: one versioned OME-Zarr folder. docs/saving.md describes the format."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

from napari_flowct import __version__
from napari_flowct.compute.estimation.assessment import Assessment
from napari_flowct.compute.measurement.acquisition import Acquisition, image_times
from napari_flowct.compute.measurement.geometry import Geometry, image_pixel_size
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.motion.partition import Partition
from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.compute.runtime.progress import report
from napari_flowct.compute.runtime.threads import pieces
from napari_flowct.io.common import units
from napari_flowct.io.common.atomic import writing
from napari_flowct.io.common.limits import require_version
from napari_flowct.io.common.options import BEAMS, beam_name

FORMAT_VERSION = 2
# The first of these that a result has is what other readers show.
IMAGE_PARTS = ("corrected", "frames")

# What Zarr and its codecs raise on missing or broken files.
DAMAGE = (OSError, ValueError, LookupError, TypeError, RuntimeError)

_FLOW_FIELDS = ("times", "shape", "spacing", "origin", "report")
_STORED_AS_IS = ("software", "n_scans", "times", "seconds_per_scan", "settings", "chosen")
# By their length in millimeters.
_OME_UNITS = {
    1e3: "meter",
    10: "centimeter",
    1: "millimeter",
    1e-3: "micrometer",
    1e-6: "nanometer",
}
# Images are copied this many pixels at a time, so that lazy ones need not fit in memory.
_COPIED_PIXELS = 2**19


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """What the stages made of one acquisition. A part that was not made is None.

    Attributes
    ----------
    geometry, shifts, n_scans, seconds_per_scan, notes
        As in the acquisition, after alignment.
    times
        The time of each image, in scans.
    frames, corrected
        `(time, [z,] y, x)`. They are lazy (Dask) arrays in a result that is on disk.
    flow, assessment
        As from `estimate_flow` and `assess`.
    settings
        The options as given, laid out like a settings file.
    chosen
        For each stage, the options that were chosen from the data.
    software
        The version of this package that made the result.
    """

    geometry: Geometry
    n_scans: int
    times: np.ndarray
    frames: Any = None
    flow: Flow | None = None
    corrected: Any = None
    assessment: Assessment | None = None
    shifts: np.ndarray | None = None
    seconds_per_scan: float | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    chosen: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    software: str = __version__

    def __post_init__(self) -> None:
        object.__setattr__(self, "times", np.asarray(self.times, float))
        for name, images in self.images.items():
            if np.ndim(images) not in (3, 4) or np.shape(images)[0] != len(self.times):
                raise InputError(
                    f"{name} has shape {np.shape(images)}. Give (time, [z,] y, x), with an image "
                    f"for each of the {len(self.times)} times."
                )

    def __repr__(self) -> str:
        parts = [p for p in ("frames", "flow", "corrected") if getattr(self, p) is not None]
        return f"<Result at {len(self.times)} times: {', '.join(parts) or 'empty'}>"

    @classmethod
    def of(cls, acquisition: Acquisition, *, times: Any = None, **parts: Any) -> "Result":
        """Gather parts made from an acquisition, as in `Result.of(acquisition, flow=flow)`."""
        return cls(
            geometry=acquisition.geometry,
            shifts=acquisition.shifts,
            n_scans=acquisition.n_scans,
            times=image_times(acquisition, times),
            seconds_per_scan=acquisition.seconds_per_scan,
            notes=acquisition.notes,
            **parts,
        )

    @property
    def images(self) -> dict[str, Any]:
        """The image series that are present, by name."""
        return {n: getattr(self, n) for n in IMAGE_PARTS if getattr(self, n) is not None}

    @property
    def image_shape(self) -> tuple[int, ...]:
        """`([z,] y, x)`, or () if the result has neither images nor a flow."""
        shapes = (images.shape[1:] for images in self.images.values())
        return next(shapes, self.flow.shape if self.flow else ())

    @property
    def pixel_size(self) -> float:
        """The side of an image pixel, in `geometry.unit`."""
        return image_pixel_size(self.geometry)

    @property
    def time_step(self) -> float | None:
        """The scans from one image to the next, or None if that varies."""
        steps = np.diff(self.times) if len(self.times) > 1 else np.ones(1)
        return float(steps[0]) if steps[0] > 0 and np.allclose(steps, steps[0]) else None


def save(path: str | Path, result: Result, *, overwrite: bool = False) -> None:
    """Write a result as an OME-Zarr folder, by convention named `*.ome.zarr`.

    `overwrite` replaces an earlier result, and nothing else.
    """
    if not isinstance(result, Result):
        raise InputError(
            f"save takes a Result, not a {type(result).__name__}. "
            "Make one with Result.of(acquisition, flow=..., corrected=...)."
        )
    with writing(path, overwrite=overwrite, replaceable=is_replaceable) as draft:
        group = zarr.open_group(draft, mode="w")
        for name, images in result.images.items():
            array = require_images(group, name, images.shape)
            for block in blocks_of(images.shape):
                report(f"Saving {name}", block[0].start / len(images))
                array[block] = np.asarray(images[block], np.float32)
        if result.flow is not None:
            write_flow(group, "flow", result.flow)
        describe(group, result)


def blocks_of(shape: tuple[int, ...]) -> list[tuple[slice, slice]]:
    """Cut `(time, [z,] y, x)` in order into runs of whole planes that are small enough to load."""
    planes = _COPIED_PIXELS // (shape[-2] * shape[-1])
    slabs = pieces(shape[1], planes) if len(shape) == 4 else [slice(None)]
    return [(slice(t, t + 1), slab) for t in range(shape[0]) for slab in slabs]


def require_images(group: zarr.Group, name: str, shape: tuple[int, ...]) -> zarr.Array:
    """Open or make the array of an image series. What was never written reads as NaN."""
    return group.require_group(name).require_array(
        "0",
        shape=shape,
        chunks=(1,) * (len(shape) - 2) + shape[-2:],
        dtype="float32",
        fill_value=np.nan,
        dimension_names=_axis_names(len(shape)),
        config={"write_empty_chunks": True},
    )


def write_flow(group: zarr.Group, name: str, flow: Flow) -> None:
    """Store a flow. Its attributes come last, so a flow that has them is whole."""
    home = group.create_group(name, overwrite=True)
    maps = [part for part in ("static", "confidence", "errors") if getattr(flow, part) is not None]
    for part in "coefficients", *maps:
        home.create_array(part, data=getattr(flow, part), config={"write_empty_chunks": True})
    attributes = {name: getattr(flow, name) for name in _FLOW_FIELDS} | {"maps": maps}
    if partition := flow.partition:
        home.create_array("labels", data=partition.labels, config={"write_empty_chunks": True})
        for label, body in enumerate(partition.flows, 1):
            write_flow(home, f"body-{label}", body)
        place = {name: getattr(partition, name) for name in ("time", "origin", "step")}
        attributes["bodies"] = place | {"count": len(partition.flows)}
    home.attrs.update(_plain(attributes))


def read_flow(group: zarr.Group, name: str) -> Flow:
    """Raises one of `DAMAGE` if the flow is not there, or not whole."""
    home: Any = group[name]
    fields: Any = {part: _whole(home[part])[...] for part in ("coefficients", *home.attrs["maps"])}
    if bodies := home.attrs.get("bodies"):
        flows = tuple(read_flow(home, f"body-{k + 1}") for k in range(bodies["count"]))
        place = bodies["time"], tuple(bodies["origin"]), bodies["step"]
        fields["partition"] = Partition(flows, np.asarray(_whole(home["labels"])[...]), *place)
    return Flow(**fields, **{name: home.attrs[name] for name in _FLOW_FIELDS})


def describe(group: zarr.Group, result: Result) -> None:
    """Write the attributes that turn a folder of arrays into a result."""
    for name in result.images:
        group[name].attrs["ome"] = _ome(result, {name: "0"})
    if result.shifts is not None:
        group.create_array(
            "shifts", data=result.shifts, overwrite=True, config={"write_empty_chunks": True}
        )
    assessment = result.assessment
    attributes: dict[str, Any] = {
        "flowct": {
            "format": FORMAT_VERSION,
            "parts": [
                *result.images,
                *(n for n in ("flow", "shifts") if getattr(result, n) is not None),
            ],
            "geometry": {"beam": beam_name(result.geometry), **asdict(result.geometry)},
            "misfit": assessment
            and {n: getattr(assessment, n) for n in ("with_flow", "without_flow", "noise", "own")},
            "notes": result.notes,
            **{name: getattr(result, name) for name in _STORED_AS_IS},
        }
    }
    if result.images:
        attributes["ome"] = _ome(result, {name: f"{name}/0" for name in result.images})
    group.attrs.update(_plain(attributes))


def _axis_names(ndim: int) -> list[str]:
    return ["t", *"zyx"[1 - ndim :]]


def _ome(result: Result, paths: dict[str, str]) -> dict[str, Any]:
    """OME-Zarr 0.5 metadata. Its scale cannot express uneven times, which are then just counted."""
    step, seconds = result.time_step, result.seconds_per_scan
    duration, start = (step, result.times[0]) if step else (1.0, 0.0)
    time = {"name": "t", "type": "time"}
    if step and seconds:
        duration, start, time = duration * seconds, start * seconds, time | {"unit": "second"}
    unit = _OME_UNITS.get(units.millimeters(1, result.geometry.unit) or 0)
    space = {"type": "space"} | ({"unit": unit} if unit else {})
    multiscales = []
    for name, path in paths.items():
        names = _axis_names(result.images[name].ndim)[1:]
        transformations = [
            {"type": "scale", "scale": [duration] + [result.pixel_size] * len(names)},
            {"type": "translation", "translation": [start] + [0.0] * len(names)},
        ]
        multiscales.append(
            {
                "name": name,
                "axes": [time, *({"name": axis} | space for axis in names)],
                "datasets": [{"path": path, "coordinateTransformations": transformations}],
            }
        )
    return _plain({"version": "0.5", "multiscales": multiscales})


def _plain(value: Any) -> Any:
    """The value in JSON's own types, which have no NaN or infinity."""
    text = json.dumps(value, default=lambda v: dict(v) if isinstance(v, Mapping) else v.tolist())
    return json.loads(text, parse_constant=lambda _: None)


def _description(path: Path) -> Any:
    try:
        return json.loads((path / "zarr.json").read_bytes())["attributes"]["flowct"]
    except (OSError, ValueError, KeyError, TypeError):
        return None


def is_result(path: str | Path) -> bool:
    """Whether the path is a finished result, of any format version."""
    return _description(Path(path)) is not None


def is_replaceable(path: Path) -> bool:
    """Whether the path is a result into which nobody has put anything else."""
    ours = {"zarr.json", "flow", "shifts", *IMAGE_PARTS, ".DS_Store", "Thumbs.db"}
    return is_result(path) and {entry.name for entry in path.iterdir()} <= ours


def load(path: str | Path) -> Result:
    """Open a saved result. Its images stay on disk until they are used."""
    path = Path(path).expanduser().absolute()
    if not path.exists():
        raise InputError(f"{path} does not exist. Give the folder of a saved result.")
    if not is_result(path):
        raise InputError(
            f"{path} is not a finished result. Give the .ome.zarr folder that a run wrote. If the "
            "run was interrupted, start it again and it resumes."
        )
    try:
        return _load(path, _description(path))
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"{path} is damaged ({error}). Copy it or run it again.") from error


def _load(path: Path, about: dict[str, Any]) -> Result:
    require_version(path.name, about["format"], FORMAT_VERSION)
    group: Any = zarr.open_group(path, mode="r")
    parts: Any = {name: _read_part(group, name) for name in about["parts"]}
    geometry, misfit = dict(about["geometry"]), about["misfit"]
    return Result(
        geometry=BEAMS[geometry.pop("beam")](**geometry),
        assessment=misfit
        and Assessment(
            np.array(misfit["with_flow"], float),
            np.array(misfit["without_flow"], float),
            misfit["noise"],
            np.array(misfit["own"], float) if misfit.get("own") else None,
        ),
        notes=tuple(about["notes"]),
        **{name: about[name] for name in _STORED_AS_IS},
        **parts,
    )


def _read_part(group: Any, name: str) -> Any:
    if name == "flow":
        return read_flow(group, name)
    return _whole(group[name])[...] if name == "shifts" else da.from_zarr(_whole(group[name]["0"]))


def _whole(array: zarr.Array) -> zarr.Array:
    """Zarr fills in missing chunks silently, as after a copy that was cut short."""
    if missing := array.nchunks - array.nchunks_initialized:
        raise ValueError(f"{missing} of the {array.nchunks} files of {array.path} are missing")
    return array
