"""napari's readers: scans in every format that `read` takes, saved results and settings."""

from collections.abc import Callable
from functools import partial
from typing import Any

import napari

from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.io.opening import Paths, is_scan
from napari_flowct.io.results.folder import is_result
from napari_flowct.plugin.contributions.errands import errand
from napari_flowct.plugin.model.opening import open_layers, split_settings


def get_reader(path: Paths) -> Callable[[Paths], list[Any]] | None:
    return _read if all(is_result(p) or is_scan(p) for p in split_settings(path)[1]) else None


def _read(path: Paths) -> list[Any]:
    if not split_settings(path)[0]:
        return errand(partial(open_layers, path))
    if (viewer := napari.current_viewer()) is None:
        raise InputError("settings-need-window")
    from napari_flowct.plugin.session import Session  # reading alone needs no Qt

    Session.of(viewer).arrivals.open(path)
    return [(None,)]  # which tells napari that there is no layer to add
