"""A Gauss-Newton step for the whole motion: its terms are fitted in turn to the normal equations.

With its course fixed, a term's field is a linear fit, and so is its course with the field fixed.
The course is fitted together with that of the axis, and with an allowance for all that a change of
the field could do instead. A term stays if it gains more than it costs, and a further one is tried.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import lru_cache
from itertools import zip_longest
from weakref import WeakKeyDictionary

import numpy as np

from napari_flowct.compute.estimation.equations.normal import Equations
from napari_flowct.compute.estimation.models.course_fit import fit_courses
from napari_flowct.compute.estimation.models.field_fit import Field, FieldFit
from napari_flowct.compute.estimation.models.first_course import first_course
from napari_flowct.compute.estimation.models.motion import Motion, Term, rigid_terms
from napari_flowct.compute.estimation.models.setting import Setting
from napari_flowct.compute.estimation.models.waves import Waves
from napari_flowct.compute.runtime.progress import checkpoint

_MOST_TERMS = 12
_LEAST_GAIN = 8.0  # in log-evidence, for a term
_MARGIN = 0.25  # of the step so far, which a further term or part of a course must gain too
_SAME = 4.0  # in chi-square: a field still fits a course that has changed by so little
_GRAIN = 7  # spacings: a loose piece that is narrower is rigid
_TEMPER = 4.0  # times their excess scatter is added to the variance of the pulls
_PLAIN = 300.0  # the chi-square that a term keeps, however little the pulls count
# How far a whole group of views is misplaced: by aliasing in binned pixels, and after alignment.
_ALIASING, _MISALIGNED = 0.01, 0.011


_waves = lru_cache(maxsize=4)(Waves)  # from step to step, most pieces keep their box


class MotionFit:
    """The equations are for a change of the `motion`. If it `forgets`, see `forget_unseen`."""

    def __init__(
        self, motion: Motion, equations: Equations, setting: Setting, forgets: bool = False
    ) -> None:
        self._forgets = forgets
        self.motion, self._setting, self._observe = motion, setting, setting.observe
        #: The equations for a change of the present `motion`.
        self.rest = self._first = equations
        self._start, self._margin = motion, 0.0
        self._axes = [body.axes for body in equations.bodies]
        ndim = len(motion.grid.shape)
        units = np.eye(ndim, dtype=np.float32)[-2:].reshape(2, ndim, *[1] * ndim)
        self._units = [np.broadcast_to(units, (2, *b.rhs.shape[1:])) for b in equations.bodies]
        self.waves = [self._waves_for(members) for members in motion.bodies.members]
        self._known: WeakKeyDictionary[Term, list[np.ndarray]] = WeakKeyDictionary()

    def _on_cells(self, term: Term) -> list[np.ndarray]:
        """A term's field for each body."""
        if term not in self._known:
            self._known[term] = self.motion.fields_on(term, self._axes)
        return self._known[term]

    def _waves_for(self, members: np.ndarray) -> Waves:
        ends = np.array([[(a[0], a[-1]) for a in self._axes[body]] for body in members])
        low, high, setting = ends[..., 0].min(axis=0), ends[..., 1].max(axis=0), self._setting
        grid, is_loose = self.motion.grid, len(self.motion.bodies.members) > 1
        width = max(grid.shape[-2:])
        # A few cells cannot tell a turn of their outline from a shear.
        is_grain = is_loose and max(high - low) < min(_GRAIN * grid.spacing, width / 4)
        shortest = np.inf if is_grain else setting.shortest
        return _waves(tuple(low), tuple(high), shortest, width, setting.first, tuple(setting.voxel))

    def improved(self) -> "MotionFit":
        """With each term adjusted."""
        fit = copy(self)
        for term in (term for term in self.motion.terms if not term.sways):
            fit._drop(term, self._weight(term))
            fit._try(term.course, term.fields)
        if not self.motion.terms:
            fit._try(None, None)
        return fit.swayed() if any(term.sways for term in fit.motion.terms) else fit

    def swayed(self) -> "MotionFit":
        """With a course for each shift and each turn of all matter.

        A view sees one mixture of them, so they would never settle if they were fitted in turn.
        """
        fit, known = copy(self), [term for term in self.motion.terms if term.sways]
        for term in known:
            fit._drop(term, 1.0)
        terms = known or rigid_terms(self.waves[0], self.motion.timeline)
        stacks = zip(*(self._on_cells(term) for term in terms), strict=True)
        bare, setting = replace(fit.rest, weight=1.0), self._setting
        matrix, rhs = bare.for_courses([np.stack(stack) for stack in stacks])
        floor = np.full(rhs.size, self._floor(1.0)[0])
        prior = setting.sway_prior(len(terms))
        found = fit_courses(matrix.reshape(rhs.size, -1), rhs.ravel(), prior, len(terms), floor)
        for term, course, root in zip(terms, found.courses, found.roots, strict=True):
            fit._add(replace(term, course=course, root=root, cost=found.cost / len(terms)))
        if not found.courses.any():
            fit.motion = replace(fit.motion, terms=fit.motion.terms[: -len(terms)])
        return fit

    def refitted(self, weight: float) -> "MotionFit":
        """With the priors of the fields chosen anew, for equations of this weight."""
        fit = copy(self)
        for term in self.motion.terms:
            fit._drop(term, weight)
            fit._try(term.course, None)
        return fit

    def with_new_fields(self, weight: float) -> "MotionFit":
        """As `refitted`, but quicker: the courses and the axis stay as they are."""
        fit, smoothness = copy(self), self._setting.smoothness
        for term in self.motion.terms:
            fit._drop(term, weight)
            fits = self.field_fits(fit.rest, term.course)
            fit._add(replace(term, fields=[each.fit(None, 5, smoothness) for each in fits]))
        return fit

    def at_rest(self) -> "MotionFit":
        """Without any term."""
        fit = copy(self)
        for term in self.motion.terms:
            fit._drop(term, fit.rest.weight)
        return fit

    def lean(self, other: Motion) -> float:
        """How far the equations would go on the line to another motion, as a share of the way."""
        fit = self.at_rest()
        for term in other.terms:
            fit._add(term)
        half, gain = fit.step()
        return (gain + half) / (2 * half) if half else 1.0

    def restarted(self) -> "MotionFit | None":
        """With fewer, new terms instead, if those are likelier."""
        fit = self.at_rest()
        for _ in self.motion.terms[1:]:
            fit._try(first_course(fit.rest, fit.motion, self._setting), None)
            if fit.gain > self.gain:
                return fit
        return None

    def extended(self) -> "MotionFit | None":
        """With further terms, if any gain more than they cost."""
        fit, most = copy(self), 1 if self._setting.motion == "steady" else _MOST_TERMS
        is_affine = self._setting.shortest > max(self.motion.grid.shape)
        for count in range(len(self.motion.terms), most):
            fit._margin = _MARGIN * (fit if is_affine else self).step()[0] / (1 + 2 * is_affine)
            variance = fit.rest.largest_scatter() * (1.5 if count else 1)
            fit.rest = replace(fit.rest, weight=1 / variance)
            fit._try(first_course(fit.rest, fit.motion, self._setting), None)
            if len(fit.motion.terms) == count or not (count or is_affine):
                break
        return fit if len(fit.motion.terms) > len(self.motion.terms) else None

    def _add(self, term: Term) -> None:
        self.rest = self._without(self.rest, term, -1)
        self.motion = replace(self.motion, terms=[*self.motion.terms, term])

    def _drop(self, term: Term, weight: float) -> None:
        self.rest = replace(self._without(self.rest, term), weight=weight)
        self.motion = replace(self.motion, terms=[t for t in self.motion.terms if t is not term])

    @property
    def change(self) -> float:
        """In pixels: the RMS of the step so far, where and as far as the views see it."""
        return float(np.sqrt(2 * len(self._axes[0]) * self.step()[0] / (self.rest.per_pixel or 1)))

    @property
    def weight(self) -> float:
        return min(map(self._weight, self._start.terms), default=1.0)

    @property
    def gain(self) -> float:
        """The log-evidence of the change so far, but for a constant."""
        return self.rest.weight * self.step()[1] - self.motion.cost

    def loss(self, body: int, host: int) -> float:
        """The log-evidence lost if a piece of one body moved with the fields of another.

        A wide piece that shows no motion, such as a tube around what turns, stays at rest.
        """
        terms = self.motion.terms
        moves = [any(term.fields[k].amounts.any() for term in terms) for k in (body, host)]
        if moves == [False, True] and not self.waves[body].is_rigid:
            return np.inf
        rest = replace(self.rest, bodies=[self.rest.bodies[body]])
        axes, loss = self._axes[body], 0.0
        for term in self.motion.terms:
            own, other = (
                term.fields[k].waves.field(term.fields[k].amounts[0], axes) for k in (body, host)
            )
            ((tensor, rhs),) = rest.for_field(self._observe @ term.course)
            pull = np.einsum("ij...,j...->i...", tensor, other - own)
            loss += np.vdot(other - own, pull / 2 - rhs) - term.fields[body].cost
        return float(loss) - _LEAST_GAIN

    def _weight(self, term: Term) -> float:
        """Less than 1 for as long as the pulls along some course exceed their usual scatter.

        The error of a linear step is in proportion to the step, and alike in all groups. So is that
        of aliasing. A fit that took either for motion would be rough, and stay so.
        """
        course, first = self._observe @ term.course, self._first
        variance = 1 + _TEMPER * max(first.largest_scatter(20) - 1, 0)
        pairs = zip(first.for_field(course), self._on_cells(term), strict=True)
        size = sum(np.vdot(np.einsum("ij...,j...->i...", tensor, u), u) for (tensor, _), u in pairs)
        return 1 / float(np.clip(size / _PLAIN, 1, variance))

    def step(self) -> tuple[float, float]:
        """Of the change so far: half its chi-square, and the log-likelihood that it gains."""
        sums, first = np.zeros(2), self._first
        for motion, sign in (self.motion, 1), (self._start, -1):
            for course, fields in self._parts(motion):
                for k, equations in enumerate((first, self.rest)):
                    pairs = zip(equations.bodies, fields, strict=True)
                    sums[k] += sign * sum(
                        np.vdot(np.tensordot(course, b.rhs, 1), u) for b, u in pairs
                    )
        return abs(sums[0] - sums[1]) / 2, sums.mean()

    def _parts(self, motion: Motion) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """The course over the groups and the fields of each term, and of the axis."""
        for term in motion.terms:
            yield self._observe @ term.course, self._on_cells(term)
        yield from self._axis_parts(motion.axis)

    def _axis_parts(self, axis: np.ndarray) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """An axis that lies further along the detector looks like a shift of all matter."""
        for k, across in enumerate(self.rest.groups.across.T if axis.any() else ()):
            yield across * (self._observe @ axis), [units[k] for units in self._units]

    def _without(self, equations: Equations, term: Term, sign: float = 1) -> Equations:
        fields = self._on_cells(term)
        return equations.shifted(sign * self._observe @ term.course, fields)

    def _without_axis(self, equations: Equations, axis: np.ndarray) -> Equations:
        for course, fields in self._axis_parts(axis):
            equations = equations.shifted(course, fields)
        return equations

    def _try(self, course: np.ndarray | None, known: Sequence[Field] | None) -> None:
        """Fit the axis, and a term from a first course. That is kept if it gains enough."""
        checkpoint()
        motion, bare = self.motion, self._without_axis(self.rest, self.motion.axis)
        matrix, rhs = self._for_courses(bare, None)
        alone = fit_courses(matrix, rhs, self._setting.axis_prior, 1, self._floor(1.0)[: len(rhs)])
        seen = np.array([alone.courses[0], motion.axis]) @ self._observe.T
        best, present = ((rhs - seen @ matrix / 2) * seen).sum(axis=1)
        least = best - alone.cost + _LEAST_GAIN + self._margin * bare.weight
        before = present - bare.weight * self.step()[1]
        weights = [field.weights for field in known or ()]
        found = None if course is None else self._term(bare, course, weights, least, before)
        if found:
            term, axis = found
            self.motion = replace(motion, terms=[*motion.terms, term], axis=axis, axis_cost=0.0)
            self.rest = self._without(self._without_axis(bare, -axis), term, -1)
        else:
            self.motion = replace(motion, axis=alone.courses[0], axis_cost=alone.cost)
            self.rest = self._without_axis(bare, -alone.courses[0])

    def _term(
        self,
        bare: Equations,
        course: np.ndarray,
        weights: Sequence[np.ndarray],
        least: float,
        before: float,
    ) -> tuple[Term, np.ndarray] | None:
        """A term and the axis, if they gain the `least`. Earlier `weights` save a few updates.

        The motion of the equations gained so much `before` this step.
        """
        axis = self.motion.axis
        for updates in (2,) if weights else (4, 2):
            fits, fields = self._fields(bare, course, axis, weights, updates)
            found = self._courses(bare, Term(course, fields, np.zeros(0), 0.0), axis, fits, before)
            if found is None or found[2] < least - _LEAST_GAIN:
                return None
            term, axis, _, moved = found
            course, weights = term.course, [field.weights for field in fields]
        if moved > _SAME:
            term = replace(term, fields=self._fields(bare, course, axis, weights, 1)[1])
        matrix, rhs = self._for_courses(bare, term)
        seen = np.concatenate([self._observe @ axis, self._observe @ course])
        cost = term.cost + sum(field.cost for field in term.fields)
        return (term, axis) if seen @ rhs - seen @ matrix @ seen / 2 - cost > least else None

    def field_fits(self, equations: Equations, course: np.ndarray) -> list[FieldFit]:
        by_body = equations.for_field(self._observe @ course)
        fits = [
            FieldFit(waves, [self._axes[k] for k in members], [by_body[k] for k in members])
            for waves, members in zip(self.waves, self.motion.bodies.members, strict=True)
        ]
        for piece, fit in enumerate(fits):
            if len(fits) > 1 or self._forgets:
                fit.forget_unseen(bends=not piece)
        return fits

    def _fields(
        self,
        bare: Equations,
        course: np.ndarray,
        axis: np.ndarray,
        weights: Sequence[np.ndarray],
        updates: int,
    ) -> tuple[list[FieldFit], list[Field]]:
        fits = self.field_fits(self._without_axis(bare, -axis), course)
        pairs = zip_longest(fits, weights)
        return fits, [fit.fit(own, updates, self._setting.smoothness) for fit, own in pairs]

    def _stacks(self, term: Term | None) -> list[np.ndarray]:
        """For each body the two shifts that the axis looks like, and then the term's field."""
        if term is None:
            return self._units
        fields = self._on_cells(term)
        return [np.concatenate([u, f[None]]) for u, f in zip(self._units, fields, strict=True)]

    def _by_course(self, values: np.ndarray) -> np.ndarray:
        """From `(..., field, group)` for the `_stacks`, to the axis' groups and then the term's."""
        axis = (values[..., :2, :] * self.rest.groups.across.T).sum(axis=-2)
        return np.concatenate([axis, *np.moveaxis(values[..., 2:, :], -2, 0)], axis=-1)

    def _for_courses(
        self, equations: Equations, term: Term | None
    ) -> tuple[np.ndarray, np.ndarray]:
        matrix, rhs = equations.for_courses(self._stacks(term))
        matrix = self._by_course(self._by_course(matrix).transpose(2, 0, 1))
        return matrix, self._by_course(rhs)

    def _floor(self, size: float) -> np.ndarray:
        """The least error of the axis' values, and of those of a term whose field has this size."""
        pixels = np.hypot(_ALIASING * self._setting.binning, _MISALIGNED)
        return pixels * np.repeat([1, 1 / size], len(self._observe))

    def _courses(
        self, bare: Equations, term: Term, axis: np.ndarray, fits: Sequence[FieldFit], before: float
    ) -> tuple[Term, np.ndarray, float, float] | None:
        """The term with a better course, the axis, about their gain, and the step's chi-square."""
        matrix, rhs = self._for_courses(bare, term)
        n, course = len(self._observe), self._observe @ term.course
        now = np.concatenate([self._observe @ axis, course])
        scale = matrix[:, n:] @ course
        strength = scale[n:] @ course
        if not strength > 1:
            return None
        gain = now @ rhs - now @ matrix @ now / 2 - sum(field.cost for field in term.fields)
        pulls = [
            np.concatenate([body.pulled(field) for field in stack])
            for body, stack in zip(bare.bodies, self._stacks(term), strict=True)
        ]
        members = self.motion.bodies.members
        explained = sum(
            fit.explained([pulls[k] for k in own]) for fit, own in zip(fits, members, strict=True)
        )
        by_field = np.einsum("dg,pq->pdqg", bare.weight * bare.contrasts @ course, np.eye(3))
        crossed = self._by_course(by_field).reshape(-1, 2 * n)
        # The field can take up the size of the course, which is therefore held as it is.
        scale[:n] = 0
        free = matrix - crossed.T @ explained @ crossed + np.outer(scale, scale) / strength
        scatter = bare.scatter(course).sum() / np.einsum("dgg->", bare.contrasts)
        size = np.sqrt(strength / bare.weight / bare.per_pixel / max(scatter, 1e-12))
        prior = self._setting.joint_prior(size, term.course)
        # At a level for slow motion, a pliable course would stand in for further terms.
        gains = gain - before, gain - before * (self._setting.quickest < 1)
        margins = _MARGIN * max(gains[0], 0), _MARGIN * max(gains[1], 0)
        fit = fit_courses(free, rhs + (free - matrix) @ now, prior, 2, self._floor(size), margins)
        axis, new = fit.courses
        if not new.any():
            return None
        step = np.concatenate([self._observe @ axis, self._observe @ new]) - now
        gain += step @ (rhs - matrix @ now) - step @ free @ step / 2 - fit.cost
        return (
            Term(new, term.fields, fit.roots[1], fit.cost),
            axis,
            float(gain),
            step @ matrix @ step,
        )
