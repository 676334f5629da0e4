"""All that has been made of one scan."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from napari_flowct.compute.motion.measures import SCALARS
from napari_flowct.io.results.result import Result
from napari_flowct.pipeline.settings.settings import Settings
from napari_flowct.plugin.record import Name, Record

# The variables that make up a result.
PARTS = ("frames", "flow", "corrected", "assessment")
# The variable that holds each quantity.
MEASURES = {quantity: quantity.replace("-", "_") for quantity in SCALARS}


@dataclass(frozen=True)
class State:
    """`settings` are those that were used, and `centers` has a slice for each candidate center.

    `moved` is whether a single scan was seen to show motion.
    """

    record: Record
    settings: Settings = field(default_factory=Settings)
    estimate: str = ""
    plot: np.ndarray | None = None
    shift_plot: np.ndarray | None = None
    centers: Mapping[float, np.ndarray] = field(default_factory=dict)
    moved: bool = False

    @property
    def subject(self) -> Name:
        """The variable that the images and the flow belong to."""
        known = self.record.values
        return Name(next((n for n in ("preview", "aligned", "acquisition") if n in known), "saved"))

    @cached_property
    def result(self) -> Result | None:
        values = self.record.values
        parts = {name: values.get(name) for name in PARTS}
        if all(part is None for part in parts.values()):
            return None
        chosen = dict(values["saved"].chosen) if "saved" in values else {}
        chosen["flow"] = parts["flow"] and dict(parts["flow"].report)
        if not isinstance(self.record.steps.get("corrected"), Name):
            chosen["correct"] = values.get("weights")
        chosen["measure"] = {q: self.record.keywords(v) for q, v in MEASURES.items() if v in values}
        chosen["tracks"] = self._seeds()
        chosen = {stage: told for stage, told in chosen.items() if told}
        if "acquisition" not in values:
            return replace(values["saved"], chosen=chosen)
        subject, table = values[self.subject.path], self.settings.as_table()
        return Result.of(subject, times=self.settings.times, settings=table, chosen=chosen, **parts)

    def has(self, role: str) -> bool:
        """Whether the layer with this role still shows something that is current."""
        if role == "center preview":
            return bool(self.centers)
        if role == "bodies":
            return getattr(self.record.values.get("flow"), "partition", None) is not None
        variable = "flow" if role in ("confidence", "static") else MEASURES.get(role, role)
        return variable in self.record.values

    def _seeds(self) -> list[dict[str, Any]]:
        step = self.record.steps.get("tracks")
        calls = [] if step is None else [step] if step.function == "fct.track" else step.args[0]
        return [{"points": one.args[1], "since": one.keywords["since"]} for one in calls]


def with_saved_parts(record: Record) -> Record:
    """Give the parts of the variable `saved` their usual names."""
    for part in PARTS:
        if getattr(record.values["saved"], part) is not None:
            record = record.define(part, Name(f"saved.{part}"))
    return record
