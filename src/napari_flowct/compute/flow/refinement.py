"""Refining a flow against the projections.

Frames carry motion artifacts and streaks, and a flow fitted to them inherits both. Here each scan
is instead compared, along bent rays, with a clean image made from its neighbors too. What is left
over is back projected, and how it differs from scan to scan is the evidence for a Gauss-Newton
step. It vanishes at the true flow, whatever the artifacts of the frames.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_flowct.compute.acquisition import Acquisition
from napari_flowct.compute.flow.evidence import Evidence, meet, times, wedge_evidence
from napari_flowct.compute.flow.field import Flow
from napari_flowct.compute.flow.lattice import Lattice
from napari_flowct.compute.flow.modes import ModeFit
from napari_flowct.compute.flow.regions import confidence, find_static
from napari_flowct.compute.flow.steps import jumping_share
from napari_flowct.compute.flow.timeline import Timeline
from napari_flowct.compute.progress import notify, part
from napari_flowct.compute.reconstruction.fusion import Fusion
from napari_flowct.compute.reconstruction.quality import undersampling

_STAGE = "Refining"
_NEIGHBORS = 2
_TOLERANCES = (0.1, 0.02)  # pixels, in the first rounds; see ModeFit.fit
_MOST_ROUNDS = 7
_SETTLED = 0.015  # pixels: a round that changes the flow by less is the last
_WORSE = 1.2  # times the least misfit so far: the rounds are running away
_UNSETTLED = (
    "The flow did not settle, so the round that fitted best was kept. The motion may be too fast "
    "or the object may change too much: look at the misfit before you trust the flow."
)


def refine(
    acquisition: Acquisition,
    lattice: Lattice,
    pairs: np.ndarray,
    *,
    motion: str,
    smoothness: float | None,
    rounds: int | None,
    static: np.ndarray | bool | None,
    conserve: str,
) -> Flow:
    """The flow, from `register`'s displacements. The settings are those of `estimate_flow`."""
    timeline = Timeline(acquisition, jumping=float(motion == "steps"))
    fit = ModeFit(lattice, timeline, motion, smoothness)
    limit = rounds or _MOST_ROUNDS
    tolerances = [*_TOLERANCES[: limit - 1], *[0.0] * limit][:limit]

    def observed(amounts: np.ndarray) -> np.ndarray:
        return lattice.at_cells(np.tensordot(timeline.observe.astype(np.float32), amounts, 1))

    amounts = timeline.through(pairs, timeline.jumping)
    mask = static if isinstance(static, np.ndarray) else None
    flow = best = replace(lattice.flow(*timeline.as_knots(amounts)), static=mask)
    fusion = Fusion(acquisition, flow, neighbors=_NEIGHBORS, conserve=conserve)
    least_misfit, anchors = np.inf, None
    look_for_jumps = 0 if motion == "auto" else None

    for done, tolerance in enumerate(tolerances):
        # How many rounds there will be is not known, so each takes a share of what is left.
        start, width = 1 - 0.7**done, 0.3 * 0.7**done
        with part(_STAGE, start, start + width / 2):
            fusion.follow(flow)
            fusion.run(int(np.clip(undersampling(acquisition) / 2, 1, 6)))
        evidence, before = _compare(fusion, lattice), observed(amounts)
        if done > len(_TOLERANCES) and evidence.misfit > _WORSE * least_misfit:
            notify(_UNSETTLED)
            flow = best
            break
        if evidence.misfit < least_misfit and (done or motion != "steady"):
            least_misfit, best = evidence.misfit, flow
        if anchors is not None:  # static cells were not measured again, and still say "no motion"
            evidence = evidence.plus(anchors.shifted(-before))
        fit.fit(evidence, before, tolerance)
        amounts = fit.amounts()
        if done == look_for_jumps and fit.modes:
            pairs = np.tensordot(timeline.between_middles.astype(np.float32), amounts, 1)
            with part(_STAGE, start + 0.8 * width, start + width):
                share = jumping_share(acquisition, lattice, timeline, pairs, conserve)
            if 0 < share < 1 and not done:  # a rough flow can mimic a mixture: look again later
                look_for_jumps = len(_TOLERANCES)
            elif share:
                timeline.jumping, amounts = share, timeline.through(pairs, share)

        after, sure = observed(amounts), confidence(fusion.images, fusion.noise, lattice.cell)
        if static is None and not (tolerance and fit.modes):
            mask = find_static(after, fit.errors(), sure)
            anchors = evidence.at_rest(mask)
        flow = replace(lattice.flow(*timeline.as_knots(amounts)), static=mask)
        settled = not tolerance and _change(evidence, after - before) < _SETTLED
        if not fit.modes or (settled and rounds is None):
            break

    report: dict[str, Any] = {
        "motion": _kind(flow, timeline),
        "modes": len(fit.modes),
        "smoothness": [mode.length for mode in fit.modes],
        "priors": [mode.prior for mode in fit.modes],
        "rounds": done + 1,
    }
    return replace(flow, confidence=sure, report=report)


def _compare(fusion: Fusion, lattice: Lattice) -> Evidence:
    """The evidence for a change of the flow, in units of the noise."""
    clean, unit = fusion.images, np.float32(fusion.noise)
    # With few views the clean images bend to the last flow, so that its errors come back as
    # evidence, like more noise.
    missed = max(1, undersampling(fusion.acquisition) / 3) ** 0.7
    moving = ~fusion.flow.static_mask()

    def unsmoothed(k: int) -> list[np.ndarray]:
        """The scan's image with all its noise, and another draw of that noise."""
        scan = fusion.scan(k)
        misfit = scan.misfit(clean[k])
        raw = clean[k] + scan.invert(misfit, where=moving)
        # Random signs keep the noise of each view and cancel the rest.
        signs = np.random.default_rng(k).choice([-1, 1], len(misfit))
        misfit.T[:] *= (signs * np.sqrt(missed)).astype(np.float32)
        return [raw, scan.invert(misfit, where=moving), clean[k]]

    images = fusion.map(unsmoothed)
    first_angle = float(fusion.acquisition.angles[0])

    def compare(k: int) -> Evidence:
        both = [list(pair) for pair in zip(images[k], images[k + 1], strict=True)]
        (raw, noise, pair), seen = meet(both, fusion.flow, k + 1.0, fusion.conserve)
        changes = np.stack([raw[0] - raw[1], noise[1] - noise[0]]) / unit
        template = (pair[0] + pair[1]) / (2 * unit)
        return wedge_evidence(changes, template, seen, first_angle, lattice.cell)

    return Evidence.join(fusion.map(compare, len(clean) - 1))


def _change(evidence: Evidence, step: np.ndarray) -> float:
    """The RMS of a change of the displacements, where and as far as the data see it."""
    strength = np.trace(evidence.tensor, axis1=1, axis2=2).sum(dtype=float)
    squares = (step * times(evidence.tensor, step)).sum(dtype=float)
    return float(np.sqrt(max(squares, 0) * step.shape[1] / (strength or 1)))


def _kind(flow: Flow, timeline: Timeline) -> str:
    if not flow.coefficients.any():
        return "none"
    if len(flow.times) == 1:
        return "steady"
    return {0.0: "smooth", 1.0: "steps"}.get(timeline.jumping, "smooth, with pauses")
