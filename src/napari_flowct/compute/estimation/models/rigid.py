"""The motion of a rigid body: how it shifts, and how it turns about its own moving center.

Each mode is scaled to move the body by about a pixel. Its rate in time is a Gaussian process, with
the prior that makes the observations likeliest. A mode that the edges do not show, such as the spin
of a tube, is left at rest.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import linalg

from napari_flowct.compute.estimation.equations.structure_tensor import BANDS
from napari_flowct.compute.estimation.models.regression import Regression
from napari_flowct.compute.estimation.models.timeline import KNOTS, Timeline

#: A motion that crosses edges this little, as a share of one that has no direction, is not seen.
#: Noise and the pixel grid make that much of it.
UNSEEN = 0.04
#: In pixels per scan: the standard error of a motion that is not seen.
UNKNOWN = 1.0

_CROSSTALK = 0.2  # of the mean information: noise that reaches even a band that sees nothing
_MODEL_ERROR = 0.02  # pixels: what a band errs by, however little noise there is
_GRID_ERROR = 0.15  # pixels per scan, over its radius: what the pixel grid adds for a small body
_NONLINEAR = 1.0  # a band also errs by this share of the step that the linear model asks for
# Log-likelihood that a steady motion must gain over rest, and a changing one over that.
_REST_BONUS, _STEADY_BONUS, _SUDDEN_COST = 2.0, 3.0, 4.0


@dataclass(frozen=True, eq=False)
class Evidence:
    """A body's normal equations for whole displacements, in units of their noise.

    `tensor` is `(observation, i, j, cell)`, `rhs` is `(observation, i, cell)`, and the cells are at
    the flat indices `cells` and the pixel positions `points`, `(component, cell)`.
    """

    tensor: np.ndarray
    rhs: np.ndarray
    cells: np.ndarray
    points: np.ndarray

    def gain(self, displacements: np.ndarray) -> float:
        """The chi-square that `(observation, component, cell)` displacements remove."""
        pull = np.einsum("oijc,ojc->oic", self.tensor, displacements)
        return float((displacements * (2 * self.rhs - pull)).sum(dtype=float)) / 2

    def sees(self, displacements: np.ndarray) -> bool:
        """Whether displacements cross the edges, rather than run along them."""
        across = np.einsum("oic,oijc,ojc->", displacements, self.tensor, displacements)
        whole = np.einsum("oiic,oc->", self.tensor, np.square(displacements).sum(axis=1))
        return bool(across > UNSEEN * whole / len(self.points))

    @property
    def per_pixel(self) -> float:
        """The chi-square of a displacement that is wrong by one pixel everywhere."""
        return float(np.einsum("oiic->", self.tensor, dtype=float)) / 2 / len(self.points)


@dataclass(frozen=True, eq=False)
class Frame:
    """Where a body's center is for each basis function in time, and the body's RMS radius."""

    centers: np.ndarray
    radius: float
    in_plane: bool

    def modes(self, points: np.ndarray, bases: np.ndarray | slice) -> np.ndarray:
        """`(basis, mode, component, point)`, at `(component, point)` pixel positions."""
        offsets = (points - self.centers[bases, :, None]) / self.radius
        axes = range(self.in_plane, len(points))
        planes = list(combinations(axes, 2))
        modes = np.zeros((len(offsets), len(axes) + len(planes), *points.shape), np.float32)
        for mode, axis in enumerate(axes):
            modes[:, mode, axis] = 1
        for mode, (i, j) in enumerate(planes, len(axes)):
            modes[:, mode, i], modes[:, mode, j] = -offsets[:, j], offsets[:, i]
        return modes


@dataclass(frozen=True, eq=False)
class RigidMotion:
    """`rates` is `(basis, mode)`, `covariance` `(basis, mode, mode)`, and `freedom` counts the
    numbers that were fitted."""

    timeline: Timeline
    frame: Frame
    rates: np.ndarray
    covariance: np.ndarray
    freedom: float

    @property
    def rests(self) -> bool:
        return not self.rates.any()

    def observed(self, evidence: Evidence) -> np.ndarray:
        modes = _modes_by_observation(self.timeline, self.frame, evidence.points)
        return np.einsum("om,omic->oic", self.timeline.observe @ self.rates, modes)

    def amounts(self, points: np.ndarray) -> np.ndarray:
        """`(basis, component, point)`: the field of each basis function at pixel positions."""
        return np.einsum("bm,bmic->bic", self.rates, self.frame.modes(points, slice(None)))

    def errors(self, points: np.ndarray) -> np.ndarray:
        """The standard error of the `amounts`."""
        modes = self.frame.modes(points, slice(None))
        variances = np.einsum("bmic,bmn,bnic->bic", modes, self.covariance, modes, optimize=True)
        grainy = _GRID_ERROR / self.frame.radius * self.timeline.steady[:, None, None]
        return np.sqrt(np.maximum(variances, 0) + grainy**2)


def fit_rigid(
    evidence: Evidence, current: np.ndarray, timeline: Timeline, frame: Frame, motion: str
) -> RigidMotion:
    """`current` are the displacements around which the evidence was gathered."""
    modes = _modes_by_observation(timeline, frame, evidence.points)
    pulls = np.einsum("oijc,omjc->omic", evidence.tensor, modes)
    information = np.einsum("omic,onic->omn", modes, pulls, dtype=float)
    sides = np.einsum("omic,oic->om", modes, evidence.rhs, dtype=float)
    strength = np.einsum("oiic->oc", evidence.tensor)[:, None, None] / len(evidence.points)
    undirected = np.einsum("omic,onic->mn", modes * strength, modes, dtype=float)

    count, steady = modes.shape[1], timeline.steady
    undirected += np.eye(count) * (1e-3 * np.trace(undirected) + 1e-9)
    shares, directions = linalg.eigh(information.sum(axis=0), _definite(undirected))
    directions /= np.linalg.norm(directions, axis=0)
    seen, unseen = directions[:, shares > UNSEEN], directions[:, shares <= UNSEEN]
    rates = np.zeros((timeline.size, count))
    covariance = np.multiply.outer(np.square(UNKNOWN * steady), unseen @ unseen.T)
    freedom = 0.0
    if seen.size:
        information, sides = _definite(seen.T @ information @ seen), sides @ seen
        step = sides - np.einsum("omic,oic->om", pulls, current) @ seen
        error = _MODEL_ERROR + _NONLINEAR * np.sqrt(np.square(_by_pair(information, step)).mean())
        fitted, spread, freedom = _in_time(information, sides, error, timeline, motion)
        rates, covariance = fitted @ seen.T, covariance + seen @ spread @ seen.T
    return RigidMotion(timeline, frame, rates, covariance, freedom)


def _modes_by_observation(timeline: Timeline, frame: Frame, points: np.ndarray) -> np.ndarray:
    """Pairs of scans are compared at the boundary between them."""
    return np.repeat(frame.modes(points, timeline.boundaries * KNOTS), BANDS, axis=0)


def _in_time(
    information: np.ndarray, sides: np.ndarray, error: float, timeline: Timeline, motion: str
) -> tuple[np.ndarray, np.ndarray, float]:
    """The rates, their covariance and their freedom, for `information @ distances = sides`."""
    count = sides.shape[1]
    values, vectors = np.linalg.eigh(information + _CROSSTALK * information.mean(axis=0))
    whitening = vectors / np.sqrt(values)[:, None] @ vectors.mT
    response = whitening @ information
    observe = np.einsum("ob,omn->ombn", timeline.observe, response).reshape(sides.size, -1)
    seen = (whitening @ sides[..., None]).ravel()
    noise = np.kron(timeline.covariance, np.eye(count))
    noise += error**2 * linalg.block_diag(*response @ response.mT)
    size = max(float(np.abs(_by_pair(information, sides)).max()), _MODEL_ERROR) ** 2

    def for_all_modes(prior: np.ndarray) -> np.ndarray:
        return size * np.kron(prior, np.eye(count))

    steady = for_all_modes(np.outer(timeline.steady, timeline.steady))
    still, moving = (Regression(observe, seen, noise, base) for base in (0 * steady, steady))
    candidates = [(0 * steady, _STEADY_BONUS)]
    if motion != "steady":
        events = timeline.events()
        event = events[moving.best_of(np.kron(events[..., None], np.eye(count)))]
        candidates += [(for_all_modes(np.outer(event, event)), -np.log(len(events)))]
        candidates += [
            (for_all_modes(prior), -_SUDDEN_COST * sudden)
            for prior, sudden in timeline.priors(motion)[:-1]
        ]
    fits = [moving.fit(prior) for prior, _ in candidates]
    scores = [score + bonus for (score, _), (*_, bonus) in zip(fits, candidates, strict=True)]
    best = int(np.argmax(scores))
    covariance = moving.covariance(candidates[best][0])
    freedom = float(np.trace(np.linalg.solve(noise, observe @ covariance @ observe.T)))
    rates = fits[best][1].reshape(-1, count)
    if still.fit(0 * steady)[0] + _STEADY_BONUS + _REST_BONUS > scores[best]:
        rates, freedom = 0 * rates, 0.0
    blocks = covariance.reshape(timeline.size, count, timeline.size, count)
    return rates, np.einsum("bmbn->bmn", blocks), freedom


def _by_pair(information: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The distances that each pair of scans gives by itself."""
    sums = (v.reshape(-1, BANDS, *v.shape[1:]).sum(axis=1) for v in (information, sides[..., None]))
    return np.linalg.solve(*sums)


def _definite(matrices: np.ndarray) -> np.ndarray:
    """Symmetric matrices without the slightly negative parts that the bands' filters leave."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, 1e-6 * np.abs(values).max())
    return vectors * values[..., None, :] @ vectors.mT
