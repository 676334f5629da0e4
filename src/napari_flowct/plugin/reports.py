"""What the widgets say about a scan and about the values that were chosen from its data."""

from collections.abc import Mapping
from typing import Any

from napari_flowct.io.common.options import beam_name
from napari_flowct.plugin import catalog
from napari_flowct.plugin.controls import Stage
from napari_flowct.plugin.state import State
from napari_flowct.plugin.study import Study


def summary(study: Study | None) -> str:
    if study is None:
        return "Drop a scan on the window, or start from a sample under Open."
    values = study.state.record.values
    if "acquisition" not in values:
        if study.scan is None:
            return f"A saved result of {_count(values['saved'].n_scans, 'scan')}."
        return "Not prepared yet. If the scan has no angles, give them under Acquisition."
    acquisition = values["acquisition"]
    beam = beam_name(acquisition.geometry)
    views = _count(acquisition.scans[0].stop - acquisition.scans[0].start, "view")
    size = "\N{MULTIPLICATION SIGN}".join(map(str, acquisition.image_shape))
    scans = _count(acquisition.n_scans, "scan")
    partial = "\nThe results are those of a preview." if "preview" in values else ""
    return f"{scans} of {views}, {beam} beam, {size} px.\n{study.state.estimate}{partial}"


def report(stage: Stage, state: State) -> str:
    """What was read, guessed or chosen in a stage."""
    values, result = state.record.values, state.result
    if stage is catalog.ACQUISITION:
        notes = getattr(values.get("acquisition", values.get("saved")), "notes", ())
        return "\n".join(f"\N{BULLET} {note}" for note in notes)
    if stage is catalog.ALIGN and "aligned" in values:
        told = values["aligned"].notes[len(values["acquisition"].notes) :]
        return " ".join(told) or "The views were in place: nothing was changed."
    key = {catalog.FLOW: "flow", catalog.CORRECT: "correct"}.get(stage, "")
    if result and key in result.chosen:
        return f"Used: {_told(result.chosen[key])}."
    return ""


def _told(value: Any) -> str:
    if isinstance(value, Mapping):
        known = {name: item for name, item in value.items() if item is not None and item != []}
        return ", ".join(f"{name.replace('_', ' ')} {_told(item)}" for name, item in known.items())
    if isinstance(value, list | tuple):
        return " / ".join(dict.fromkeys(map(_told, value)))
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
