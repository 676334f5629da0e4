"""Putting results in the viewer so that they line up, and keeping them so."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from napari.layers import Image, Layer
from qtpy.QtWidgets import QOpenGLWidget

from napari_flowct.compute.motion.measures import SCALARS
from napari_flowct.plugin.catalog import DEFORMATIONS
from napari_flowct.plugin.layers import TAG, ArrowStyle, LayerData, arrow_layer
from napari_flowct.plugin.study import Study, tag_of, units_of

if TYPE_CHECKING:
    from napari import Viewer

# From the bottom of the layer list up. Measures go at the empty name.
_STACK = (
    "frames",
    "corrected",
    "center preview",
    "",
    "confidence",
    "static",
    "bodies",
    "flow",
    "tracks",
)
_ARROW_OPTIONS = ("features", "edge_color", "edge_contrast_limits", "edge_width", "length")
_FILLED_SHARE = 0.95
_PLACEMENT = ("scale", "translate", "axis_labels")


def show(
    viewer: "Viewer", studies: Sequence[Study], study: Study, made: Sequence[LayerData]
) -> None:
    """Add layers to a study or update those that it has, and hide what would be in their way."""
    roles = [options["metadata"][TAG].role for _, options, _ in made]
    in_view = any(layer.visible for layer in study.layers.values())
    in_view = in_view and not (study.scan is not None and study.scan.visible)
    extent = _image_extent(study)
    for role, layer in study.layers.items():
        covered = role in SCALARS and not set(roles).isdisjoint(SCALARS)
        layer.visible = layer.visible and study.state.has(role) and not covered
    free_names(studies, study, [options["name"] for _, options, _ in made])
    for role, one in zip(roles, made, strict=True):
        _put(viewer, study, role, one)
    if "frames" in roles or "corrected" in roles:
        compare(study, after="corrected" in roles)
    hide_all_but(viewer, studies, [*study.layers.values(), *study.drawn])
    fit_sliders(viewer, studies)
    if images := [x for x in study.layers.values() if isinstance(x, Image) and x.visible]:
        viewer.layers.selection.active = max(images, key=viewer.layers.index)
    if not in_view or extent != _image_extent(study):
        look_at(viewer, [study.layers[role] for role in roles])
    for layer in (study.layers[role] for role in roles if role in DEFORMATIONS or role == "tracks"):
        time_axis = viewer.dims.ndim - layer.ndim
        if layer.visible and viewer.dims.current_step[time_axis] == 0:  # nothing has moved yet
            viewer.dims.set_current_step(time_axis, viewer.dims.nsteps[time_axis] - 1)


def compare(study: Study, *, after: bool) -> None:
    """Show either the corrected images or the frames."""
    for role, visible in ("corrected", after), ("frames", not after):
        if role in study.layers:
            study.layers[role].visible = visible


def restyle_arrows(study: Study, style: ArrowStyle) -> None:
    if (layer := study.layers.get("flow")) is not None:
        tag, visible = layer.metadata[TAG], layer.visible
        _update(layer, arrow_layer(tag.result, tag.arrows, style))
        layer.visible = visible


def hide_all_but(viewer: "Viewer", studies: Sequence[Study], kept: Sequence[Layer]) -> None:
    for layer in _in_use(viewer, studies):
        if layer.visible and layer not in kept:
            layer.visible = False


def free_names(studies: Sequence[Study], study: Study, names: Sequence[str]) -> None:
    """Another scan's results give up their plain names, and take on that of their scan."""
    for other in studies:
        if other is not study and any(layer.name in names for layer in other.layers.values()):
            for layer in other.layers.values():
                layer.name = f"{layer.name} ({other.name})"


def _put(viewer: "Viewer", study: Study, role: str, made: LayerData) -> None:
    options, earlier = made[1], study.layers.get(role)
    if earlier is not None and earlier.ndim == len(options["scale"]):
        _update(earlier, made)
        earlier.metadata.update(options["metadata"])
        return
    layer = study.layers[role] = Layer.create(*made)
    above = [viewer.layers.index(x) for r, x in study.layers.items() if _rank(r) > _rank(role)]
    # napari would do this halfway through inserting, when its layer list cannot take the redraw.
    _span_sliders(viewer, viewer.layers)
    viewer.layers.insert(min(above, default=len(viewer.layers)), layer)
    if earlier is not None:
        viewer.layers.remove(earlier)
        layer.name = options["name"]
    if role in SCALARS:
        layer.colorbar.visible = True
    link_contrast(viewer, study, layer)


