"""Motions that a coarser level could hardly tell from its own, and that no short step leads to."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from napari_flowct.compute.estimation.models.motion import Motion, Term


def with_wall_at_rest(motion: Motion) -> list[Motion]:
    """The widest piece may be a tube, which a smooth field had dragged along with what it holds."""
    if not (motion.terms and len(motion.bodies.members) > 1):
        return []
    wall = int(np.argmax([field.waves.extent.prod() for field in motion.terms[0].fields]))
    if not any(term.fields[wall].amounts.any() for term in motion.terms):
        return []

    def resting(term: Term) -> Term:
        fields = list(term.fields)
        fields[wall] = replace(fields[wall], amounts=0 * fields[wall].amounts, cost=0.0)
        return replace(term, fields=fields)

    return [replace(motion, terms=list(map(resting, motion.terms)))]


def starts(motion: Motion, scale: float) -> list[Motion]:
    """For a level with `scale` times the last blur: the motion, and those that E alone can judge.

    Blurred change looks like motion, and the equations of a group of views time a jolt only to a
    few of them.
    """
    if scale == 1:
        delays = [partial(motion.timeline.delayed, views=k) for k in (-2, -1, 1, 2)]
        return [motion, *_changed(motion, delays)]
    return [motion, replace(motion, terms=[])] if scale == 2 and motion.terms else [motion]


def rivals(motion: Motion, scale: float, allowed: str) -> list[Motion]:
    """For `estimate_flow`'s `motion`. Blurred load steps look like a steady drift."""
    kinds = (True, False) if scale < 2 and allowed == "auto" and motion.timeline.n_scans > 1 else ()
    return _changed(motion, [partial(motion.timeline.retimed, in_steps=kind) for kind in kinds])


def _changed(motion: Motion, changes: Sequence[Callable[[np.ndarray], np.ndarray]]) -> list[Motion]:
    others = (
        replace(motion, terms=[replace(term, course=change(term.course)) for term in motion.terms])
        for change in changes
    )
    return [other for other in others if not np.array_equal(other.courses, motion.courses)]
