"""The words and the scale bar on the canvas, and pictures of it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from napari.components.overlays import TextOverlay
from napari.layers import Image

from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.plugin.model.captions import caption
from napari_flowct.plugin.model.study import Study, units_of
from napari_flowct.plugin.model.tags import TAG

if TYPE_CHECKING:
    from napari import Viewer

_POINTS = 9


class Legends:
    """They tell of the layers that are in view, whoever made them visible."""

    def __init__(self, viewer: "Viewer") -> None:
        self._viewer = viewer
        self.caption = TextOverlay(position="top_left", font_size=_POINTS)
        self.colors = TextOverlay(position="top_right", font_size=_POINTS)
        viewer.canvas.overlays["flowct caption"] = self.caption
        viewer.canvas.overlays["flowct colors"] = self.colors
        viewer.canvas.overlay_tiling.top_right = "vertical"  # the name above its color bar
        self._has_bar = False

    def show(self, study: Study | None, outdated: Mapping[str, str]) -> None:
        ours = list(study.layers.values()) if study else []
        layers = [x for x in reversed(self._viewer.layers) if x.visible and x in ours]
        tags = [layer.metadata[TAG] for layer in layers]
        # Beside a layer in other units ours must give up theirs, and a bar would then be wrong.
        has_units = all(units_of(layer) == layer.metadata[TAG].units for layer in layers)
        dims, name = self._viewer.dims, study.name if study else ""
        is_sliced = tuple(dims.displayed) == (dims.ndim - 2, dims.ndim - 1)
        text = caption(name, tags, dims.point, has_units=has_units, is_sliced=is_sliced)
        if why := next((outdated[tag.role] for tag in tags if tag.role in outdated), None):
            text += f"\nOUT OF DATE: {why}"
        maps = (_legend(x) for x in layers if isinstance(x, Image))
        for overlay, words in (self.caption, text.strip()), (self.colors, next(maps, "")):
            overlay.text, overlay.visible = words, bool(words)
        wants_bar = has_units and any(tag.result for tag in tags)
        if wants_bar != self._has_bar:
            self._viewer.canvas.overlays.scale_bar.visible = self._has_bar = wants_bar


def _legend(layer: Image) -> str:
    """With the ends of the color bar, of which napari may label only the middle."""
    name, (low, high) = layer.metadata[TAG].legend, layer.contrast_limits
    return name and f"{name}\n{low:.3g} to {high:.3g}"


class Camera:
    """A movie runs along the first slider."""

    def __init__(self, viewer: "Viewer") -> None:
        self._viewer = viewer

    def steps(self) -> int:
        return 0 if (axis := self._slider()) is None else self._viewer.dims.nsteps[axis]

    def picture(self, step: int | None = None) -> np.ndarray:
        dims, axis = self._viewer.dims, self._slider()
        if not any(layer.visible for layer in self._viewer.layers):
            raise InputError("The canvas is empty. Show something, then save it.")
        place = dims.current_step
        if step is not None and axis is not None:
            dims.set_current_step(axis, step)
        try:
            return self._viewer.screenshot(canvas_only=True, flash=False)[..., :3]
        finally:
            dims.current_step = place

    def _slider(self) -> int | None:
        dims = self._viewer.dims
        return next((axis for axis in sorted(dims.not_displayed) if dims.nsteps[axis] > 1), None)
