"""The normal equations of a window of scans, for each body and in the frame of the images.

If displacement(x, group g) = c[g] u(x) is added to the flow, the log-likelihood gains

    Σ c[g] u(x) · rhs[g](x)  -  ½ Σ (cᵀ contrasts[d] c) u(x)ᵀ tensors[d](x) u(x)

summed over cells x, groups g and directions d. The first sum is the gradient. The second is an
approximation, which takes each cell by itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from napari_flowct.compute.estimation.equations import transport
from napari_flowct.compute.estimation.equations.groups import Groups
from napari_flowct.compute.estimation.equations.pulls import Pulls, unshared
from napari_flowct.compute.runtime.lazy import Box
from napari_flowct.compute.runtime.threads import both
from napari_flowct.compute.simd.filters import block_sums

_AIR = 0.01  # of the typical strength: weaker cells are left out
_TELLING = 200  # so many independent pulls show their own scatter
_CORRELATED = 4  # pixels: the noise of the pulls is not correlated further


class Run(NamedTuple):
    """The `pulls` of one template, which stands for the groups from `first` on.

    `paths` is `(group, i, *cells)`: where the template's cells then are, in units of a cell.
    """

    pulls: Pulls
    first: int
    paths: np.ndarray
    time: float

    def patterns(self, inside: np.ndarray | bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The sizes of the paths' principal components, and the `(2, i, *cells)` largest.

        The least come first. Only the cells that are `inside` choose them.
        """
        offsets = self.paths - self.paths.mean(axis=0)
        seen = (offsets * inside).reshape(len(offsets), -1)
        squares, courses = np.linalg.eigh(seen @ seen.T)
        return np.sqrt(np.abs(squares)), np.tensordot(courses.T[-2:], offsets, 1)


@dataclass(frozen=True, eq=False)
class Body:
    """`rhs (group, i, *cells)` and `tensors (direction, i, j, *cells)` on the grid of `axes`."""

    axes: list[np.ndarray]
    rhs: np.ndarray
    tensors: np.ndarray

    def pulled(self, field: np.ndarray) -> np.ndarray:
        """`(direction, i, *cells)`: the tensors times a field."""
        return np.einsum("dij...,j...->di...", self.tensors, field.astype(np.float32))


