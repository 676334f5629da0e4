"""Refining a flow against the projections.

Frames carry motion artifacts and streaks, and a flow fitted to them inherits both. Here each scan
is instead compared, along bent rays, with a clean image made from its neighbors too. What is left
over is back projected, and how it differs from scan to scan is the equations for a Gauss-Newton
step. It vanishes at the true flow, whatever the artifacts of the frames.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_flowct.compute.estimation.control_grid import ControlGrid
from napari_flowct.compute.estimation.low_rank import LowRankFit
from napari_flowct.compute.estimation.regions import confidence, find_static
from napari_flowct.compute.estimation.steps import jumping_share
from napari_flowct.compute.estimation.structure_tensor import (
    NormalEquations,
    band_equations,
    symmetric_warp,
    times,
)
from napari_flowct.compute.estimation.timeline import Timeline
from napari_flowct.compute.measurement.acquisition import Acquisition
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.reconstruction.fusion import Fusion
from napari_flowct.compute.runtime.progress import notify, part

_STAGE = "Refining"
_NEIGHBORS = 2
_TOLERANCES = (0.1, 0.02)  # pixels, in the first rounds; see LowRankFit.fit
_MOST_ROUNDS = 7
_SETTLED = 0.015  # pixels: a round that changes the flow by less is the last
_WORSE = 1.2  # times the least misfit so far: the rounds are running away
_UNSETTLED = (
    "The flow did not settle, so the round that fitted best was kept. The motion may be too fast "
    "or the object may change too much: look at the misfit before you trust the flow."
)


def refine(
    acquisition: Acquisition,
    grid: ControlGrid,
    pairs: np.ndarray,
    *,
    motion: str,
    smoothness: float | None,
    rounds: int | None,
    static: np.ndarray | bool | None,
    conserve: str,
) -> Flow:
    """The flow, from `register`'s displacements. The settings are those of `estimate_flow`."""
    state = _Estimate(acquisition, grid, pairs, motion, smoothness, static, conserve)
    limit = rounds or _MOST_ROUNDS
    tolerances = [*_TOLERANCES[: limit - 1], *[0.0] * limit][:limit]
    fusion = Fusion(acquisition, state.flow, neighbors=_NEIGHBORS, conserve=conserve)
    least_misfit, best = np.inf, state.flow

    for done, tolerance in enumerate(tolerances):
        # How many rounds there will be is not known, so each takes a share of what is left.
        start, width = 1 - 0.7**done, 0.3 * 0.7**done
        with part(_STAGE, start, start + width / 2):
            fusion.follow(state.flow)
            fusion.run(int(np.clip(fusion.undersampling / 2, 1, 6)))
        equations = _compare(fusion, grid)
        if done > len(_TOLERANCES) and equations.misfit > _WORSE * least_misfit:
            notify(_UNSETTLED)
            state.flow = best
            break
        if equations.misfit < least_misfit and (done or motion != "steady"):
            least_misfit, best = equations.misfit, state.flow
        with part(_STAGE, start + 0.8 * width, start + width):
            sure = confidence(fusion.images, fusion.noise, grid.cell)
            change = state.improve(equations, sure, tolerance, done)
        if not state.fit.terms or (rounds is None and not tolerance and change < _SETTLED):
            break
    return replace(state.flow, confidence=sure, report={**state.report(), "rounds": done + 1})


