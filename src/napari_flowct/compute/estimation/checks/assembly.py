"""An estimate as a `Flow`, with its errors and a report of what was chosen."""

from dataclasses import replace

import numpy as np

from napari_flowct.compute.estimation.checks import uncertainty
from napari_flowct.compute.estimation.models.motion import Motion
from napari_flowct.compute.estimation.search.levels import Estimate
from napari_flowct.compute.estimation.search.options import Options
from napari_flowct.compute.motion.field import JUMP, Flow, jolts_of, moves
from napari_flowct.compute.motion.reshaping import stack_flow
from napari_flowct.compute.motion.sampling import integrated
from napari_flowct.compute.runtime.threads import quiet_blas

_TURN = 2.0**-11  # scans in which one step's velocity turns into that of the next


def finished(estimate: Estimate, options: Options, shape: tuple[int, ...]) -> Flow:
    """For images of this `shape`."""
    motion, flow = estimate.motion, estimate.motion.flow
    with quiet_blas():
        fields = uncertainty.blended_fields(motion)
        errors = uncertainty.flow_errors(estimate, fields)
    if flow.partition:
        times, rates = motion.timeline.as_knots(motion.courses)
        blended = motion.grid.flow(np.tensordot(rates, fields, 1), times)
        flow = replace(blended, partition=flow.partition, axis=flow.axis)
    flow = replace(flow, errors=errors)
    if estimate.setting.motion == "steps" != options.motion:
        flow = _spread(flow, motion.timeline.n_scans)
    report = {
        "method": "spline",
        "binning": estimate.setting.binning,
        "scans": motion.timeline.n_scans,
        "motion": _kind_of(flow),
        "modes": len(motion.terms),
        "smoothness": [round(min(f.length for f in term.fields), 1) for term in motion.terms],
        "priors": ["waves"] * len(motion.terms),
        "travels": motion.travels,
        "rounds": estimate.rounds,
        "bodies": len(motion.bodies.pieces),
        "error_length": round(uncertainty.error_length(motion), 1),
        "depth": estimate.depth,
        "spacing": motion.grid.spacing,
        "motion_asked": options.motion,
    }
    static = _resting(motion) if options.static is None else motion.static
    confidence = uncertainty.confidence(estimate)
    flow = replace(flow, static=static, confidence=confidence, report=report)
    return stack_flow(flow) if len(flow.shape) < len(shape) else flow


def _spread(flow: Flow, n_scans: int) -> Flow:
    """The same steps, each taken evenly from the middle of one scan to that of the next."""
    middles = np.arange(n_scans) + 0.5
    times = np.add.outer(middles[1:-1], [-_TURN, _TURN]).ravel() if n_scans > 2 else np.zeros(1)

    def evened(own: Flow, values: np.ndarray | None) -> np.ndarray | None:
        if values is None:
            return None
        steps = [integrated(replace(own, coefficients=values), t, t + 1) for t in middles[:-1]]
        return np.repeat(steps, 2, axis=0)[1 : 1 + len(times)]

    def spread(own: Flow) -> Flow:
        values = {name: evened(own, getattr(own, name)) for name in ("coefficients", "errors")}
        return replace(own, times=times, **values)  # type: ignore[arg-type]

    parts = flow.partition and replace(
        flow.partition, flows=tuple(map(spread, flow.partition.flows))
    )
    return replace(spread(flow), partition=parts)


def _resting(motion: Motion) -> np.ndarray | None:
    """The pixels that only ever belong to a body at rest."""
    flow = motion.flow
    if flow.partition is None:
        return None if moves(flow) else np.ones((1,) * len(flow.shape), bool)
    rests = np.array([False, *(not moves(body) for body in flow.partition.flows)])
    if not rests.any():
        return None
    moments = np.arange(0, motion.timeline.n_scans + 0.1, 0.5).tolist()
    return np.all([rests[flow.partition.filled(time)] for time in moments], axis=0)


def _kind_of(flow: Flow) -> str:
    if not moves(flow):
        return "none"
    if len(flow.times) == 1:
        return "steady"
    if len(jolts_of(flow)):
        return "jolt"
    is_jump = flow.times % 1 == 1 - JUMP
    if not is_jump.any():
        return "smooth"
    return "smooth, with pauses" if flow.coefficients[~is_jump].any() else "steps"