@dataclass(frozen=True, eq=False)
class Equations:
    """In full-size pixels, and in units of their own scatter, which was this `variance`.

    Noise is independent between squares of `patch` cells. A fit counts them with a `weight`.
    """

    groups: Groups
    contrasts: np.ndarray
    bodies: Sequence[Body]
    variance: float
    patch: int
    weight: float = 1.0

    def damped(self, length: float) -> "Equations":
        """For a step of this share of the length, toward the same answer (Marquardt, 1963)."""
        return replace(self, contrasts=self.contrasts / length)

    def shifted(self, course: np.ndarray, fields: Sequence[np.ndarray]) -> "Equations":
        """For a flow that lacks `course` times the `fields` of the bodies."""
        seen = (self.contrasts @ course).T.astype(np.float32)
        pairs = zip(self.bodies, fields, strict=True)
        bodies = [replace(b, rhs=b.rhs + np.tensordot(seen, b.pulled(f), 1)) for b, f in pairs]
        return replace(self, bodies=bodies)

    @cached_property
    def _pooled(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Over patches: the products of the groups' pulls, those of noise, and how many count."""
        n_groups = len(self.contrasts[0])
        pulls = np.hstack(
            [block_sums(b.rhs, self.patch, first_axis=2).reshape(n_groups, -1) for b in self.bodies]
        ).astype(float)
        traces = (np.einsum("dii...->d...", body.tensors) for body in self.bodies)
        strengths = np.hstack(
            [block_sums(t, self.patch, first_axis=1).reshape(len(t), -1) for t in traces]
        ).astype(float)
        expected = np.tensordot(strengths.sum(axis=1), self.contrasts, 1)
        return pulls @ pulls.T, expected, _how_many(strengths.sum(axis=0))

    def largest_scatter(self, fewest: int = 100) -> float:
        """The variance of the pulls along the course where it is largest. Over all it is 1.

        What chance adds is taken off, and more if there are under `fewest` patches to tell.
        """
        products, expected, count = self._pooled
        values, vectors = np.linalg.eigh(expected)
        if not (kept := values > 1e-3 * values[-1] + 1e-30).any():
            return 1.0
        white = vectors[:, kept] / np.sqrt(values[kept])
        largest = np.linalg.eigvalsh(white.T @ products @ white)[-1]
        chance = (1 + np.sqrt(kept.sum() / count)) ** 2
        return max(1.0, largest / chance * min(1, count / fewest))

    def scatter(self, courses: np.ndarray) -> np.ndarray:
        """`(direction, [course])` for `([course,] group)` values: cᵀ contrasts c.

        For a course that is large and nearly constant, rounding could take that below 0.
        """
        return np.maximum((courses @ self.contrasts * courses).sum(axis=-1), 0)

    def for_field(self, course: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each body, the tensor and the right-hand side of a field with this course."""
        scatter = (self.weight * self.scatter(course)).astype(np.float32)
        course = (self.weight * course).astype(np.float32)
        return [
            (np.tensordot(scatter, body.tensors, 1), np.tensordot(course, body.rhs, 1))
            for body in self.bodies
        ]

    def for_courses(self, fields: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The matrix `(field, group, field, group)` and the right-hand side `(field, group)`.

        `fields` holds a stack `(field, i, *cells)` for each body.
        """
        products, rhs = 0.0, 0.0
        for body, stack in zip(self.bodies, fields, strict=True):
            flat = stack.reshape(len(stack), -1).astype(float)
            pulled = np.stack([body.pulled(field) for field in stack], axis=1)
            products += pulled.reshape(*pulled.shape[:2], -1) @ flat.T
            rhs += flat.astype(np.float32) @ body.rhs.reshape(len(body.rhs), -1).T
        matrix = np.einsum("dpq,dgh->pgqh", products, self.contrasts, optimize=True)
        return self.weight * matrix, self.weight * np.asarray(rhs, float)

    @cached_property
    def per_pixel(self) -> float:
        """The chi-square of errors that scatter by one pixel along each axis, everywhere."""
        views = np.einsum("dgg->d", self.contrasts)
        return sum(float(np.einsum("d,dii...->...", views, b.tensors).sum()) for b in self.bodies)


def assembled(
    runs: Sequence[Run],
    labels: Sequence[np.ndarray],
    count: int,
    groups: Groups,
    axes: list[np.ndarray],
    cell: int,
    binning: int,
) -> Equations:
    """`labels` names one of `count` bodies, from 1, for each cell of each run's template.

    The cells are `cell` binned pixels wide, and lie at the full-size pixel positions `axes`.
    """
    n_groups = len(groups.starts)
    matrix = np.zeros((len(runs[0].pulls.weights), n_groups, n_groups))
    parts: list[list[tuple]] = [[] for _ in range(count)]
    squares = expected = values = 0.0
    patch = max(2, _CORRELATED // cell)
    for run, owners in zip(runs, labels, strict=True):
        pulls, span = run.pulls, slice(run.first, run.first + len(run.pulls.rhs))
        matrix[:, span, span] += pulls.contrasts
        strength = pulls.strength
        squares += np.square(block_sums(pulls.rhs, patch, first_axis=2), dtype=float).sum()
        expected += strength.sum()
        values += len(pulls.rhs) * _how_many(block_sums(strength, patch))
        used = strength > _AIR * np.square(strength).sum() / (np.abs(strength).sum() or 1)
        used &= owners > 0
        turns = transport.inverse_transposes(run.paths, owners, used)
        arrays = pulls.rhs, pulls.tensors / len(runs), run.paths
        for label in np.unique(owners[used]):
            mine = (transport.at_cells(array, used & (owners == label)) for array in arrays)
            turn = transport.at_cells(turns, owners[used] == label)
            parts[label - 1].append((span, pulls.weights, *mine, turn))
    # A few pulls may be nearly all motion. Noise alone makes them scatter by less than 1.
    scatter = max(squares / (expected or 1), 1e-12)
    variance = float(np.clip(1, scatter * min(1, values / _TELLING), scatter))
    bodies = [_body(own, n_groups, len(matrix), axes, variance, binning) for own in parts]
    return Equations(groups, matrix, bodies, variance, patch)


def _how_many(strengths: np.ndarray) -> float:
    """The number of equal strengths that would tell as much."""
    return float(strengths.sum(dtype=float) ** 2 / (np.square(strengths, dtype=float).sum() or 1))


def _body(
    parts: list[tuple],
    n_groups: int,
    n_directions: int,
    axes: list[np.ndarray],
    variance: float,
    binning: int,
) -> Body:
    ndim, cells = len(axes), tuple(map(len, axes))
    paths = [path.swapaxes(0, 1).reshape(1, ndim, -1) for *_, path, _ in parts]
    box: Box = transport.box_around(
        np.concatenate(paths or [np.zeros((1, ndim, 1))], axis=2), cells
    )
    own = [axis[span] for axis, span in zip(axes, box, strict=True)]
    rhs = np.zeros((n_groups, ndim, *map(len, own)), np.float32)
    tensors = np.zeros((n_directions, ndim, *rhs.shape[1:]), np.float32)
    for span, weights, pulls, products, path, turns in parts:
        carried, summed = both(
            partial(transport.carried_rhs, pulls, path, turns, box),
            partial(transport.carried_tensors, products, path, turns, box),
        )
        rhs[span] += unshared(carried, weights.sum(axis=0, keepdims=True))
        tensors += summed
    return Body(
        own, rhs / np.float32(variance * binning), tensors / np.float32(variance * binning**2)
    )
