"""napari's readers: scans in every format that `read` takes, and saved results."""

from collections.abc import Callable
from pathlib import Path

import napari
import numpy as np

from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.io.common.raw import RawScan
from napari_flowct.io.opening import Paths, in_path_order, is_scan, listed, open_scan
from napari_flowct.io.results.folder import is_result
from napari_flowct.plugin.layers import TAG, LayerData, result_layers, scan_layer
from napari_flowct.plugin.record import Record, call
from napari_flowct.plugin.state import with_saved_parts


def get_reader(path: Paths) -> Callable[[Paths], list[LayerData]] | None:
    return _read if all(is_result(p) or is_scan(p) for p in listed(path)) else None


def _read(path: Paths) -> list[LayerData]:
    attend_viewer()
    return open_layers(path)


def attend_viewer() -> None:
    """Have a session ready for the layers that napari is about to add, if there is a window."""
    if (viewer := napari.current_viewer()) is not None:
        from napari_flowct.plugin.session import Session  # reading alone needs no Qt

        Session.of(viewer)


def open_layers(source: Paths) -> list[LayerData]:
    """The layers of saved results, or the views of a scan, which need not have angles.

    Several files are one series. A selection has no order, so their numbers give it.
    """
    paths = in_path_order(listed(source))
    if any(map(is_result, paths)):
        if not all(map(is_result, paths)):
            raise InputError("A saved result cannot be part of a series. Open it by itself.")
        return [layer for path in paths for layer in _saved_layers(path)]
    name = paths[0].name if len(paths) == 1 else f"{paths[0].name} to {paths[-1].name}"
    texts = list(map(str, paths))
    return [scan_layer(_open(paths), name, texts if texts[1:] else texts[0], Record())]


def _saved_layers(path: Path) -> list[LayerData]:
    record = with_saved_parts(Record().define("saved", call("fct.load", str(path))))
    layers = result_layers(record.values["saved"])
    for _, options, _ in layers:
        tag = options["metadata"][TAG]
        tag.record, tag.facts = record, {"name": path.name}
    return layers


def _open(paths: list[Path]) -> RawScan:
    """A file of several arrays opens blank, so that the user can name one under Acquisition."""
    try:
        return open_scan(paths)
    except InputError as error:
        if "dataset" not in str(error) or len(paths) > 1:
            raise
        return RawScan(np.zeros((1, 1, 1), np.uint8))
