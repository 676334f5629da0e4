"""Lowering the objective by changing the flow, in turns with the images.

    E(x, v) = the terms of `reconstruction.objective` + S(v)
    S(v) = B / (2 + 2 B / N),    B = α Σ |∇² d_k|²

B is the bending energy (Rueckert et al., 1999) of the displacements d_k from scan to scan, or its
like of third order. The low-rank fit chooses α and the order from the data. S levels off at what
the N coefficients of a displacement could gain on noise, so a wrong α cannot outweigh the views.

The search direction is a Gauss-Newton step; see `linearization`. The images then follow the new
flow, and it is kept only if E has fallen.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_flowct.compute.estimation.checks.regions import confidence, find_static
from napari_flowct.compute.estimation.equations.control_grid import ControlGrid
from napari_flowct.compute.estimation.equations.linearization import flow_equations, unsmoothed
from napari_flowct.compute.estimation.equations.structure_tensor import (
    NormalEquations,
    times,
)
from napari_flowct.compute.estimation.models.axis_offset import axis_offset
from napari_flowct.compute.estimation.models.bodies import Deformation
from napari_flowct.compute.estimation.models.field_fit import report_of
from napari_flowct.compute.estimation.models.low_rank import LowRankFit
from napari_flowct.compute.estimation.models.timeline import Timeline
from napari_flowct.compute.estimation.search.assembly import parted_flow, whole_flow
from napari_flowct.compute.estimation.search.body_search import BodySearch, Drawn
from napari_flowct.compute.estimation.search.jolts import find_jolts
from napari_flowct.compute.estimation.search.load_steps import jumping_share
from napari_flowct.compute.measurement.acquisition import Acquisition
from napari_flowct.compute.motion.field import Flow, jolts_of
from napari_flowct.compute.reconstruction.choices import choose_sign
from napari_flowct.compute.reconstruction.image_step import ImageSolver, default_steps
from napari_flowct.compute.reconstruction.objective import (
    Balance,
    Objective,
    frame_noise,
    scan_noise,
    undersampling,
)
from napari_flowct.compute.reconstruction.outside import outside_margin
from napari_flowct.compute.runtime.progress import notify, part

_STAGE = "Refining"
# The images only serve as templates, and few views need more neighbors to make a clean one.
_VARIATION, _NEIGHBORS = 0.85, (2, 5)
_TOLERANCES = (0.1, 0.02)  # pixels, in the first rounds; see LowRankFit.fit
# Pixels. A longer step leaves roughness in proportion to itself. In a sudden motion each band is
# seen to move only once, so that nothing refutes it, and a further round must drop it.
_NONLINEAR = 0.15
_MOST_ROUNDS = 7
SETTLED = 0.015  # pixels: a round that changes the flow by less is the last


@dataclass(frozen=True, eq=False)
class _Estimate:
    """A flow as `amounts` of the timeline's basis, with the mask that is static, and its report."""

    amounts: np.ndarray
    static: np.ndarray | None
    report: dict[str, Any]


