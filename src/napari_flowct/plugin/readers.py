"""napari's readers: scans in every format that `read` takes, and saved results."""

from collections.abc import Callable, Sequence
from pathlib import Path

import napari
import numpy as np

from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.io.common.raw import RawScan
from napari_flowct.io.reading import is_scan, open_scan
from napari_flowct.io.results.result import is_result
from napari_flowct.plugin.layers import TAG, LayerData, result_layers, scan_layer
from napari_flowct.plugin.record import Record, call
from napari_flowct.plugin.state import with_saved_parts

Paths = str | Sequence[str]


def get_reader(path: Paths) -> Callable[[Paths], list[LayerData]] | None:
    return _read if all(is_result(p) or is_scan(p) for p in _listed(path)) else None


def _read(path: Paths) -> list[LayerData]:
    first, *others = _listed(path)
    if others:
        raise InputError("Files cannot be stacked into a scan. Open the folder that holds them.")
    attend_viewer()
    return open_layers(first)


def _listed(path: Paths) -> list[Path]:
    return [Path(p) for p in ([path] if isinstance(path, str | Path) else path)]


def attend_viewer() -> None:
    """Have a session ready for the layers that napari is about to add, if there is a window."""
    if (viewer := napari.current_viewer()) is not None:
        from napari_flowct.plugin.session import Session  # reading alone needs no Qt

        Session.of(viewer)


def open_layers(path: Path) -> list[LayerData]:
    """The layers of a saved result, or the views of a scan, which need not have angles."""
    path = path.expanduser().absolute()
    if not is_result(path):
        return [scan_layer(_open(path), path.name, str(path), Record())]
    record = with_saved_parts(Record().define("saved", call("fct.load", str(path))))
    layers = result_layers(record.values["saved"])
    for _, options, _ in layers:
        tag = options["metadata"][TAG]
        tag.record, tag.facts = record, {"name": path.name}
    return layers


def _open(path: Path) -> RawScan:
    """A file of several arrays opens blank, so that the user can name one under Acquisition."""
    try:
        return open_scan(path)
    except InputError as error:
        if "dataset" not in str(error):
            raise
        return RawScan(np.zeros((1, 1, 1), np.uint8))
