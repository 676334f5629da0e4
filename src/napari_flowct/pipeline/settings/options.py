"""The options of each stage, taken from the signature and docstring of the function behind it."""

import inspect
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np

from napari_flowct.compute.estimation import flow as estimation
from napari_flowct.compute.estimation.alignment import align
from napari_flowct.compute.reconstruction import correction, fbp, frames
from napari_flowct.compute.runtime.errors import InputError, require_choice, require_number
from napari_flowct.io.common.options import ANGLE_UNITS, BEAMS, VALUES, ReadOptions, Span

# These take a number in place of an image, and a tuple of several.
IMAGE_OPTIONS = ("flat", "dark")
# These take an image or its file, or False for none.
LABEL_OPTIONS = ("static", "bodies")

_KINDS: dict[type, tuple[Any, str]] = {
    bool: (bool | np.bool_, "true or false"),
    int: (Integral, "a whole number"),
    float: (Real, "a number"),
    str: (str, "text"),
}


@dataclass(frozen=True)
class Option:
    """One keyword of a stage.

    `kind` is bool, int, float, str, slice, list for counts, tuple for numbers or a word, or None
    for data.
    """

    stage: str
    name: str
    kind: type | None
    default: Any
    help: str
    choices: Collection[str] | None

    def check(self, value: Any) -> None:
        """Catch what is plainly wrong now, rather than hours into a run."""
        label = f"{self.stage}.{self.name}"
        if self.choices:
            require_choice(label, value, self.choices)
        if self.kind is slice and not isinstance(value, slice | range | tuple | list):
            raise InputError(
                f'{label} cannot be {value!r}. Give "START:STOP", or in Python a pair.'
            )
        is_level = self.name in IMAGE_OPTIONS and not isinstance(value, bool)
        is_off = self.name in LABEL_OPTIONS and value is False
        if self.kind is None and isinstance(value, Real) and not (is_level or is_off):
            raise InputError(f"{label} cannot be {value!r}. Give a file, or in Python an array.")
        if self.kind not in _KINDS:
            return
        accepted, wanted = _KINDS[self.kind]
        if not isinstance(value, accepted) or (isinstance(value, bool) and self.kind is not bool):
            raise InputError(f"{label} cannot be {value!r}. Give {wanted}.")
        if self.kind in (int, float) and self.stage != "read":
            require_number(label, value, zero=True)


def _kind(annotation: Any) -> type | None:
    if annotation == Span | None:
        return slice
    if annotation == str | Sequence[float] | None:
        return tuple
    kinds = [kind for kind in get_args(annotation) or [annotation] if kind is not type(None)]
    if len(kinds) == 1 and kinds[0] in _KINDS:
        return kinds[0]
    return list if int in kinds else None


def _options(stage: str, function: Callable[..., Any], **choices: Any) -> dict[str, Option]:
    entries = re.findall(r"^(\w[\w, ]*)\n((?: {4}.*\n?)+)", inspect.getdoc(function) or "", re.M)
    helps = {name: " ".join(text.split()) for names, text in entries for name in names.split(", ")}
    return {
        name: Option(
            stage, name, _kind(p.annotation), p.default, helps.get(name, ""), choices.get(name)
        )
        for name, p in inspect.signature(function).parameters.items()
        if p.kind is p.KEYWORD_ONLY and name not in ("times", "prior")
    }


OPTIONS = {
    "read": _options("read", ReadOptions, beam=BEAMS, values=VALUES, angle_unit=ANGLE_UNITS),
    "align": _options("align", align),
    "reconstruct": _options(
        "reconstruct", frames.reconstruct, method=frames.METHODS, filter=fbp.FILTERS
    ),
    "flow": _options(
        "flow",
        estimation.estimate_flow,
        method=estimation.METHODS,
        motion=estimation.MOTIONS,
        conserve=correction.CONSERVED,
    ),
    "correct": _options(
        "correct", correction.correct, method=correction.METHODS, conserve=correction.CONSERVED
    ),
}


def require_known(name: str, known: Collection[str], place: str) -> None:
    """Name a typo, and what was probably meant."""
    if name in known:
        return
    homes = [f"[{stage}]" for stage, options in OPTIONS.items() if name in options]
    if close := get_close_matches(str(name).lower(), known, 1, 0.7):
        remedy = f"Did you mean {close[0]!r}?"
    elif homes:
        remedy = f"It belongs under {' or '.join(homes)}."
    else:
        remedy = f"Choose from: {', '.join(known)}."
    raise InputError(f"{name!r} is not known {place}. {remedy}")