class _Estimate:
    """The flow so far, with what has been learned about its jumps and its static regions."""

    def __init__(
        self,
        acquisition: Acquisition,
        grid: ControlGrid,
        pairs: np.ndarray,
        motion: str,
        smoothness: float | None,
        static: np.ndarray | bool | None,
        conserve: str,
    ) -> None:
        self._grid, self._finds_static = grid, static is None
        self._timeline = Timeline(acquisition, jumping=float(motion == "steps"))
        self._jumping_share = partial(jumping_share, acquisition, grid, self._timeline, conserve)
        self._round_for_jumps = 0 if motion == "auto" else None
        self._amounts = self._timeline.through(pairs, self._timeline.jumping)
        self._anchors: NormalEquations | None = None
        self.fit = LowRankFit(grid, self._timeline, motion, smoothness)
        self.flow = self._flow(static if isinstance(static, np.ndarray) else None)

    def improve(
        self, equations: NormalEquations, sure: np.ndarray, tolerance: float, done: int
    ) -> float:
        """Fit the equations of a round, and return by how many pixels the flow changed."""
        before, mask = self._observed(), self.flow.static
        if self._anchors is not None:  # static cells were not measured, and still say "no motion"
            equations = equations.plus(self._anchors.shifted(-before))
        self.fit.fit(equations, before, tolerance)
        self._amounts = self.fit.amounts()
        if done == self._round_for_jumps and self.fit.terms:
            self._look_for_jumps(again=not done)
        after = self._observed()
        if self._finds_static and not (tolerance and self.fit.terms):
            mask = find_static(after, self.fit.errors(), sure)
            self._anchors = equations.at_rest(mask)
        self.flow = self._flow(mask)
        return _change(equations, after - before)

    def report(self) -> dict[str, Any]:
        return {
            "motion": _kind(self.flow, self._timeline),
            "modes": len(self.fit.terms),
            "smoothness": [term.length for term in self.fit.terms],
            "priors": [term.prior for term in self.fit.terms],
        }

    def _look_for_jumps(self, again: bool) -> None:
        timeline = self._timeline
        pairs = np.tensordot(timeline.between_middles.astype(np.float32), self._amounts, 1)
        share = self._jumping_share(pairs)
        if 0 < share < 1 and again:  # a rough flow can mimic a mixture
            self._round_for_jumps = len(_TOLERANCES)
        elif share:
            timeline.jumping, self._amounts = share, timeline.through(pairs, share)

    def _observed(self) -> np.ndarray:
        observe = self._timeline.observe.astype(np.float32)
        return self._grid.at_cells(np.tensordot(observe, self._amounts, 1))

    def _flow(self, static: np.ndarray | None) -> Flow:
        return replace(self._grid.flow(*self._timeline.as_knots(self._amounts)), static=static)


def _compare(fusion: Fusion, grid: ControlGrid) -> NormalEquations:
    """The equations for a change of the flow, in units of the noise."""
    clean, unit = fusion.images, np.float32(fusion.noise)
    # With few views the clean images bend to the last flow, so that its errors come back as
    # equations, like more noise.
    missed = max(1, fusion.undersampling / 3) ** 0.7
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

    def compare(k: int) -> NormalEquations:
        both = [list(pair) for pair in zip(images[k], images[k + 1], strict=True)]
        (raw, noise, pair), seen = symmetric_warp(both, fusion.flow, k + 1.0, fusion.conserve)
        changes = np.stack([raw[0] - raw[1], noise[1] - noise[0]]) / unit
        template = (pair[0] + pair[1]) / (2 * unit)
        return band_equations(changes, template, seen, first_angle, grid.cell)

    return NormalEquations.join(fusion.map(compare, len(clean) - 1))


def _change(equations: NormalEquations, step: np.ndarray) -> float:
    """The RMS of a change of the displacements, where and as far as the data see it."""
    strength = np.trace(equations.tensor, axis1=1, axis2=2).sum(dtype=float)
    squares = (step * times(equations.tensor, step)).sum(dtype=float)
    return float(np.sqrt(max(squares, 0) * step.shape[1] / (strength or 1)))


def _kind(flow: Flow, timeline: Timeline) -> str:
    if not flow.coefficients.any():
        return "none"
    if len(flow.times) == 1:
        return "steady"
    return {0.0: "smooth", 1.0: "steps"}.get(timeline.jumping, "smooth, with pauses")
