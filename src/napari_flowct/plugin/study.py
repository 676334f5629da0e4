"""One scan in the viewer, with all that has been made of it."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

from napari.layers import Layer

from napari_flowct.plugin.controls import Entries, Stage
from napari_flowct.plugin.layers import TAG, Tag
from napari_flowct.plugin.record import FromLayer
from napari_flowct.plugin.state import State


@dataclass(eq=False)
class Study:
    """It lasts as long as any of its layers is in the viewer.

    Attributes
    ----------
    scan
        The layer of the views. A result that was opened from disk has none.
    entries
        The settings that belong to this scan alone: its Acquisition stage, mask and points.
    drawn
        The layers that were added to draw a mask or points in.
    layers
        The layers of the results, by role.
    """

    state: State
    scan: Layer | None = None
    title: str = ""
    entries: dict[Stage, Entries] = field(default_factory=lambda: defaultdict(dict))
    drawn: list[Layer] = field(default_factory=list)
    layers: dict[str, Layer] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.title if self.scan is None else self.scan.name

    @property
    def source(self) -> Any:
        """What `read` is to open, as an expression of the record."""
        if self.scan is None:
            return None
        if (tag := tag_of(self.scan)) and tag.source is not None:
            return tag.source
        return from_layer(self.scan)

    @property
    def facts(self) -> dict[str, Any]:
        if self.scan is None:
            return {}
        tag = tag_of(self.scan)
        return {"volume": self.scan.ndim > 2} | (tag.facts if tag else {})

    @property
    def own_layers(self) -> list[Layer]:
        return [x for x in (self.scan, *self.layers.values(), *self.drawn) if x is not None]

    def tag_layers(self) -> None:
        """Let the writers find the latest state. Outdated layers keep the result they show."""
        result = self.state.result
        for role, layer in self.layers.items():
            if result and self.state.has(role):
                layer.metadata[TAG].record, layer.metadata[TAG].result = self.state.record, result
        if self.scan is not None:
            tag = tag_of(self.scan) or Tag(units=units_of(self.scan))
            self.scan.metadata[TAG] = replace(tag, record=self.state.record)


def tag_of(layer: Layer) -> Tag | None:
    return layer.metadata.get(TAG)


def units_of(layer: Layer) -> tuple[str, ...]:
    return tuple(map(str, layer.units))


def from_layer(layer: Layer) -> FromLayer:
    """The data of an Image or Labels layer, at its finest scale."""
    if layer.multiscale:
        return FromLayer(layer, layer.data[0], "{}[0]")
    return FromLayer(layer, layer.data)
