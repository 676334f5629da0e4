"""The flow of a long series, from overlapping windows of scans."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from napari_flowct.compute.motion.field import Flow, coefficients_at

_WINDOW, _OVERLAP = 12, 3  # scans


def flow_windows(n_scans: int, method: str | None = None) -> list[slice]:
    """Overlapping runs of scans whose flows are estimated apart. Memory then does not grow."""
    if method == "horn-schunck":  # one system over all frames
        return [slice(0, n_scans)]
    count = max(1, -(-(n_scans - _OVERLAP) // (_WINDOW - _OVERLAP)))
    starts = [(n_scans - _OVERLAP) * k // count for k in range(count + 1)]
    return [slice(start, stop + _OVERLAP) for start, stop in pairwise(starts)]


def join_flows(flows: Sequence[Flow], windows: Sequence[slice]) -> Flow:
    """One flow from those of the windows, which fade into each other where they overlap."""
    if len(flows) == 1:
        return flows[0]
    starts = [window.start for window in windows]
    fades = [t for start in starts[1:] for t in (start + 1.0, start + _OVERLAP - 1.0)]
    times = np.unique(
        np.concatenate([fades, *(f.times + s for f, s in zip(flows, starts, strict=True))])
    )
    places = np.interp(times, fades, np.repeat(np.arange(len(flows)), 2)[1:-1])
    coefficients = np.zeros((len(times), *flows[0].coefficients.shape[1:]), np.float32)
    for index, (flow, start) in enumerate(zip(flows, starts, strict=True)):
        for knot in np.flatnonzero(np.abs(places - index) < 1):
            share = 1 - abs(places[knot] - index)
            coefficients[knot] += share * coefficients_at(flow, times[knot] - start)
    if flows[0].report.get("motion_asked") == "steady":
        coefficients, times = np.mean([flow.coefficients for flow in flows], axis=0), np.zeros(1)
    masks = [flow.static for flow in flows if flow.static is not None]
    maps = [flow.confidence for flow in flows if flow.confidence is not None]
    report = {}
    for key, first in flows[0].report.items():
        values = [flow.report[key] for flow in flows]
        report[key] = first if values.count(first) == len(values) else values
    return replace(
        flows[0],
        coefficients=coefficients,
        times=times,
        static=np.all(masks, axis=0) if masks else None,
        confidence=np.max(maps, axis=0) if maps else None,
        report={**report, "scans": windows[-1].stop, "windows": len(flows)},
    )
