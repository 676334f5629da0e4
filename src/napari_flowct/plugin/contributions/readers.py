"""napari's readers: scans in every format that `read` takes, and saved results."""

from collections.abc import Callable
from functools import partial

from napari_flowct.io.opening import Paths, is_scan, listed
from napari_flowct.io.results.folder import is_result
from napari_flowct.plugin.contributions.errands import errand
from napari_flowct.plugin.model.opening import open_layers
from napari_flowct.plugin.model.tags import LayerData


def get_reader(path: Paths) -> Callable[[Paths], list[LayerData]] | None:
    return _read if all(is_result(p) or is_scan(p) for p in listed(path)) else None


def _read(path: Paths) -> list[LayerData]:
    return errand(partial(open_layers, path))
