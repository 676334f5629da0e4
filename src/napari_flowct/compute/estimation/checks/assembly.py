"""An estimate as a `Flow`, with its errors and a report of what was chosen."""

from dataclasses import replace

import numpy as np

from napari_flowct.compute.estimation.checks import uncertainty
from napari_flowct.compute.estimation.models.motion import Motion
from napari_flowct.compute.estimation.search.levels import Estimate
from napari_flowct.compute.estimation.search.options import Options
from napari_flowct.compute.motion.field import JUMP, Flow, jolts_of, moves
from napari_flowct.compute.motion.reshaping import stack_flow
from napari_flowct.compute.runtime.threads import quiet_blas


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
    report = {
        "method": "spline",
        "binning": estimate.setting.binning,
        "scans": motion.timeline.n_scans,
        "motion": _kind_of(flow),
        "modes": len(motion.terms),
        "smoothness": [round(min(f.length for f in term.fields), 1) for term in motion.terms],
        "priors": ["waves"] * len(motion.terms),
        "travels": False,
        "rounds": estimate.rounds,
        "bodies": len(motion.bodies.pieces),
        "error_length": round(uncertainty.error_length(motion), 1),
        "depth": estimate.depth,
        "spacing": motion.grid.spacing,
        "motion_asked": options.motion,
    }
    static = _resting(motion) if options.static is None else motion.static
    confidence = uncertainty.confidence(estimate)
    flow = replace(flow, errors=errors, static=static, confidence=confidence, report=report)
    return stack_flow(flow) if len(flow.shape) < len(shape) else flow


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
