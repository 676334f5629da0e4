"""Lowering the objective by letting parts of the matter move apart.

A smooth flow suggests the bodies. Their motions, their borders and the images then take turns. They
are kept if E falls, with each fitted number charged for on both sides.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_flowct.compute.estimation.models.bodies import COST, Bodies, Deformation, Motion
from napari_flowct.compute.estimation.search import borders
from napari_flowct.compute.estimation.search.body_fit import BodyFit
from napari_flowct.compute.measurement.acquisition import Acquisition
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.reconstruction.correction import correction_bytes
from napari_flowct.compute.reconstruction.image_step import ImageSolver, default_steps
from napari_flowct.compute.reconstruction.objective import Objective
from napari_flowct.compute.runtime.memory import job_room
from napari_flowct.compute.runtime.progress import notify, part

_STAGE = "Finding bodies"
_MOST_ROUNDS = 5
_SETTLED = 0.02  # pixels per scan: a round that changes the flow by less is the last
MOST_BODIES = 2000
# A flow that is smooth over less than this share of a spacing is as rough as its grid allows.
_ROUGH = 0.6
# In E: what bodies must gain, and the loss at which they are given up after two rounds.
_MARGIN, _HOPELESS = 60.0, 200.0
# The share of E that may be lost by letting a piece rest whose motion the data cannot tell.
_REST_BONUS = 0.003


class Drawn(NamedTuple):
    """A user's labels, and the time that they hold for."""

    labels: np.ndarray
    time: float


class BodySearch:
    """Goes on from a `smooth` flow and the images that follow it.

    `static` is the user's mask. `rings` is what was taken out of the images for standing still, in
    their unit: it may be the wall of a tube.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        images: ImageSolver,
        smooth: Deformation,
        flow: Flow,
        static: np.ndarray | None,
        rings: np.ndarray | float,
    ) -> None:
        self._acquisition, self._images, self._static = acquisition, images, static
        self._smooth, self._flow, self._rings = smooth, flow, rings
        self._steps = default_steps(acquisition, images.objective.margin)

    def given(self, drawn: Drawn) -> Bodies:
        labels = borders.completed(drawn.labels, borders.pieces_of_matter(self._image(drawn.time)))
        bodies = self._fitted(labels, drawn.time, np.inf, given=True)
        assert bodies is not None
        return bodies

    def found(self) -> Bodies | None:
        """None if the motion is best taken as smooth."""
        if self._smooth.rests or self._smooth.fit.motion == "steady":  # borders would move
            return None
        time, best, least = self._acquisition.n_scans // 2 + 0.5, None, None
        value = self._images.value + COST / 2 * self._smooth.freedom
        for turn, (labels, margin) in enumerate(self._proposals(self._image(time), time)):
            if not self._has_room(int(labels.max())):
                break
            with part(_STAGE, turn / 2, (turn + 1) / 2):
                if turn:
                    self._images.follow(self._flow)
                    self._images.run(self._steps // 2)
                bodies = self._fitted(labels, time, value + _HOPELESS - margin, given=False)
                if bodies is None:
                    continue
                least = least or self._energy(self._flow, self._smooth.freedom)
                energy = self._energy(bodies.flow, bodies.freedom) + margin
            if energy < least:
                best, least = bodies, energy
            if best and not any(map(_is_rough, best.motions)):
                break
        return best

    def _has_room(self, count: int) -> bool:
        """For two sets of images, which follow the bodies at once."""
        needed = 2 * correction_bytes(self._acquisition, self._images.objective.margin, count)
        if needed <= job_room():
            return True
        notify(
            f"The matter may be up to {count} bodies that move apart, but the flow is left smooth: "
            f"trying them needs {needed / 1e6:,.0f} MB. Raise the memory budget, or crop the data."
        )
        return False

    def _proposals(self, image: np.ndarray, time: float) -> Iterator[tuple[np.ndarray, float]]:
        """Pieces parted by air and cracks, then grains that touch; and what each must gain."""
        fit, flow, count = self._smooth.fit, self._flow, self._acquisition.n_scans
        labels = pieces = borders.pieces_of_matter(image)
        is_affine, is_rough = all(map(fit.is_affine, fit.terms)), _is_rough(self._smooth)
        if not is_affine:
            labels = borders.cut_at_cracks(pieces, flow, time, count)
        if 1 < labels.max() <= MOST_BODIES:
            if pieces.max() > 1 and borders.moved_unseen(pieces, flow, image, time):
                yield labels, -_REST_BONUS * self._images.value
            elif (
                is_rough
                or labels.max() > pieces.max()
                or (not is_affine and borders.strained_apart(pieces, flow, time, count))
            ):
                yield labels, _MARGIN
        if (
            is_rough
            and labels.max() < (grains := borders.cut_at_necks(pieces)).max() <= MOST_BODIES
        ):
            yield grains, _MARGIN

    def _fitted(self, labels: np.ndarray, time: float, bound: float, given: bool) -> Bodies | None:
        """None as soon as it is clear that E will not fall below the `bound`."""
        smooth = self._smooth.fit
        motions = (self._smooth,) * int(labels.max())
        bodies = Bodies(labels, time, motions, smooth.timeline, self._static)
        fit = BodyFit(self._acquisition, smooth, given)
        matter = labels > 0
        before = self._flow.velocity(time)[:, matter]
        for done in range(_MOST_ROUNDS):
            with part(_STAGE, 0.8 * done / _MOST_ROUNDS, 0.8 * (done + 1) / _MOST_ROUNDS):
                bodies = fit.improved(bodies, self._images, settled=done > 0)
                self._images.follow(bodies.flow)
                self._images.run(self._steps // 2, _STAGE)
            before, earlier = bodies.flow.velocity(time)[:, matter], before
            if (
                done
                and not given
                and (
                    len(bodies.motions) < 2
                    or self._images.value + COST / 2 * bodies.freedom > bound
                )
            ):
                return None
            if done > 1 and np.linalg.norm(before - earlier, axis=0).mean() < _SETTLED:
                break
        return bodies

    def _energy(self, flow: Flow, freedom: float) -> float:
        """From a fresh start, so that all flows get the same number of steps."""
        old = self._images.objective
        solver = ImageSolver(Objective(self._acquisition, flow, old.balance, old.conserve))
        with part(_STAGE, 0.8, 1):
            solver.run(self._steps, _STAGE)
        return solver.value + COST / 2 * freedom

    def _image(self, time: float) -> np.ndarray:
        scan = min(int(time), self._acquisition.n_scans - 1)
        return self._images.objective.inner(self._images.images[scan]) + self._rings


def _is_rough(motion: Motion) -> bool:
    return isinstance(motion, Deformation) and any(
        term.length < max(_ROUGH * motion.fit.grid.spacing, 3) for term in motion.fit.terms
    )
