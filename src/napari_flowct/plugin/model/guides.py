"""The crop box and the rotation axis on the views, and the entries that dragging them gives."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from napari_flowct.plugin.model.tags import TAG, LayerData, Tag, tag_in

ROLE = "axis and crop"


def guide_layer(views: LayerData, values: Mapping[str, Any]) -> LayerData:
    """`values` are those of Acquisition, as entered or else as in use."""
    height, width = views[0].shape[-2:]
    has_rows = tag_in(views).role == "projections"
    top, bottom, _ = slice(*values.get("rows", [None]) if has_rows else [None]).indices(height)
    left, right, _ = slice(*values.get("columns", [None])).indices(width)
    center = values.get("center", (width - 1) / 2)
    lean = has_rows * math.tan(math.radians(values.get("tilt_degrees", 0))) * height / 2
    box = np.array([[top, left], [top, right], [bottom, right], [bottom, left]]) - 0.5
    axis = np.array([[-0.5, center - lean], [height - 0.5, center + lean]])
    tag = Tag(role=ROLE, name=ROLE, made_of=(tag_in(views),), units=("pixel", "pixel"))
    tag.variant = box.tolist(), axis.tolist()
    options = {
        "name": ROLE,
        "edge_color": ["gold", "cyan"],
        "face_color": "transparent",
        "edge_width": max(height, width) / 250,
        "opacity": 0.9,
        "scale": (1, 1),
        "translate": (0, 0),
        "axis_labels": views[1]["axis_labels"][-2:],
        "metadata": {TAG: tag},
    }
    return [(box, "rectangle"), (axis, "line")], options, "shapes"


def dragged(shapes: Sequence[np.ndarray], tag: Tag, size: Sequence[int]) -> dict[str, str]:
    """The entries for what has been moved since the layer was drawn, on views of this `size`."""
    if [len(shape) for shape in shapes] != [4, 2]:
        return {}
    (box, axis), (old_box, old_axis), entries = shapes, tag.variant, {}
    for k, name in enumerate(("rows", "columns")):
        start, stop = (round(np.clip(end + 0.5, 0, size[k])) for end in np.sort(box[:, k])[[0, -1]])
        is_shown = name == "columns" or tag.origin.role == "projections"
        if is_shown and start < stop and not np.allclose(box[:, k], np.array(old_box)[:, k]):
            entries[name] = "" if (start, stop) == (0, size[k]) else f"{start}:{stop}"
    if not np.allclose(axis[:, 1], np.array(old_axis)[:, 1]):
        entries["center"] = f"{axis[:, 1].mean():.1f}"
    return entries
