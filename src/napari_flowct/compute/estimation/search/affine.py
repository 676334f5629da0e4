"""Affine motion within one scan: steady, or in one jolt.

No image fits views that disagree, least of all one that may not be negative. So the rates are found
by Gauss-Newton on the residual that is left after the image step, which is variable projection
(Golub and Pereyra, 1973). Its derivatives are differences, taken on coarse images.
"""

from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from napari_flowct.compute.estimation.alignment.matching import Free, balance_for, match
from napari_flowct.compute.estimation.equations.control_grid import ControlGrid
from napari_flowct.compute.estimation.models.rigid import UNKNOWN
from napari_flowct.compute.measurement.acquisition import Acquisition
from napari_flowct.compute.measurement.loading import binned, binning_within
from napari_flowct.compute.motion.field import Flow, no_flow
from napari_flowct.compute.motion.reshaping import rescaled
from napari_flowct.compute.reconstruction.image_step import ImageSolver
from napari_flowct.compute.reconstruction.objective import Objective
from napari_flowct.compute.reconstruction.validation import loaded
from napari_flowct.compute.runtime.progress import checkpoint, each, part

_STAGE = "Fitting affine motion"
_MOST_COLUMNS, _MOST_PIXELS = 128, 2**17
_IMAGE_STEPS, _ROUNDS = 8, 4
# In coarse pixels per scan: the step of the differences, and how far the images' priors alone draw
# the rates of a still object.
_STEP, _BIAS = 0.25, 0.15
_LEAST_GAIN = 25.0  # the chi-square that a combination of rates must gain
_SHORTFALL = 0.4  # the share of a rate that the images may have taken up
_WIDTHS = (0.01, 0.03, 0.08, 0.15)  # scans: half the duration of a jolt
_JOLT_GAIN = 2.0  # a jolt must leave this many times less of the views' shifts than a drift does


class Profile(NamedTuple):
    """The speed at some times, and a first guess at the `(y, x)` shift for a speed of 1."""

    times: np.ndarray
    speeds: np.ndarray
    shift: np.ndarray


STEADY = Profile(np.zeros(1), np.ones(1), np.zeros(2))


class AffineFit:
    """For one loaded scan. `static` is the user's mask."""

    def __init__(self, scan: Acquisition, static: np.ndarray | None, conserve: str) -> None:
        self._shape, self._static, self._conserve = scan.image_shape, static, conserve
        self._factor = binning_within(scan, _MOST_COLUMNS, _MOST_PIXELS)
        self._scan = binned(scan, self._factor)
        self._grid = ControlGrid(self._scan.image_shape, self._scan.image_shape[-1] / 8)
        self._modes, self._balance = _modes(self._grid), balance_for(self._scan, tied=False)
        self._in_slice = self._grid.ndim - 2 - self._grid.in_plane + np.arange(2)

    def jolt(self) -> Profile | None:
        """The jolt that explains how each view lies against the image, if one does."""
        views = loaded(self._scan, no_flow(self._grid.shape))[0]
        shifts = match(views, None, Free(False, True, False), tolerance=0.02).shifts[:, 1]
        across = np.stack([-np.sin(views.angles), np.cos(views.angles)], axis=1)

        def fit(progress: np.ndarray) -> tuple[float, np.ndarray]:
            design = np.c_[across * progress[:, None], across, np.ones(len(across))]
            amounts = np.linalg.lstsq(design, shifts, rcond=1e-3)[0]
            return float(np.std(shifts - design @ amounts)), amounts[:2]

        def of_jolt(moment: float, width: float) -> tuple[float, np.ndarray]:
            u = np.clip((views.times - moment) / width, -1, 1)
            return fit(u - u * np.abs(u) / 2)

        moment, width = min(
            product(np.arange(0.05, 0.95, 0.01), _WIDTHS), key=lambda p: of_jolt(*p)[0]
        )
        left, shift = of_jolt(moment, width)
        if _JOLT_GAIN * left > fit(views.times)[0] or np.linalg.norm(shift) < _BIAS:
            return None
        return Profile(moment + width * np.arange(-1, 2), np.array([0, 1 / width, 0]), shift)

    def flow(self, profile: Profile) -> Flow:
        """Only the combinations of rates that the views pay for are not 0."""
        rates, steps = np.zeros(len(self._modes)), _STEP * np.eye(len(self._modes))
        rates[self._in_slice] = profile.shift
        residual = partial(self._residual, profile)
        left = residual(rates)
        for done in range(_ROUNDS):
            with part(_STAGE, done / _ROUNDS, (done + 1) / _ROUNDS):
                ahead, behind = np.split(
                    np.stack(each(_STAGE, residual, rates + np.vstack([steps, -steps]))), 2
                )
            slopes = (ahead - behind) / (2 * _STEP)
            information = slopes @ slopes.T + np.eye(len(rates)) / UNKNOWN**2
            step = np.linalg.solve(information, slopes @ left)
            # The images take up a part of any change, so a longer step may be the better one.
            trials = [(rates - n * step, residual(rates - n * step)) for n in (1, 2)]
            before = left @ left
            rates, left = min((rates, left), *trials, key=lambda trial: trial[1] @ trial[1])
            if before - left @ left < _LEAST_GAIN:
                break
        weights, directions = np.linalg.eigh(information)
        weights /= max(left @ left / max(np.count_nonzero(left), 1), 1.0)
        amounts = rates @ directions
        paid = (np.abs(amounts) > _BIAS) & (weights * amounts**2 > _LEAST_GAIN)
        doubts = (directions * np.sqrt(1 / weights + _BIAS**2 + (_SHORTFALL * amounts) ** 2)).T
        if profile is STEADY:  # a drift along the first view's detector passes for another center
            drift, angle = np.zeros(len(rates)), self._scan.angles[0]
            drift[self._in_slice] = -np.sin(angle), np.cos(angle)
            doubts = np.vstack([doubts, UNKNOWN / self._factor * drift])
        errors = np.linalg.norm(np.tensordot(doubts, self._modes, 1), axis=0)
        errors = np.multiply.outer(np.maximum(profile.speeds, 1), errors).astype(np.float32)
        flow = replace(self._flow(profile, directions @ (amounts * paid)), errors=errors)
        return rescaled(flow, self._factor, self._shape)

    def _flow(self, profile: Profile, rates: np.ndarray) -> Flow:
        values = np.multiply.outer(profile.speeds, np.tensordot(rates, self._modes, 1))
        return replace(self._grid.flow(values, profile.times), static=self._static)

    def _residual(self, profile: Profile, rates: np.ndarray) -> np.ndarray:
        scan, flow = loaded(self._scan, self._flow(profile, rates))
        solver = ImageSolver(Objective(scan, flow, self._balance, self._conserve))
        for _ in range(_IMAGE_STEPS):
            checkpoint()
            solver.step()
        return (solver.residuals[0] * solver.objective.data[0].roots).ravel()


def _modes(grid: ControlGrid) -> np.ndarray:
    """`(mode, component, *counts)`: shifts, and slopes that reach 1 a quarter of the width out."""
    axes = range(grid.in_plane, grid.ndim)
    offsets = [
        (p - (n - 1) / 2) * 4 / grid.shape[-1]
        for p, n in zip(grid.points(), grid.shape, strict=True)
    ]
    fields = [np.ones(grid.counts), *(offsets[axis] for axis in axes)]
    return np.stack(
        [np.multiply.outer(np.eye(grid.ndim)[axis], field) for field, axis in product(fields, axes)]
    )
