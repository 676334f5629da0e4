"""The viewer's camera, sliders and units, kept fit for the layers that are in view."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from napari.layers import Image, Layer
from qtpy.QtWidgets import QOpenGLWidget

from napari_flowct.io.results.result import IMAGE_PARTS
from napari_flowct.plugin.model.study import Study, units_of
from napari_flowct.plugin.model.tags import TAG, tag_of

if TYPE_CHECKING:
    from napari import Viewer

_FILLED_SHARE = 0.95


def look_at(viewer: "Viewer", layers: Sequence[Layer]) -> None:
    """Go to the first time and the middle slice of some layers."""
    low, high = viewer.layers.get_extent(layers).world
    point = (low + high) / 2
    if max((layer.axis_labels for layer in layers), key=len)[0] in ("scan", "image", "view"):
        point[0] = low[0]
    viewer.dims.order = tuple(range(viewer.dims.ndim))
    viewer.dims.set_point(range(viewer.dims.ndim - len(point), viewer.dims.ndim), point)
    viewer.dims.current_step = viewer.dims.current_step  # onto a slice


def fill_canvas(viewer: "Viewer", layers: Sequence[Layer]) -> None:
    """napari's fit_to_view fails for layers with fewer dimensions than the viewer has."""
    extent = viewer.layers.get_extent(layers)
    low, high = extent.world
    size = (high - low + extent.step)[-viewer.dims.ndisplay :]
    needed = size if viewer.dims.ndisplay == 2 else np.linalg.norm(size)
    viewer.scene.camera.center = tuple(np.pad((low + high) / 2, (1, 0))[-3:])
    viewer.scene.camera.zoom = _FILLED_SHARE * np.min(np.divide(viewer.canvas.size, needed))


def agree_on_units(viewer: "Viewer", studies: Sequence[Study], *newcomers: Layer) -> None:
    """Give results their unit of length, unless that would clash with another layer's units.

    napari warns of a clash even with hidden layers, so ours take the units of those in view.
    """
    ours = [*in_use(viewer, studies), *newcomers]
    foreign = [units_of(layer) for layer in viewer.layers if layer not in ours]
    ruling = foreign + [layer.metadata[TAG].units for layer in ours if layer.visible]
    if not ruling:
        return
    longest = max(ruling, key=len)
    if any(units != longest[-len(units) :] for units in ruling):
        longest = max(foreign, key=len, default=())
    agreed = {layer: (("pixel",) * layer.ndim + longest)[-layer.ndim :] for layer in ours}
    others = [layer for layer in ours if units_of(layer) != agreed[layer]]
    # By way of pixels: halfway from mm to nm, a slider would get more steps than Qt can count.
    for layer in others:
        layer.units = ("pixel",) * layer.ndim
    for layer in others:
        layer.units = agreed[layer]


def fit_sliders(viewer: "Viewer", studies: Sequence[Study]) -> None:
    """Let neither hidden layers of ours nor the tips of arrows stretch or name the sliders."""
    ours = in_use(viewer, studies)
    ruling = [layer for layer in viewer.layers if layer not in ours]
    for study in studies:
        shown = [layer for layer in study.own_layers if layer in ours and layer.visible]
        images = [study.layers[role] for role in IMAGE_PARTS if role in study.layers]
        if shown:
            ruling += [layer for layer in shown if isinstance(layer, Image)] or images or shown
    if not ruling or not any(study.layers for study in studies):
        return
    span_sliders(viewer, ruling)
    labels = max((layer.axis_labels for layer in ruling), key=len)
    viewer.dims.axis_labels = viewer.dims.axis_labels[: viewer.dims.ndim - len(labels)] + labels


def span_sliders(viewer: "Viewer", layers: Sequence[Layer]) -> None:
    extent = viewer.layers.get_extent(layers)
    ranges = np.nan_to_num([*extent.world, extent.step]).T.tolist()
    place = viewer.dims.point  # napari would keep the step's number instead, and so jump
    viewer.dims.range = [(0, 0, 1)] * (viewer.dims.ndim - len(ranges)) + ranges
    viewer.dims.point = place
    viewer.dims.current_step = viewer.dims.current_step  # onto a slice


def enter_canvas_context(viewer: "Viewer") -> None:
    """Call this before a layer is removed.

    napari frees its textures in whichever OpenGL context is current. After a widget has repainted
    that is Qt's own, and Mesa then crashes at a later draw.
    """
    if canvas := viewer.window.main_menu.window().findChild(QOpenGLWidget):
        canvas.makeCurrent()


def in_use(viewer: "Viewer", studies: Sequence[Study]) -> list[Layer]:
    """Our own layers, and those of the user that have been taken as scans."""
    return [x for study in studies for x in study.own_layers if tag_of(x) and x in viewer.layers]