class FlowSolver:
    """The state of the iteration, from `register`'s displacements between `pairs` of frames.

    The other settings are those of `estimate_flow`.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        grid: ControlGrid,
        pairs: np.ndarray,
        *,
        motion: str,
        smoothness: float | None,
        static: np.ndarray | bool | None,
        conserve: str,
    ) -> None:
        self._acquisition, self._grid, self._conserve = acquisition, grid, conserve
        self._finds_static = static is None
        self._finds_jumps = motion == "auto"
        self._timeline = Timeline(acquisition, jumping=float(motion == "steps"))
        self._anchors: NormalEquations | None = None
        mask = static if isinstance(static, np.ndarray) else None
        if motion == "steady":
            pairs = np.broadcast_to(pairs.mean(axis=0), pairs.shape)
        self._kept = _Estimate(self._timeline.through(pairs, self._timeline.jumping), mask, {})
        self._balance = template_balance(acquisition, self.flow, conserve)
        self._rounds = 0
        self.images = ImageSolver(Objective(acquisition, self.flow, self._balance, conserve))
        self._steps = default_steps(acquisition, self._balance.margin)
        with part(_STAGE, 0, 0.1):
            self.images.run(self._steps // 2)
        if motion in ("auto", "smooth") and len(jolts := find_jolts(self.images)):
            self._timeline = Timeline(acquisition, 0.0, jolts)
            self._kept = _Estimate(self._timeline.with_jolts(pairs), mask, {})
            self.images = ImageSolver(Objective(acquisition, self.flow, self._balance, conserve))
            with part(_STAGE, 0.1, 0.15):
                self.images.run(self._steps // 2)
        self._value = self.images.value  # the least E, without S, that the kept flow has had
        self._fit = LowRankFit(grid, self._timeline, motion, smoothness)

    @property
    def flow(self) -> Flow:
        return self._as_flow(self._kept)

    def result(self, bodies: Drawn | bool | None, rings: np.ndarray | float) -> Flow:
        """The flow with its errors, in the user's `bodies`, or with None in any that are found.

        `rings` is what was taken out of the views, as an image in attenuation per pixel.
        """
        flow, smooth = self.flow, Deformation(self._kept.amounts, self._fit)
        confidence = self._confidence()
        mask = None if self._finds_static else self._kept.static
        rings = rings / self._balance.noise
        search = BodySearch(self._acquisition, self.images, smooth, flow, mask, rings)
        found = search.found() if bodies is None else None
        if isinstance(bodies, Drawn):
            found = search.given(bodies)
        if not (flow.report or found or smooth.rests):
            notify(
                "No refinement of the flow fitted the views better, so it rests on the frames "
                "alone. Look at the misfit before you trust it."
            )
        report = {"motion": kind_of(flow), **report_of([]), **flow.report, "rounds": self._rounds}
        if found:
            flow = parted_flow(found, self._grid, self._finds_static)
        else:
            flow = whole_flow(smooth, self._kept.static)
        return replace(flow, confidence=confidence, report={**report, **flow.report})

    def axis_offset(self) -> float:
        return axis_offset(self._acquisition, self._fit)

    def run(self, rounds: int | None) -> None:
        limit = rounds or _MOST_ROUNDS
        tolerances = list(_TOLERANCES[: limit - 1])
        for done in range(limit):
            jumping, self._rounds = self._timeline.jumping, done + 1
            tolerance = tolerances.pop(0) if tolerances else 0.0
            may_settle = not tolerance and rounds is None
            # How many rounds there will be is not known, so each takes a share of what is left.
            with part(_STAGE, 1 - 0.85 * 0.7**done, 1 - 0.85 * 0.7 ** (done + 1)):
                change = self.step(tolerance, may_settle)
            if not (self._fit.terms and (change or tolerance)):
                break
            if may_settle and change < SETTLED and jumping == self._timeline.jumping:
                break
            has_time = done + 2 + len(tolerances) < limit
            if change > _NONLINEAR and self._fit.is_sudden and has_time:
                tolerances.insert(0, 2 * change)
            elif change and all(self._fit.is_affine(term) for term in self._fit.terms):
                tolerances.clear()  # nothing of the first flow's roughness is left to drop

    def step(self, tolerance: float, may_settle: bool) -> float:
        """Try another flow, and return by how many pixels it differs, or 0 if it is not kept.

        If the fit `may_settle`, a flow that hardly differs is kept without trying.
        """
        images = unsmoothed(self.images, self._acquisition)
        equations = flow_equations(self.images, images, self.flow, self._grid.cell)
        before = self._observed(self._kept.amounts)
        del images
        if self._anchors is not None:  # static cells were not measured, and still say "no motion"
            equations = equations.plus(self._anchors.shifted(-before))
        self._fit.fit(equations, before, tolerance)
        amounts, static, jumping = self._fit.amounts(), self._kept.static, self._timeline.jumping
        # A rough flow can mimic jumps, so they are looked for once it is no longer rough.
        if self._finds_jumps and self._fit.terms and not tolerance:
            with part(_STAGE, 0.3, 0.7):
                amounts = self._with_jumps(amounts)
        after = self._observed(amounts)
        if self._finds_static and not (tolerance and self._fit.terms):
            static = find_static(after, self._fit.errors(), self._confidence())
            self._anchors = equations.at_rest(static)
        proposal = _Estimate(amounts, static, report_of(self._fit.terms))
        change = seen_change(equations, after - before)
        is_alike = jumping == self._timeline.jumping and _is_same(static, self._kept.static)
        if may_settle and is_alike and self._kept.report and 0 < change < SETTLED:
            self._kept = proposal  # E cannot tell the two apart, and the images serve for both
            return change

        self._follow(proposal, 0.7, 0.9)
        if self.images.value + self._bending(proposal) >= self._value + self._bending(self._kept):
            self._timeline.jumping = jumping
            self._follow(self._kept, 0.9, 1)
            self._value = min(self._value, self.images.value)
            return 0.0
        self._kept, self._value = proposal, self.images.value
        return change

    def _follow(self, estimate: _Estimate, start: float, stop: float) -> None:
        with part(_STAGE, start, stop):
            self.images.follow(self._as_flow(estimate))
            self.images.run(self._steps // 4)

    def _bending(self, estimate: _Estimate) -> float:
        """S. Where the fit finds no term worth its freedom, α is infinite."""
        count = estimate.amounts[0].size
        if not self._fit.terms:
            return count / 2 * bool(estimate.amounts.any())
        roughest = min(self._fit.terms, key=lambda term: term.length)
        pairs = self._pairs(estimate.amounts)
        squares = (self._grid.roughness(d, roughest.order) * roughest.weights for d in pairs)
        bending = roughest.stiffness * sum(float(square.sum()) for square in squares)
        return bending / (1 + bending / count) / 2

    def _with_jumps(self, amounts: np.ndarray) -> np.ndarray:
        """Move a share of the motion between the scans, if that lowers E."""
        pairs, through = self._pairs(amounts), self._timeline.through
        fastest = np.argmax(np.median(np.abs(pairs).sum(axis=1).reshape(len(pairs), -1), axis=1))

        def jumping(share: float) -> np.ndarray:
            """With no jumps the fit keeps its own timing, which may be a jolt within a scan."""
            return through(pairs, share) if share else amounts

        def flow_for(share: float) -> Flow:
            return self._as_flow(_Estimate(jumping(share), None, {}))

        given = self._acquisition, int(fastest), flow_for, self._balance, self._conserve
        share = jumping_share(*given)
        self._finds_jumps, self._timeline.jumping = False, share
        return jumping(share)

    def _pairs(self, amounts: np.ndarray) -> np.ndarray:
        return np.tensordot(self._timeline.between_middles.astype(np.float32), amounts, 1)

    def _observed(self, amounts: np.ndarray) -> np.ndarray:
        observe = self._timeline.observe.astype(np.float32)
        return self._grid.at_cells(np.tensordot(observe, amounts, 1))

    def _as_flow(self, estimate: _Estimate) -> Flow:
        flow = self._grid.flow(*self._timeline.as_knots(estimate.amounts))
        return replace(flow, static=estimate.static, report=estimate.report)

    def _confidence(self) -> np.ndarray:
        objective = self.images.objective
        noise = frame_noise(1.0, objective.views)
        return confidence(objective.inner(self.images.images), noise, self._grid.cell)


def _is_same(a: np.ndarray | None, b: np.ndarray | None) -> bool:
    """Of two masks, where None marks nothing."""
    return not np.logical_xor(False if a is None else a, False if b is None else b).any()


def template_balance(acquisition: Acquisition, flow: Flow, conserve: str) -> Balance:
    """The weights of the images that a flow is fitted with."""
    balance = Balance(
        scan_noise(acquisition).effect,
        _VARIATION,
        int(np.clip(1.5 * undersampling(acquisition), *_NEIGHBORS)),
        lenient=True,
        margin=outside_margin(acquisition),
    )
    return choose_sign(acquisition, flow, balance, conserve)


def seen_change(equations: NormalEquations, step: np.ndarray) -> float:
    """The RMS of a change of the displacements, where and as far as the data see it."""
    strength = np.trace(equations.tensor, axis1=1, axis2=2).sum(dtype=float)
    squares = (step * times(equations.tensor, step)).sum(dtype=float)
    return float(np.sqrt(max(squares, 0) * step.shape[1] / (strength or 1)))


def kind_of(flow: Flow) -> str:
    if not flow.coefficients.any():
        return "none"
    if len(flow.times) == 1:
        return "steady"
    if len(jolts_of(flow)):
        return "jolt"
    during = flow.coefficients[flow.times % 0.25 == 0].any()
    if not (flow.times % 0.25).any():
        return "smooth"
    return "smooth, with pauses" if during else "steps"
