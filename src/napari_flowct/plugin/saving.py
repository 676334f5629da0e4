"""Saving one part of what was made, for the Save stage and for napari's writers."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.io.formats.acquisition_file import save_acquisition
from napari_flowct.io.results.export import (
    save_bodies,
    save_shifts,
    save_tiff,
    save_tracks,
    save_vectors,
)
from napari_flowct.io.results.result import Result
from napari_flowct.io.results.store import save
from napari_flowct.pipeline.exports.picture import save_picture
from napari_flowct.plugin.catalog import SAVED
from napari_flowct.plugin.state import MEASURES


def named(path: str, what: str) -> Path:
    """The path with the ending of `what`, in place of that of anything else that can be saved."""
    given = Path(path).expanduser().absolute()
    ending = next((e for e in [*SAVED.values(), ".zarr", ".tiff"] if path.endswith(e)), "")
    return given.parent / (given.name.removesuffix(ending) + SAVED[what])


def whole_acquisition(values: Mapping[str, Any]) -> Any:
    """The aligned one, unless there is none or it is only that of a preview."""
    is_aligned = "aligned" in values and "preview" not in values
    return values.get("aligned" if is_aligned else "acquisition")


def save_part(
    what: str, path: Path, values: Mapping[str, Any], result: Result | None, *, overwrite: bool
) -> None:
    """`what` is a key of `SAVED` or a measured quantity, and `values` are those of the record."""
    whole = {
        "result": save,
        "picture": save_picture,
        "vectors": save_vectors,
        "bodies": save_bodies,
    }
    part = values.get(MEASURES.get(what, what))
    if what == "acquisition":
        save_acquisition(path, whole_acquisition(values), overwrite=overwrite)
    elif what == "shifts":
        save_shifts(path, values.get("aligned", result), overwrite=overwrite)
    elif result is None or (what not in whole and part is None):
        raise InputError(f"{what!r} has not been made yet. Run its stage, then save.")
    elif what in whole:
        whole[what](path, result, overwrite=overwrite)
    elif what == "tracks":
        save_tracks(path, part, result, overwrite=overwrite)
    else:
        step = result.chosen.get("measure", {}).get(what, {}).get("step", 1)
        save_tiff(path, part, _coarser(result, step), overwrite=overwrite)


def _coarser(result: Result, step: float) -> Result:
    """The result with the scale of images that have a value every `step` pixels."""
    geometry = replace(result.geometry, pixel_size=result.geometry.pixel_size * step)
    return replace(result, geometry=geometry)
