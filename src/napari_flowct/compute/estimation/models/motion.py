"""The model of motion:  velocity(x, t) = Σ c_j'(t) u_j(x),  and a course for the rotation axis."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from napari_flowct.compute.estimation.models.field_fit import Field
from napari_flowct.compute.estimation.models.timeline import Timeline
from napari_flowct.compute.estimation.models.waves import Waves
from napari_flowct.compute.motion.field import JUMP, Flow
from napari_flowct.compute.motion.partition import Partition


@dataclass(frozen=True, eq=False)
class Grid:
    """Spline coefficients `spacing` pixels apart, over images of a `shape`."""

    shape: tuple[int, ...]
    spacing: float

    @property
    def axes(self) -> list[np.ndarray]:
        counts = (max(4, int(np.ceil((n - 1) / self.spacing)) + 3) for n in self.shape)
        pairs = zip(self.shape, counts, strict=True)
        return [(n - 1) / 2 + self.spacing * (np.arange(m) - (m - 1) / 2) for n, m in pairs]

    def flow(self, coefficients: np.ndarray, times: np.ndarray) -> Flow:
        origin = tuple(axis[0] for axis in self.axes)
        return Flow(coefficients, times, shape=self.shape, spacing=self.spacing, origin=origin)


@dataclass(frozen=True, eq=False)
class Term:
    """A `course` with the `root` of its covariance, times a field for each piece of matter.

    The `cost` of the course is in log-likelihood, like that of a field. A term that `sways` has a
    rigid field that is given. The courses of all such terms are fitted together.
    """

    course: np.ndarray
    fields: Sequence[Field]
    root: np.ndarray
    cost: float
    sways: bool = False


def rigid_terms(waves: Waves, timeline: Timeline) -> list[Term]:
    """One that sways for each shift and each turn of a single piece, and is still at rest."""
    amounts, weights = np.eye(waves.n_rigid, len(waves.numbers)), np.zeros((0, len(waves.spectra)))
    fields = (Field(waves, own[None], weights, length=waves.extent.max()) for own in amounts)
    return [Term(np.zeros(timeline.size), [field], np.zeros(0), 0.0, True) for field in fields]


@dataclass(frozen=True, eq=False)
class Bodies:
    """The `partition` of the matter, without its flows, and for each body the piece it is cut from.

    Bodies of one piece touch, and share most of their motion. Pieces count from 0.
    """

    partition: Partition | None = None
    pieces: tuple[int, ...] = (0,)

    @cached_property
    def members(self) -> list[np.ndarray]:
        """The bodies of each piece."""
        return [np.flatnonzero(np.equal(self.pieces, k)) for k in range(max(self.pieces) + 1)]

    def spread(self, by_piece: Sequence[Sequence]) -> list:
        """From a value for each member of each piece, one for each body."""
        values = [iter(own) for own in by_piece]
        return [next(values[piece]) for piece in self.pieces]


@dataclass(frozen=True, eq=False)
class Motion:
    """`axis` is the course of the rotation axis, in columns. `static` is the user's mask."""

    grid: Grid
    timeline: Timeline
    axis: np.ndarray
    static: np.ndarray | None
    terms: Sequence[Term] = ()
    bodies: Bodies = field(default_factory=Bodies)
    axis_cost: float = 0.0

    @property
    def travels(self) -> bool:
        """Whether its terms are those of a front."""
        return any(type(term.fields[0].waves) is not Waves for term in self.terms)

    @property
    def cost(self) -> float:
        """What the priors charge for all of it, in log-likelihood."""
        costs = (term.cost + sum(own.cost for own in term.fields) for term in self.terms)
        return self.axis_cost + sum(costs)

    def parted(self, bodies: Bodies, parents: Sequence[int]) -> "Motion":
        """The same motion for other bodies, each of which moves as one of the present ones.

        The `parents` of the bodies of one piece must be of one piece too.
        """
        old = self.bodies

        def inherited(fields: Sequence[Field], members: np.ndarray) -> Field:
            piece = old.pieces[parents[members[0]]]
            ranks = [old.pieces[: parents[body]].count(piece) for body in members]
            weights = fields[piece].weights[: len(members)]
            return replace(fields[piece], amounts=fields[piece].amounts[ranks], weights=weights)

        terms = [
            replace(term, fields=[inherited(term.fields, members) for members in bodies.members])
            for term in self.terms
        ]
        return replace(self, terms=terms, bodies=bodies)

    def on(self, timeline: Timeline) -> "Motion":
        """The same motion on a finer timeline."""
        finer = partial(timeline.resampled, other=self.timeline)
        terms = [replace(t, course=finer(t.course), root=finer(t.root)) for t in self.terms]
        return replace(self, timeline=timeline, axis=finer(self.axis), terms=terms)

    def untangled(self) -> "Motion | None":
        """The same motion, with what is rough in several fields gathered in as few as can be.

        Fitted in turn, the terms would never get there. Sudden courses and bodies are not mixed.
        """
        rates, jumps = np.split(self.courses, [len(self.timeline.knots)])
        if len(self.terms) < 2 or self.bodies.partition or jumps[1:].any() or self.timeline.is_fine:
            return None
        fields, size = [term.fields[0] for term in self.terms], np.sqrt(len(rates))
        rates, mixing = np.linalg.qr(rates)
        amounts = mixing @ np.vstack([field.amounts for field in fields]) / size
        turn = np.linalg.svd(amounts * fields[0].waves.numbers, full_matrices=False)[0]
        courses = self.timeline.of_rates(size * rates @ turn).T
        terms = [
            replace(term, course=course, fields=[replace(fields[0], amounts=own[None])])
            for term, course, own in zip(self.terms, courses, turn.T @ amounts, strict=True)
        ]
        return replace(self, terms=terms)

    def fields_on(self, term: Term, axes: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
        """A term's field for each body, on a grid of its own."""
        parts = self.bodies.spread([[(f.waves, a) for a in f.amounts] for f in term.fields])
        return [waves.field(a, own) for (waves, a), own in zip(parts, axes, strict=True)]

    def blended(self, term: Term, axes: Sequence[np.ndarray]) -> np.ndarray:
        """A term's field on a grid: at each point, that of the body there."""
        partition, count = self.bodies.partition, len(self.bodies.pieces)
        fields = np.stack(self.fields_on(term, [axes] * count))
        labels = (
            partition.at(np.ix_(*axes), partition.time)
            if partition
            else np.ones_like(fields[0, 0], int)
        )
        return np.take_along_axis(fields, labels[None, None].astype(int) - 1, 0)[0]

    @cached_property
    def flow(self) -> Flow:
        """With bodies, its own coefficients are only those of the first."""
        flows = [self._body_flow(body) for body in range(len(self.bodies.pieces))]
        partition = self.bodies.partition and replace(self.bodies.partition, flows=tuple(flows))
        return replace(flows[0], partition=partition, axis=self._axis_points())

    def _body_flow(self, body: int) -> Flow:
        piece = self.bodies.pieces[body]
        rank = self.bodies.pieces[:body].count(piece)
        fields = [
            (term.fields[piece].waves, term.fields[piece].amounts[rank]) for term in self.terms
        ]
        grid = self.grid
        if not any(amounts[waves.n_affine :].any() for waves, amounts in fields):
            grid = Grid(grid.shape, 2 * max(grid.shape)) if self.bodies.partition else grid
        axes = grid.axes
        coefficients = np.zeros((len(fields), len(axes), *map(len, axes)), np.float32)
        for target, (waves, amounts) in zip(coefficients, fields, strict=True):
            target[:] = waves.field(amounts, axes, grid.spacing)
        times, rates = self.timeline.as_knots(self.courses)
        flow = grid.flow(np.tensordot(rates.astype(np.float32), coefficients, 1), times)
        return replace(flow, static=self.static)

    @property
    def courses(self) -> np.ndarray:
        """`(size, term)`."""
        return np.reshape([term.course for term in self.terms], (-1, self.timeline.size)).T

    def _axis_points(self) -> np.ndarray | None:
        if not self.axis.any():
            return None
        times = np.union1d(self.timeline.knots, np.arange(1, self.timeline.n_scans) - JUMP)
        return np.stack([times, self.timeline.values(times) @ self.axis])
