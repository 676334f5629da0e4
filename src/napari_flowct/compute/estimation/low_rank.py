"""The flow as a sum of a few modes, each a field in space times a profile in time.

Real motion has few modes: a steady, speeding, oscillating or jolting one has one. So every pixel
helps to find the profile, and every scan helps to find the field.

Each field is also fitted to a draw of pure noise. What the fit gains on the data, less what it
gains on noise, is Stein's estimate of its true gain. That chooses how smooth a field is, and
whether a further mode is real.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from napari_flowct.compute.estimation.control_grid import Lattice
from napari_flowct.compute.estimation.structure_tensor import WEDGES, Evidence, pooled, times
from napari_flowct.compute.estimation.timeline import Timeline
from napari_flowct.compute.runtime.threads import thread_map

_MOST_MODES, _SWEEPS = 8, 2
# Stein's factor is 2. More leans toward smooth fields, which is right for the directions that the
# data hardly see, such as along an edge.
_CAUTION = 3.0
_LENGTH_STEP = {"bending": 1.5, "sharp": 1.5, "smooth": 1.3}
_SHORTEST = 2.3  # pixels: a rougher field would reshape edges instead of moving them
# A mode must lower the chi-square by this, plus this much for each pair of scans.
_LEAST_GAIN, _GAIN_PER_PAIR = 20.0, 4.0
_NOISE_BLOCK = 12  # cells: the noise of the evidence is not correlated that far


@dataclass(frozen=True)
class Mode:
    """A profile, its `fields` for the data and for noise, and the prior that they were fitted with.

    "bending" penalizes second derivatives, "smooth" third ones, and "sharp" second ones but less
    where the field is already rough, which spares narrow shear zones. `gain` is in chi-square.
    """

    profile: np.ndarray
    fields: np.ndarray
    length: float
    prior: str = "bending"
    gain: float = 0.0


class FieldFit:
    """The evidence summed over time for one profile, to which fields can be fitted."""

    def __init__(
        self, lattice: Lattice, timeline: Timeline, evidence: Evidence, variance: float, mode: Mode
    ) -> None:
        self.lattice, self.variance = lattice, variance
        distances = timeline.observe @ mode.profile
        weights = (timeline.precision @ distances.reshape(-1, WEDGES)).ravel()
        weights = np.where(weights * distances > 0, weights, 0).astype(np.float32)
        self.tensor = np.tensordot(weights * distances.astype(np.float32), evidence.tensor, 1)[None]
        self.pulls = np.stack(
            [np.tensordot(weights, p, 1) for p in (evidence.pull, evidence.noise)]
        )
        #: The chi-square of a displacement that is wrong by one pixel everywhere.
        self.per_pixel = float(np.trace(self.tensor[0]).sum(dtype=float)) / lattice.ndim / variance

    def attempt(self, start: Mode, prior: str, length: float) -> Mode:
        weights = None
        if prior == "sharp":
            rough = ndimage.gaussian_filter(self.lattice.roughness(start.fields[0]), 0.7)
            weights = 1 / np.sqrt(0.02 + rough / (rough.mean() or 1))
        fields = self.lattice.solve(
            self.tensor,
            self.pulls,
            start.fields,
            length,
            order=3 if prior == "smooth" else 2,
            weights=weights,
            slack=0.02 * self.variance,
        )
        fitted, of_noise = self.lattice.at_cells(fields)
        gain = (fitted * (2 * self.pulls[0] - times(self.tensor, fitted[None]))).sum(dtype=float)
        gain -= _CAUTION * (of_noise * self.pulls[1]).sum(dtype=float)
        return Mode(start.profile, fields, length, prior, gain / self.variance)

    def climb(self, start: Mode, prior: str, stride: int = 1) -> Mode:
        """The best length for a prior, searched outward from that of `start`."""
        best = first = self.attempt(start, prior, start.length)
        step = _LENGTH_STEP[prior] ** stride
        shortest = max(_SHORTEST, self.lattice.spacing / 3)
        for factor in step, 1 / step:
            while shortest <= best.length * factor <= 2 * max(self.lattice.shape):
                trial = self.attempt(best, prior, best.length * factor)
                if trial.gain <= best.gain + 0.5:
                    break
                best = trial
            if best is not first:
                break
        return best

    def stiffest(self, best: Mode, tolerance: float) -> Mode:
        """The stiffest field that explains the data to within `tolerance` pixels of the best."""
        mode, floor = best, best.gain - tolerance**2 * self.per_pixel
        while mode.length < 2 * max(self.lattice.shape):
            trial = self.attempt(mode, mode.prior, mode.length * _LENGTH_STEP[mode.prior])
            if trial.gain < floor:
                break
            mode = trial
        return mode


class ModeFit:
    """Fits modes to evidence of whole displacements, starting from the priors it chose last."""

    def __init__(
        self, lattice: Lattice, timeline: Timeline, motion: str, smoothness: float | None
    ) -> None:
        self.lattice, self.timeline = lattice, timeline
        self.motion, self.smoothness = motion, smoothness
        self.modes: list[Mode] = []
        self.variance = self._scatter = 1.0

    def amounts(self) -> np.ndarray:
        """The coefficients of each basis function in time, `(basis, component, *counts)`."""
        total = self.lattice.zeros(self.timeline.size)
        for mode in self.modes:
            total += np.multiply.outer(mode.profile.astype(np.float32), mode.fields[0])
        return total

    def errors(self) -> np.ndarray:
        """A draw of the error of the displacements in each cell, in pixels."""
        squares = [np.square(self.lattice.at_cells(m.fields[1])).sum(axis=0) for m in self.modes]
        return np.sqrt(sum(squares, np.zeros(self.lattice.cells)))

    def fit(self, evidence: Evidence, current: np.ndarray, tolerance: float) -> None:
        """Fit anew, leaving out all that matters less than `tolerance` pixels.

        Evidence is gathered around the last flow, and repeats it wherever the data say nothing. A
        tolerance in the first rounds drops such baggage; what is real comes back in the next.
        """
        self.variance = pull_variance(evidence, evidence.noise)
        # The linear model errs in proportion to the step, and profiles must not follow that.
        self._scatter = max(self.variance, pull_variance(evidence, evidence.pull))
        self._rest = evidence.shifted(current)
        lengths, self.modes = [mode.length for mode in self.modes], []
        pairs = len(self.timeline.boundaries)
        while len(self.modes) < (1 if self.motion == "steady" else min(_MOST_MODES, pairs + 1)):
            mode = self._guess()
            if len(self.modes) < len(lengths):
                mode = replace(mode, length=lengths[len(self.modes)])
            found = self._searched(
                self._with_profile(self._refitted(mode)), tolerance, bool(self.modes)
            )
            if found is None:
                break
            self._add(found)
            for _ in range(_SWEEPS * len(self.modes) * (len(self.modes) > 1)):
                self._add(self._refitted(self._with_profile(self._take())))
        # Early modes were fitted while the later ones still disturbed them.
        for index in range(len(self.modes) * (len(self.modes) > 1)):
            if found := self._searched(self._with_profile(self._take()), tolerance, index > 0):
                self._add(found)

    def _add(self, mode: Mode) -> None:
        self.modes.append(mode)
        self._rest = self._rest.shifted(-self._displacements(mode))

    def _take(self) -> Mode:
        """Remove the oldest mode, and leave its part of the evidence to be explained again."""
        mode = self.modes.pop(0)
        self._rest = self._rest.shifted(self._displacements(mode))
        return mode

    def _displacements(self, mode: Mode) -> np.ndarray:
        distances = (self.timeline.observe @ mode.profile).astype(np.float32)
        return np.multiply.outer(distances, self.lattice.at_cells(mode.fields[0]))

    def _guess(self) -> Mode:
        """A mode whose profile is the strongest pattern in time among coarse blocks of cells."""
        evidence, ndim, pairs = self._rest, self.lattice.ndim, len(self.timeline.boundaries)
        pattern = np.ones(pairs)
        if self.motion != "steady":
            size = max(1, max(self.lattice.cells) // 8)
            strength = pooled(np.trace(evidence.tensor.sum(axis=0)), ndim, size)
            by_pair = evidence.pull.reshape(pairs, WEDGES, *evidence.pull.shape[1:]).sum(axis=1)
            scaled = pooled(by_pair, ndim, size) / np.sqrt(
                strength + 0.01 * strength.mean() + 1e-30
            )
            pattern = np.linalg.svd(scaled.reshape(pairs, -1), full_matrices=False)[0][:, 0]
        profile = self.timeline.through(pattern, self.timeline.jumping)
        return Mode(profile, self.lattice.zeros(2), self.smoothness or 2 * self.lattice.spacing)

    def _with_profile(self, mode: Mode) -> Mode:
        field = self.lattice.at_cells(mode.fields[0])
        evidence, count = self._rest, len(self._rest.pull)
        weight = (evidence.tensor.reshape(count, -1) @ (field[:, None] * field).ravel()).astype(
            float
        )
        pull = (evidence.pull.reshape(count, -1) @ field.ravel()).astype(float)
        if not (pull.any() and weight.sum() > 0):
            return mode
        others = pull_variance(evidence, evidence.shifted(-self._displacements(mode)).pull)
        profile = self.timeline.fit(pull, weight, max(self._scatter, others), self.motion)
        size = np.abs(self.timeline.observe @ profile).max()
        if not size:
            return mode
        return replace(mode, profile=profile / size, fields=mode.fields * np.float32(size))

    def _refitted(self, mode: Mode) -> Mode:
        fit = FieldFit(self.lattice, self.timeline, self._rest, self.variance, mode)
        return fit.attempt(mode, mode.prior, mode.length)

    def _searched(self, mode: Mode, tolerance: float, minor: bool) -> Mode | None:
        """The mode with the best prior, or None if it is not real."""
        fit = FieldFit(self.lattice, self.timeline, self._rest, self.variance, mode)
        least = _LEAST_GAIN + _GAIN_PER_PAIR * len(self.timeline.boundaries)
        if minor:
            least += tolerance**2 * fit.per_pixel
        if self.smoothness:
            best = fit.attempt(mode, "bending", self.smoothness)
            return best if best.gain > least else None
        best = fit.climb(mode, "bending", 2 if minor else 1)
        if best.gain < least:
            return None
        if tolerance:
            return fit.stiffest(best, tolerance)
        smooth, sharp = thread_map(partial(fit.climb, best), ["smooth", "sharp"])
        # An affine field is worth keeping, and a sharp one has more freedom than noise shows.
        affine = best.length > max(self.lattice.shape) / 2
        if smooth.gain > best.gain + affine * _LEAST_GAIN / 2:
            best = smooth
        return sharp if sharp.gain > best.gain + _LEAST_GAIN else best


def pull_variance(evidence: Evidence, pull: np.ndarray) -> float:
    """The variance of a pull, per scan and per unit of tensor."""
    pulls = pooled(pull, pull.shape[1], _NOISE_BLOCK)
    strength = np.trace(evidence.tensor, axis1=1, axis2=2).sum(dtype=float)
    return float(np.square(pulls, dtype=float).sum() / (2 * strength + 1e-300)) + 1e-30
