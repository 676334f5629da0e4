"""The angles of a series, where only those of one scan or a step are known. The views decide."""

from collections.abc import Sequence
from enum import Enum

import numpy as np

from napari_flowct.compute.measurement.profiles import mismatch, profiles_of
from napari_flowct.compute.measurement.scans import (
    TURN,
    divide_into_scans,
    full_turns,
    is_whole,
    picks,
    typical_step,
)
from napari_flowct.compute.runtime.lazy import LazyArray

# The views follow one course if they fit it this many times better than any other.
_BETTER = 1.6
_MATCHED = 8  # views of the second scan
_NEARLY = 0.06  # of a half turn: what a scan may lack and still be whole


class Course(Enum):
    """What the stage does after a scan."""

    BACK = "starts again"
    ON = "turns on"
    AROUND = "turns back and forth"


def course_of(data: LazyArray, count: int) -> Course | None:
    """Whether the views after the first `count` repeat those, mirror them or retrace them.

    None means that they do none of this clearly better: they show new angles, or too little.
    """
    inside = min(count, len(data) - count)
    steps = picks(inside, _MATCHED + 2)[1:-1]
    if not steps.size:
        return None
    later, same, retraced = (
        profiles_of(data, v) for v in (count + steps, steps, count - 1 - steps)
    )
    partners = {Course.BACK: same, Course.ON: -same[..., ::-1], Course.AROUND: retraced}
    misses = {course: mismatch(later, lines).mean() for course, lines in partners.items()}
    best, second, _ = sorted(misses, key=misses.__getitem__)
    return best if misses[second] > _BETTER * misses[best] + 1e-5 else None


def joins_smoothly(data: LazyArray, count: int) -> bool:
    """Whether the view after the first `count` is more like the one before it than the first."""
    first, before, after = profiles_of(data, np.array([0, count - 1, count]))
    return bool(np.linalg.norm(after - before) < np.linalg.norm(after - first))


def half_turns(angles: np.ndarray) -> int | None:
    """The signed count of half turns that one sweep fills, if it is a whole one."""
    travel = (np.unwrap(angles)[-1] - angles[0]) / np.pi
    step = abs(travel) / max(1, len(angles) - 1)
    return round(travel + np.sign(travel) * step / 2) if _fills(abs(travel), step) else None


def _fills(travel: float, step: float) -> bool:
    return is_whole(travel + step / 2, max(_NEARLY, 0.6 * step))


def continued(
    one_scan: np.ndarray, counts: Sequence[int], course: Course, turn: float
) -> np.ndarray:
    """The angles of scans with these counts of views. A stage that turns on gains `turn` a scan."""
    scans = []
    for k, count in enumerate(counts):
        is_reversed = course is Course.AROUND and k % 2
        angles = one_scan[::-1] if is_reversed else one_scan
        scans.append(angles[:count] + (k * turn if course is Course.ON else 0))
    return np.concatenate(scans)


def scans_in_parts(angles: np.ndarray, parts: Sequence[int]) -> tuple[int, ...] | None:
    """The views of each scan if each file holds whole scans; None if they were cut anywhere."""
    sweeps = np.split(angles, np.cumsum(parts)[:-1])
    steps = (np.diff(angles) + np.pi) % TURN - np.pi
    usual = typical_step(steps) * np.sign(np.median(steps))
    runs_on = np.abs(steps[np.cumsum(parts)[:-1] - 1] - usual) < 0.5 * abs(usual)
    is_cut = any(
        smooth and half_turns(sweep) is None for smooth, sweep in zip(runs_on, sweeps, strict=False)
    )
    if min(parts) < 2 or (is_cut and divide_into_scans(angles, np.pi)):
        return None
    turns = [full_turns(sweep) or () for sweep in sweeps]
    return tuple(
        count
        for part, counts in zip(parts, turns, strict=True)
        for count in ((*counts[:-1], part - sum(counts[:-1])) if counts else (part,))
    )