def _rank(role: str) -> int:
    return _STACK.index(role if role in _STACK else "")


def _update(layer: Layer, made: LayerData) -> None:
    """Give a layer new content, and leave it the looks that the user chose."""
    data, options, kind = made
    layer.visible = options.get("visible", True)  # first: hidden Vectors cannot change their count
    layer.data = data
    names = [*_PLACEMENT, *(_ARROW_OPTIONS if kind == "vectors" else ())]
    if kind == "image" and options["name"] != "corrected":  # that one follows the frames
        layer.contrast_limits_range = options["contrast_limits"]
        names.append("contrast_limits")
    if options["metadata"][TAG].role in SCALARS:  # it may now be the quantity's error
        names.append("name")
    for name in names:
        setattr(layer, name, options[name])


def link_contrast(viewer: "Viewer", study: Study, newcomer: Layer) -> None:
    pair = [study.layers[role] for role in ("frames", "corrected") if role in study.layers]
    if len(pair) == 2 and newcomer in pair:
        newcomer.contrast_limits = pair[pair[0] is newcomer].contrast_limits
        viewer.layers.link_layers(pair, ("contrast_limits", "gamma"))


def _image_extent(study: Study) -> tuple[float, ...] | None:
    layer = study.layers.get("frames")
    return None if layer is None else (*layer.data.shape[1:], *layer.scale[1:])


def look_at(viewer: "Viewer", layers: Sequence[Layer]) -> None:
    """Go to the first time and the middle slice of some layers, and fill the canvas with them."""
    extent = viewer.layers.get_extent(layers)
    low, high = extent.world
    point = (low + high) / 2
    if "scan" in (labels := max((layer.axis_labels for layer in layers), key=len)):
        point[0] = low[labels.index("scan")]
    viewer.dims.order = tuple(range(viewer.dims.ndim))
    viewer.dims.set_point(range(viewer.dims.ndim - len(point), viewer.dims.ndim), point)
    viewer.dims.current_step = viewer.dims.current_step  # onto a slice
    # napari's fit_to_view fails for layers with fewer dimensions than the viewer has.
    size = (high - low + extent.step)[-viewer.dims.ndisplay :]
    needed = size if viewer.dims.ndisplay == 2 else np.linalg.norm(size)
    viewer.scene.camera.center = tuple(np.pad((low + high) / 2, (1, 0))[-3:])
    viewer.scene.camera.zoom = _FILLED_SHARE * np.min(np.divide(viewer.canvas.size, needed))


def agree_on_units(viewer: "Viewer", studies: Sequence[Study]) -> None:
    """Give results their unit of length, unless that would clash with another layer's units.

    napari warns of a clash even with hidden layers, so ours take the units of those in view.
    """
    ours = _in_use(viewer, studies)
    foreign = [units_of(layer) for layer in viewer.layers if layer not in ours]
    ruling = foreign + [layer.metadata[TAG].units for layer in ours if layer.visible]
    if not ruling:
        return
    longest = max(ruling, key=len)
    if any(units != longest[-len(units) :] for units in ruling):
        longest = max(foreign, key=len, default=())
    for layer in ours:
        units = (("pixel",) * layer.ndim + longest)[-layer.ndim :]
        if units != units_of(layer):
            layer.units = units


def fit_sliders(viewer: "Viewer", studies: Sequence[Study]) -> None:
    """Let neither hidden layers of ours nor the tips of arrows stretch or name the sliders."""
    ours = _in_use(viewer, studies)
    ruling = [layer for layer in viewer.layers if layer not in ours]
    for study in studies:
        shown = [layer for layer in study.own_layers if layer in ours and layer.visible]
        images = [study.layers[role] for role in ("frames", "corrected") if role in study.layers]
        ruling += images if images and shown and study.scan not in shown else shown
    if not ruling or not any(study.layers for study in studies):
        return
    _span_sliders(viewer, ruling)
    labels = max((layer.axis_labels for layer in ruling), key=len)
    viewer.dims.axis_labels = viewer.dims.axis_labels[: viewer.dims.ndim - len(labels)] + labels


def _span_sliders(viewer: "Viewer", layers: Sequence[Layer]) -> None:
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


def _in_use(viewer: "Viewer", studies: Sequence[Study]) -> list[Layer]:
    """Our own layers, and those of the user that have been taken as scans."""
    return [x for study in studies for x in study.own_layers if tag_of(x) and x in viewer.layers]
