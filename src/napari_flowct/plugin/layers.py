"""Scans and results as layer data. This needs no viewer, so it also runs off the GUI thread."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pint

from napari_flowct.compute.motion.arrows import LEAST_CONFIDENCE, Arrows, sample_arrows, step_within
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.motion.measures import unit_of
from napari_flowct.compute.motion.sampling import sample_map
from napari_flowct.io.common.options import beam_name
from napari_flowct.io.common.raw import RawScan
from napari_flowct.io.results.result import Result
from napari_flowct.plugin.record import Name, Record

LayerData = tuple[Any, dict[str, Any], str]

# The key of a `Tag` in a layer's metadata.
TAG = "flowct"

# Maps of larger flows are shown at every so many pixels.
_MOST_MAP_PIXELS = 2**26
# Neither dark nor pale, so that arrows stand out on both air and matter.
_ARROW_COLORS = {"name": "flowct speed", "colors": ["#1e90ff", "#a94dff", "#ff2060", "#ff9400"]}
# The brightest matter is drawn this far below white.
_HEADROOM = 0.2
_SIGNED = ("divergence", "vorticity", "volumetric-strain")
# Arrows across an image, a slice of a volume, and a volume in the 3D view, where they overlap.
_ACROSS_IMAGE, _ACROSS_SLICE, _ACROSS_VOLUME = 24, 16, 7


@dataclass(eq=False)
class Tag:
    """What a layer carries for the widgets and the writers.

    Attributes
    ----------
    record
        The steps that led to the layer.
    source, facts
        For a scan: what `read` is to open, and what is known of it before that.
    role, result
        For a result: which part the layer shows, and the whole.
    units
        The layer's true units. In the viewer it may have to take those of other layers.
    """

    record: Record = field(default_factory=Record)
    source: Any = None
    facts: dict[str, Any] = field(default_factory=dict)
    role: str | None = None
    result: Result | None = None
    arrows: Arrows | None = None
    units: tuple[str, ...] = ()

    def __deepcopy__(self, memo: object) -> None:
        """A duplicated layer is an ordinary layer, not a second copy of every result."""


@dataclass(frozen=True)
class ArrowStyle:
    """`density` and `length` are factors on what reads well."""

    density: float = 1.0
    length: float = 1.0
    least_confidence: float = LEAST_CONFIDENCE
    in_3d_view: bool = False


def scan_layer(raw: RawScan, name: str, source: Any, record: Record) -> LayerData:
    """The stored views as they are."""
    shape = raw.data.shape
    beam = beam_name(raw.geometry)
    facts = {"beam": beam, "volume": "row" in raw.axes if raw.axes else len(shape) > 2}
    options = {
        "name": name,
        "rgb": False,
        "contrast_limits": _limits(raw.data[tuple(n // 2 for n in shape[:-2])]),
        "axis_labels": raw.axes,
        "metadata": {TAG: Tag(record, source, facts, units=("pixel",) * len(shape))},
    }
    return raw.data, options, "image"


def simulation_layer(record: Record, name: str) -> LayerData:
    acquisition = record.values["simulation"].acquisition
    views = acquisition.data.reshape(acquisition.n_scans, -1, *acquisition.data.shape[1:])
    axes = ("scan", "view", *("row", "column")[2 - views.ndim :])
    raw = RawScan(views, axes=axes, geometry=acquisition.geometry)
    return scan_layer(raw, name, Name("simulation.acquisition"), record)


def result_layers(result: Result) -> list[LayerData]:
    layers = [image_layer(result, role) for role in reversed(result.images)]
    return layers + (flow_layers(result, result.flow) if result.flow else [])


def image_layer(result: Result, role: str) -> LayerData:
    """The frames or the corrected images. Both get the same contrast limits."""
    *_, plainest = result.images.values()
    low, high = _limits(_sample(plainest))
    limits = low, high + _HEADROOM * (high - low)
    options: dict[str, Any] = {
        "rgb": False,
        "contrast_limits": limits,
        "rendering": "attenuated_mip",
    }
    if role == "frames":
        options["visible"] = result.corrected is None
    return _layer(result, role, result.images[role], "image", plainest.ndim, **options)


def flow_layers(result: Result, flow: Flow) -> list[LayerData]:
    """Confidence, static regions and bodies where the flow has them, and the arrows."""
    step, ndim = step_within(flow.shape, _MOST_MAP_PIXELS), len(flow.shape)
    axes = [np.arange(0, n, step) for n in flow.shape]
    hidden: dict[str, Any] = {
        "ndim": ndim,
        "step": step,
        "timed": False,
        "visible": False,
        "opacity": 0.6,
    }
    layers = []
    if flow.confidence is not None:
        values = sample_map(flow, flow.confidence, axes)
        looks: dict[str, Any] = {"rgb": False, "colormap": "viridis", "contrast_limits": (0, 1)}
        layers.append(_layer(result, "confidence", values, "image", **hidden, **looks))
    if flow.static is not None:
        values = sample_map(flow, flow.static, axes).astype(np.uint8)
        layers.append(_layer(result, "static", values, "labels", **hidden))
    if flow.partition:
        step = step_within(flow.shape, _MOST_MAP_PIXELS / len(result.times))
        places = np.ix_(*(np.arange(0, n, step) for n in flow.shape))
        values = np.stack([flow.partition.matter(places, float(time)) for time in result.times])
        layers.append(_layer(result, "bodies", values, "labels", 1 + ndim, step=step, opacity=0.25))
    arrows = sample_arrows(flow, result.times, result.n_scans)
    return [*layers, arrow_layer(result, arrows, ArrowStyle())]


def arrow_layer(result: Result, arrows: Arrows, style: ArrowStyle) -> LayerData:
    import pandas as pd  # or napari would import it on the GUI thread

    grid = arrows.confidence.shape
    across = (
        _ACROSS_IMAGE if len(grid) == 2 else _ACROSS_VOLUME if style.in_3d_view else _ACROSS_SLICE
    )
    every = max(1, round(max(grid) / (across * style.density)))
    data, apart = arrows.thinned(every, style.least_confidence), every * arrows.step
    factor, _ = unit_of("speed", result)
    speeds = factor * np.linalg.norm(data[:, 1], axis=1)
    # A slice shows the arrows within half a data unit of it. With the distance between arrows as
    # that unit, every slice of a volume shows the nearest ones.
    unit = apart if len(grid) == 3 else 1
    data[..., 1:] /= unit
    layer = _layer(
        result,
        "flow",
        data,
        "vectors",
        1 + len(grid),
        step=unit,
        features=pd.DataFrame({"speed": speeds}),
        feature_defaults={"speed": 0.0},
        edge_color="speed",
        edge_colormap=_ARROW_COLORS,
        edge_contrast_limits=(0, factor * arrows.fastest),
        edge_width=(0.08 if style.in_3d_view else 0.13) * apart / unit,
        length=1.2 * style.length * apart / arrows.fastest,
        vector_style="arrow",
        blending="translucent_no_depth",
        opacity=1.0,
    )
    layer[1]["metadata"][TAG].arrows = arrows
    return layer


def measure_layer(
    result: Result, quantity: str, values: np.ndarray, step: int, error: bool
) -> LayerData:
    low, high = _limits(_sample(values))
    high = max(-low, high)
    signed = quantity in _SIGNED
    data, options, kind = _layer(
        result,
        quantity,
        values,
        "image",
        values.ndim,
        step=step,
        rgb=False,
        colormap="twilight_shifted" if signed else "inferno",
        contrast_limits=(-high if signed else 0, high),
        opacity=0.6,
    )
    unit = unit_of(quantity, result)[1]
    options["name"] = quantity + " error" * error + f" ({unit})" * bool(unit)
    return data, options, kind


def track_layer(result: Result, tracks: np.ndarray) -> LayerData:
    """`tracks` is `(time, point, component)`."""
    n_times, _, ndim = tracks.shape
    point, time = np.indices(tracks.shape[1::-1]).reshape(2, -1)
    data = np.column_stack([point, time, tracks[time, point]])
    looks: dict[str, Any] = {"tail_length": 2 * n_times, "tail_width": 4, "colormap": "hsv"}
    return _layer(
        result, "tracks", data, "tracks", 1 + ndim, **looks, blending="translucent_no_depth"
    )


def center_layer(result: Result, previews: np.ndarray) -> LayerData:
    """The middle one of the slices that were reconstructed at candidate centers."""
    middle = previews[len(previews) // 2]
    looks: dict[str, Any] = {"rgb": False, "contrast_limits": _limits(middle)}
    return _layer(result, "center preview", middle, "image", 2, timed=False, **looks)


def slider_times(result: Result) -> np.ndarray:
    """Where the images are on the time slider. It cannot show uneven times, and counts those."""
    return result.times if result.time_step else np.arange(len(result.times), dtype=float)


def _layer(
    result: Result,
    role: str,
    data: Any,
    kind: str,
    ndim: int,
    *,
    step: int = 1,
    timed: bool = True,
    **options: Any,
) -> LayerData:
    """A layer in the space and time of the result, with a data unit of `step` pixels."""
    space = ndim - timed
    placement = {
        "scale": [result.time_step or 1.0] + [result.pixel_size * step] * space,
        "translate": [slider_times(result)[0]] + [0.0] * space,
        "units": ["pixel"] + [_length_unit(result)] * space,
        "axis_labels": ["scan" if result.time_step else "image", *"zyx"[-space:]],
    }
    options |= {name: tuple(values[-ndim:]) for name, values in placement.items()}
    tag = Tag(role=role, result=result, units=options["units"])
    return data, {"name": role, "metadata": {TAG: tag}} | options, kind


def _length_unit(result: Result) -> str:
    """The result's unit of length, if napari knows it."""
    registry, name = pint.get_application_registry(), result.geometry.unit or ""
    known = name.isalpha() and name in registry and registry.Quantity(1, name).check("[length]")
    return str(registry.Unit(name)) if known else "pixel"


def _sample(series: Any) -> Any:
    """A few times from the last back, and of a volume the middle slice."""
    return series[:: -max(1, len(series) // 3), *[n // 2 for n in series.shape[1:-2]]]


def _limits(sample: Any) -> tuple[float, float]:
    values = np.asarray(sample, float)
    values = values[np.isfinite(values)]
    low, high = np.percentile(values, [0.5, 99.8]) if values.size else (0, 0)
    return float(low), float(high if high > low else low + 1)
