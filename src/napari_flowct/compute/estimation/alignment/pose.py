"""Where the axis and each view lie on the detector, and which of that can be told from motion."""

import math
from dataclasses import dataclass, replace

import numpy as np

from napari_flowct.compute.measurement.acquisition import Acquisition, altered, center_column
from napari_flowct.compute.measurement.resampling import rotation


@dataclass(frozen=True, eq=False)
class Pose:
    """The center, tilt and shifts of an acquisition."""

    center: float
    tilt: float
    shifts: np.ndarray

    @classmethod
    def of(cls, acquisition: Acquisition) -> "Pose":
        shifts = acquisition.shifts
        shifts = np.zeros((len(acquisition.angles), 2)) if shifts is None else shifts
        return cls(center_column(acquisition), acquisition.geometry.tilt, shifts)

    def on(self, acquisition: Acquisition) -> Acquisition:
        center = float(np.clip(self.center, 0, acquisition.data.shape[-1] - 1))
        geometry = replace(acquisition.geometry, center=center, tilt=self.tilt)
        return altered(acquisition, geometry=geometry, shifts=self.shifts)

    def further(self, shifts: np.ndarray, tilt: float) -> "Pose":
        """With the shifts and the tilt that are left in views which this pose has put straight."""
        total = float(np.clip(self.tilt + tilt, -np.pi / 4, np.pi / 4))
        return Pose(self.center, total, self.shifts + shifts @ rotation(self.tilt).T)

    def distance(self, other: "Pose") -> float:
        """The RMS by which the views lie elsewhere, whatever the tilt."""
        return float(np.sqrt(np.mean((self.centered(other.center).shifts - other.shifts) ** 2) * 2))

    def centered(self, center: float) -> "Pose":
        """The same rays, told from another center."""
        return Pose(center, self.tilt, self.shifts + np.array([0, self.center - center]))


def reach(acquisition: Acquisition) -> float:
    """By how many pixels a tilt of one radian moves the usual pixel."""
    return math.hypot(*acquisition.data.shape[1:]) / 4


def without_jumps(acquisition: Acquisition, shifts: np.ndarray, *, keeps_mean: bool) -> np.ndarray:
    """Shifts less what an object that lay elsewhere in each scan would do: that is for the flow.

    That is a constant along the axis, and a cos θ + b sin θ across it. In half a turn the latter is
    much like a constant. If that `keeps_mean`, what is left is a center plus shifts of mean 0;
    otherwise it is the least that moves no object.
    """
    shifts = shifts.copy()
    for scan in acquisition.scans:
        angles = acquisition.angles[scan]
        terms = np.c_[np.cos(angles), np.sin(angles), np.ones_like(angles)][:, : 2 + keeps_mean]
        fit = np.linalg.lstsq(terms, shifts[scan, 1], rcond=None)[0]
        shifts[scan, 1] -= terms[:, :2] @ fit[:2]
        shifts[scan, 0] -= shifts[scan, 0].mean()
    return shifts


def slow_basis(angles: np.ndarray, *, rigid: bool = False) -> np.ndarray:
    """`(view, term)`, orthonormal: the shifts that smooth motion during a scan can pass for.

    If it is `rigid`, those of an object that moves as a whole.
    """
    time = np.linspace(-1, 1, len(angles))
    turns = [np.ones_like(angles), np.cos(angles), np.sin(angles)]
    terms = [term * time**power for power in range(3) for term in turns[rigid:]] + turns[:1]
    terms += [wave(k * angles) for k in (() if rigid else (2, 3)) for wave in (np.cos, np.sin)]
    vectors, sizes, _ = np.linalg.svd(np.transpose(terms), full_matrices=False)
    return vectors[:, sizes > 1e-3 * sizes[0]][:, : max(3, len(angles) // 3)]


def slow_part(acquisition: Acquisition, shifts: np.ndarray, *, rigid: bool = False) -> np.ndarray:
    slow = np.zeros_like(shifts)
    for scan in acquisition.scans:
        basis = slow_basis(acquisition.angles[scan], rigid=rigid)
        slow[scan] = basis @ (basis.T @ shifts[scan])
    return slow


def shaking_part(acquisition: Acquisition, shifts: np.ndarray) -> np.ndarray:
    """Shifts with their slow part cut down to that of shaking as strong as their fast part."""
    slow, first = slow_part(acquisition, shifts), acquisition.angles[acquisition.scans[0]]
    terms = slow_basis(first).shape[1]
    expected = (shifts - slow).var(axis=0) * (terms - 1) / max(len(first) - terms, 1)
    return shifts - slow * np.clip(1 - expected / (slow.var(axis=0) + 1e-30), 0, 1)
