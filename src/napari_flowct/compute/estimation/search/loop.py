"""Lowering the objective at one level:  E = the terms of `reconstruction.objective` + the priors.

Each template is fitted afresh, so E is a function of the motion alone. The normal equations propose
the next motion, and so do the ways of parting the matter into bodies. One test accepts them all.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import count
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from napari_flowct.compute.estimation.equations.normal import Equations
from napari_flowct.compute.estimation.models.fronts import Front
from napari_flowct.compute.estimation.models.motion import Bodies, Motion
from napari_flowct.compute.estimation.models.motion_fit import MotionFit
from napari_flowct.compute.estimation.models.setting import Setting
from napari_flowct.compute.estimation.search.blocks import STAGE, Blocks, Evidence
from napari_flowct.compute.estimation.search.creep import FAINT
from napari_flowct.compute.estimation.search.proposals import Proposer
from napari_flowct.compute.estimation.search.rivals import with_wall_at_rest
from napari_flowct.compute.runtime.jobs import RunJobs
from napari_flowct.compute.runtime.progress import part

# Of E. The templates are not fitted to the end, so E cannot rank motions that differ by less.
_SLACK = 0.002
_ALIASED = 0.01  # of E: sharp edges make it err by so much, which the equations filter out
_LEAN = 0.05  # of the way to a rival
_CUT = 0.01  # of E, which a cut must gain: it has had more rounds than its rival
_QUICK = 0.05  # of E, which motion on a fine timeline must gain
# A motion may be a front if it needs so many terms, of which the last is this share of the first.
_FRONT_TERMS, _FRONT_SHARE = 3, 0.03
_NEARLY = 5  # times the step at which a level has settled
_SHORTER = 0.3  # a step that was not accepted is taken again, this much shorter
_HOPELESS = 1.03  # times the goal: from such a start, steps do not reach it


@dataclass(frozen=True, eq=False)
class State:
    """The `motion` that the equations of an accepted one lead to, and what is known of that one."""

    motion: Motion
    equations: Equations  # for a change of `motion`
    tried: Motion
    evidence: Evidence
    rounds: int

    @property
    def value(self) -> float:
        return self.evidence.value + self.tried.cost


class _Step(NamedTuple):
    """A plain one only adjusts the terms that there were."""

    fit: MotionFit
    is_plain: bool


class _Starts(NamedTuple):
    """With other bodies, which are kept if E falls by a share of `gain`."""

    motions: list[Motion]
    gain: float


def accept(value: float, least: float, gain: float) -> bool:
    """Whether E has fallen by a share of `gain`. A motion that is no more complex needs none."""
    return value < least * (1 - gain)


def _least_gain(old: Motion, new: Motion, is_plain: bool, gained: float, binning: int) -> float:
    """For a step, after one that `gained` so much."""
    if len(new.terms) > len(old.terms):
        if new.timeline.is_fine:  # steps fall short, and a further term can stand in for the rest
            return max(_CUT, gained)
        # Binning aliases. In enough data a further term fits that, however little it gains.
        return _SLACK if old.terms and binning > 1 else 0.0
    if old.terms and not new.terms:  # motion can mimic a change, which only the equations discount
        return -_QUICK
    return -_ALIASED if is_plain else -_SLACK


@dataclass(frozen=True, eq=False)
class Search:
    """A step of fewer than `settled` pixels is the last.

    So is a somewhat longer one once E stops falling, or after some `rounds`.
    """

    blocks: Blocks
    setting: Setting
    run: RunJobs
    settled: float
    rounds: int

    def descended(
        self,
        starts: Sequence[Motion],
        proposer: Proposer | None = None,
        *,
        rivals: Sequence[Motion] = (),
        fewest: int = 1,
        goal: float = np.inf,
    ) -> State:
        """After Gauss-Newton steps from the best of some `starts`.

        `rivals` are starts too, if the equations lean toward them. Between steps, the `proposer`
        redraws the borders of bodies. With a `goal` they add no term, which its rival lacks too,
        and end early if E is not on its way there.
        """
        calls, gained = count(), 0.0
        extends, is_longer, is_flat = goal == np.inf, True, False

        def judged(motion: Motion) -> tuple[float, Motion, Evidence]:
            done = next(calls)  # how many there will be is not known
            with part(STAGE, 1 - 0.8**done, 1 - 0.8 ** (done + 1)):
                evidence = self.blocks.evidence(motion.flow, self.run)
            return evidence.value + motion.cost, motion, evidence

        least, tried, evidence = first = min(map(judged, starts), key=itemgetter(0))
        equations = evidence.equations(tried)
        if least > _HOPELESS * goal:
            return State(tried, equations, tried, evidence, 0)
        near = (r for r in rivals if MotionFit(tried, equations, self.setting).lean(r) > _LEAN)
        least, tried, evidence = min([first, *map(judged, near)], key=itemgetter(0))
        for done in range(1, self.rounds + 1):
            if evidence is not first[2]:
                equations = evidence.equations(tried)
            for fit, is_plain in self._steps(tried, equations, extends, is_longer):
                limit = _NEARLY if is_flat or done == self.rounds else done >= fewest
                if is_plain and fit.change < limit * self.settled:  # safe to keep untried
                    return State(fit.motion, fit.rest, tried, evidence, done)
                motion = proposer.redrawn(fit.motion) if proposer else fit.motion
                if motion.terms and not tried.terms:
                    # Faint matter would be outweighed by what the axis does to a strong outline.
                    motion = replace(motion, axis=tried.axis, axis_cost=tried.axis_cost)
                value, motion, found = judged(motion)
                is_longer = len(motion.terms) > len(tried.terms)
                gain = _least_gain(tried, motion, is_plain, gained, self.setting.binning)
                if accept(value, least, gain):
                    break
                extends &= not is_longer
            else:
                return State(tried, equations, tried, evidence, done)
            gained = 1 - value / least if least else 0.0
            is_flat = is_plain and done >= fewest and gained < _SLACK
            least, tried, evidence = min(least, value), motion, found
            if done >= fewest and least * (1 - max(gained, 0) * (self.rounds - done)) > goal:
                break
        return State(tried, evidence.equations(tried), tried, evidence, done)

    def _steps(
        self, motion: Motion, equations: Equations, extends: bool, is_new: bool
    ) -> Iterator[_Step]:
        """Changes of a motion, in the order in which they are to be tried.

        Far from the answer the equations err, and suggest rough fields. So a first term is affine.
        Terms of which one `is_new` are first sorted out.
        """
        affine = self.setting.affine(motion.grid.shape)
        if not motion.terms and (first := MotionFit(motion, equations, affine).extended()):
            yield _Step(first, False)
        if is_new and self.setting.quickest < 1 and (untangled := motion.untangled()):
            fit = MotionFit(untangled, equations, self.setting)
            yield _Step(fit.refitted(fit.weight), False)
        fit = MotionFit(motion, equations, self.setting).improved()
        if is_new and not motion.timeline.is_fine and (fewer := fit.restarted()):
            yield _Step(fewer, False)
        # Until the terms nearly settle, a further one only fits their errors.
        is_ripe = not motion.terms or (extends and fit.change < _NEARLY * self.settled)
        if is_ripe and (longer := fit.extended()):
            yield _Step(longer, False)
        yield _Step(fit, True)
        short = MotionFit(motion, equations.damped(_SHORTER), self.setting).improved()
        yield _Step(short, False)

    def quickened(self, motion: Motion, judge: Blocks) -> Motion | None:
        """From a motion of a coarser timeline, if one that is quicker lowers E.

        Quick motion can also fit the aliasing of this level, so the `judge` is a finer one. A sway
        takes several steps to show. Slow terms may only stand in for it, so it starts from rest.
        """

        @cache
        def judged(motion: Motion) -> float:
            return judge.evidence(motion.flow, self.run).value

        start, is_whole = motion.on(self.setting.timeline), motion.bodies.partition is None
        fit = self._affine_fit(start)
        fits = (each for each in (fit.extended(), is_whole and fit.swayed()) if each)
        tried = [each.motion for each in fits if len(each.motion.terms) > len(start.terms)]
        best = min(tried, key=judged, default=motion)
        if is_found := accept(judged(best), judged(motion), _QUICK):
            best = self.descended([best], fewest=4).motion
        if (motion.terms or not is_found) and is_whole and motion.timeline.n_scans == 1:
            rest = self._affine_fit(replace(start, terms=[], axis=0 * start.axis, axis_cost=0.0))
            sway = self.descended([rest.swayed().motion], fewest=self.rounds).motion
            best = best if accept(judged(best), judged(sway), _QUICK) else sway
        return best if accept(judged(best), judged(motion), _QUICK) else None

    def _affine_fit(self, motion: Motion) -> MotionFit:
        equations = self.blocks.evidence(motion.flow, self.run).equations(motion)
        return MotionFit(motion, equations, self.setting.affine(motion.grid.shape))

    def as_front(self, state: State) -> State:
        """A motion of many terms as one front, if that lowers E."""
        if len(state.motion.terms) < _FRONT_TERMS or self.setting.motion not in ("auto", "smooth"):
            return state
        sizes = state.evidence.runs[0].patterns()[0]
        if (sizes > _FRONT_SHARE * sizes[-1]).sum() < _FRONT_TERMS:
            return state
        whole = replace(state.tried, terms=[], bodies=Bodies())
        equations = state.evidence.equations(whole)
        for term in state.tried.terms:
            field = state.tried.blended(term, equations.bodies[0].axes)
            equations = equations.shifted(self.setting.observe @ term.course, [field])
        waves = MotionFit(whole, equations, self.setting).waves[0]
        front, best = Front.like(state.tried, equations, waves), None
        for done in range(1, self.rounds + 1):
            front = front.fitted(equations, self.setting.smoothness)
            motion = replace(whole, terms=front.terms(whole.timeline, equations))
            evidence = self.blocks.evidence(motion.flow, self.run)
            found = State(motion, evidence.equations(motion), motion, evidence, done)
            if not accept(found.value, (best or state).value, _SLACK if best else -_QUICK):
                break
            best, equations = found, MotionFit(motion, found.equations, self.setting).at_rest().rest
        return best if best and accept(best.value, state.value, -_SLACK) else state

    def parted(self, state: State, proposer: Proposer, is_first: bool) -> State:
        """With such bodies as lower E."""
        level, runs = state.evidence.level, state.evidence.runs
        farthest = sum(np.ptp(run.paths, axis=0).max() for run in runs) * level.cell * level.binning
        if farthest < FAINT:  # any speck would seem to rest
            return state
        for turn, propose in enumerate(kinds := proposer.kinds(is_first)):
            if (proposed := propose(state.motion, state.evidence)) is None:
                continue
            parted = state.tried.parted(*proposed)
            is_cut = len(parted.bodies.pieces) > len(parted.bodies.members)
            if not (starts := (self._cut if is_cut else self._apart)(state, parted, proposer)):
                continue
            motions, gain = starts
            with part(STAGE, turn / len(kinds), (turn + 1) / len(kinds)):
                goal = state.value * (1 - gain)
                found = self.descended(motions, proposer, fewest=3 if is_cut else 2, goal=goal)
            if accept(found.value, state.value, gain):
                state = found
        return state

    def _apart(self, state: State, parted: Motion, proposer: Proposer) -> _Starts | None:
        """Where E cannot rank the pieces and the whole, the equations decide."""

        def fit_of(motion: Motion) -> MotionFit:
            return MotionFit(motion, state.evidence.equations(motion), self.setting, forgets=True)

        fit = fit_of(parted)
        bodies, kept = proposer.joined(fit.with_new_fields(fit.weight))
        if len(bodies.pieces) <= len(state.motion.bodies.pieces):
            return None
        fits = fit_of(state.tried), fit_of(parted.parted(bodies, kept))
        old, new = (fit.with_new_fields(min(each.weight for each in fits)) for fit in fits)
        motions = [new.motion, *with_wall_at_rest(new.motion)]
        return _Starts(motions, -_SLACK if new.gain > old.gain else _SLACK)

    def _cut(self, state: State, parted: Motion, proposer: Proposer) -> _Starts:
        """Beside the cut, the equations repeat the smooth ramp, so they are left out."""
        cells = proposer.beside_cut(parted, state.evidence)
        fits = (MotionFit(parted, state.evidence.equations(parted, c), self.setting) for c in cells)
        return _Starts([proposer.redrawn(f.with_new_fields(f.weight).motion) for f in fits], _CUT)
