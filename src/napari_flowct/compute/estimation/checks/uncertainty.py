"""The standard error of a motion, and where the views fix it.

The errors are the spread of the posterior, from the same equations that gave the motion. That
counts both the noise and what the prior takes away. Fields and courses add their own shares.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_flowct.compute.estimation.equations.groups import blind_shares
from napari_flowct.compute.estimation.equations.normal import Equations
from napari_flowct.compute.estimation.models.motion import Motion, Term
from napari_flowct.compute.estimation.models.motion_fit import MotionFit
from napari_flowct.compute.estimation.models.waves import AFFINE_KINDS
from napari_flowct.compute.estimation.search.levels import Estimate
from napari_flowct.compute.motion.partition import regions
from napari_flowct.compute.runtime.lazy import Box

_DRAWS = 24
# A motion that crosses edges this little, as a share of one that has no direction, is not seen.
# Noise and the pixel grid make that much of it.
_UNSEEN = 0.03
_UNKNOWN = 1.0  # binned pixels per scan: the standard error of a motion that is not seen
# What no fit can show, as shares: of the speed, and of its change within a scan.
_OF_SPEED, _OF_CHANGE = 0.003, 0.02
_OF_CURVE = 0.25  # of the `_curving`
_OF_FRONT = 0.08  # of the highest speed within a scan: a front is given one shape everywhere
# Of the speed, if each direction is seen only twice. Uneven timing then looks like another field.
_OF_UNTIMED = 0.06
_SURE = 0.3  # binned pixels: confidence is one half where the views nearby fix a shift this well
_NEARBY = 2.0  # cells


def _owned_boxes(motion: Motion) -> list[tuple[int, Box, np.ndarray]]:
    """For each body that has coefficients of the grid: its number, their box and their mask."""
    axes, partition = motion.grid.axes, motion.bodies.partition
    if partition is None:
        return list(regions(np.ones(tuple(map(len, axes)), int)))
    return list(regions(partition.at(np.ix_(*axes), partition.time)))


def _on_grid(
    motion: Motion, by_body: Sequence[tuple], boxes: Sequence[tuple[int, Box, np.ndarray]]
) -> np.ndarray:
    """`(draw, i, *counts)`, from each body's waves and `(draw, field)` amounts."""
    axes = motion.grid.axes
    fields = np.zeros((len(by_body[0][1]), len(axes), *map(len, axes)), np.float32)
    for body, box, mask in boxes:
        waves, amounts = by_body[body]
        own = [axis[span] for axis, span in zip(axes, box, strict=True)]
        np.copyto(fields[:, :, *box], [waves.field(each, own) for each in amounts], where=mask)
    return fields


def blended_fields(motion: Motion) -> np.ndarray:
    """`(term, i, *counts)`: at each coefficient of the grid, the field of the body there."""
    boxes, axes = _owned_boxes(motion), motion.grid.axes
    fields = np.zeros((len(motion.terms), len(axes), *map(len, axes)), np.float32)
    for target, term in zip(fields, motion.terms, strict=True):
        by_piece = [[(field.waves, own[None]) for own in field.amounts] for field in term.fields]
        target[:] = _on_grid(motion, motion.bodies.spread(by_piece), boxes)[0]
    return fields


def flow_errors(estimate: Estimate, fields: np.ndarray) -> np.ndarray:
    """Like the coefficients of the motion's flow, whose `blended_fields` are given."""
    motion, timeline = estimate.motion, estimate.motion.timeline
    equations = _without_unseen(estimate.equations)
    # What the motion leaves unexplained counts as more noise.
    equations = replace(equations, weight=1 / equations.largest_scatter())
    fit, boxes = MotionFit(motion, equations, estimate.setting, forgets=True), _owned_boxes(motion)

    def variances(course: np.ndarray, term: Term | None) -> np.ndarray:
        moments = np.arange(0, timeline.n_scans + 0.1, 1 if term is None else 0.5)
        farthest = np.abs(np.diff(timeline.values(moments) @ course)).max()
        least = (_UNKNOWN * estimate.setting.binning / (farthest or 1)) ** 2
        by_piece = []
        for piece, each in enumerate(fit.field_fits(equations, course)):
            weights = np.zeros((len(motion.bodies.members[piece]), len(each.waves.spectra)))
            if term:
                weights[: len(term.fields[piece].weights)] = term.fields[piece].weights
            weights[0, :AFFINE_KINDS] = np.maximum(weights[0, :AFFINE_KINDS], least)
            draws = each.draws(weights, estimate.setting.smoothness if term else None, _DRAWS)
            by_piece.append([(each.waves, amounts) for amounts in draws])
        return np.square(_on_grid(motion, motion.bodies.spread(by_piece), boxes)).mean(axis=0)

    # Where nothing was found, or at times of rest, a steady affine motion may have been missed.
    blind = np.full(len(motion.grid.shape), float(not estimate.setting.is_told))
    if estimate.setting.axis_shows:  # as it does in any views that are told
        blind[-2:] = blind_shares(equations.groups.angles, equations.groups.times).max(axis=0)
    unseen = (_UNKNOWN * estimate.setting.binning) ** 2 * blind
    unseen[-2:] += (_OF_CURVE * _curving(estimate)) ** 2
    maps = [variances(timeline.steady, None) + unseen.reshape(-1, *[1] * len(blind))]
    if motion.travels:
        return np.sqrt(maps[0] + _front_variances(motion, fields))
    courses = [timeline.steady]
    share = _OF_SPEED if equations.groups.tell_timing else _OF_UNTIMED
    for term, field in zip(motion.terms, fields, strict=True):
        speed = share**2 * np.square(field).sum(axis=0)
        maps += [speed + variances(term.course, term), np.square(field)]
        courses += [term.course, _course_errors(motion, term)]
    rates = timeline.as_knots(np.transpose(courses), like=motion.courses)[1]
    return np.sqrt(np.tensordot(np.square(rates, dtype=np.float32), maps, 1))


def _front_variances(motion: Motion, fields: np.ndarray) -> np.ndarray:
    """Its terms cancel where it has passed or is yet to come, so they are not taken one by one."""
    rates = motion.timeline.as_knots(motion.courses)[1].astype(np.float32)
    scan = motion.timeline.per_scan + 1
    squares = ndimage.maximum_filter1d(np.square(np.tensordot(rates, fields, 1)), scan, axis=0)
    return _OF_FRONT**2 * squares + _OF_SPEED**2 * squares.sum(axis=1, keepdims=True)


def _curving(estimate: Estimate) -> float:
    """Pixels a scan by which the mean velocity of all matter varies across its main direction.

    No view sees a shift along its rays. On a straight path the other views make up for that.
    """
    motion, bodies, timeline = estimate.motion, estimate.equations.bodies, estimate.motion.timeline
    if len(motion.terms) < 2 or timeline.is_fine or timeline.n_scans < 2:
        return 0.0
    weights = np.concatenate([np.einsum("dii...->...", body.tensors).ravel() for body in bodies])
    fields = (motion.fields_on(term, [body.axes for body in bodies]) for term in motion.terms)
    shifts = np.array([np.hstack([u[-2:].reshape(2, -1) for u in own]) @ weights for own in fields])
    velocities = motion.courses[: len(timeline.knots)] @ shifts / (weights.sum() or 1)
    return float(np.sqrt(abs(np.linalg.eigvalsh(np.cov(velocities.T))[0])))


def _course_errors(motion: Motion, term: Term) -> np.ndarray:
    """A course whose rate is the error of the distance that the term covers in a scan."""
    timeline = motion.timeline
    middles = np.clip(timeline.knots, 0.5, timeline.n_scans - 0.5)
    spans = timeline.values(middles + 0.5) - timeline.values(middles - 0.5)
    rates = term.course[: len(timeline.knots)]
    scan = timeline.per_scan + 1
    change = ndimage.maximum_filter1d(rates, scan) - ndimage.minimum_filter1d(rates, scan)
    change *= _OF_CHANGE
    return timeline.of_rates(np.hypot(np.linalg.norm(spans @ term.root, axis=1), change))[:, 0]


def _without_unseen(equations: Equations) -> Equations:
    """With each cell's tensors squeezed along the directions that they hardly see."""
    bodies = []
    for body in equations.bodies:
        mean = np.moveaxis(body.tensors.mean(axis=0), (0, 1), (-2, -1))
        values, vectors = np.linalg.eigh(mean)
        kept = np.clip(1 - _UNSEEN * values[..., -1:] / np.maximum(values, 1e-30), 1e-4, 1)
        squeeze = vectors * np.sqrt(kept)[..., None, :] @ vectors.mT
        tensors = np.einsum(
            "...ik,dkl...,...lj->dij...", squeeze, body.tensors, squeeze, optimize=True
        )
        bodies.append(replace(body, tensors=tensors))
    return replace(equations, bodies=bodies)


def error_length(motion: Motion) -> float:
    """About the pixels over which the error of a field changes by its own size."""
    lengths = [np.median([field.length for field in term.fields]) for term in motion.terms]
    return float(min([max(motion.grid.shape) / 4, *lengths]))


def confidence(estimate: Estimate) -> np.ndarray:
    """From 0 to 1 for each cell: how well one scan fixes the motion across the edges in it."""
    equations, cells = estimate.equations, estimate.cells
    views = np.einsum("dgg->d", equations.contrasts) / estimate.motion.timeline.n_scans
    strength = np.zeros(tuple(map(len, cells)), np.float32)
    for body in equations.bodies:
        box = np.ix_(*map(np.searchsorted, cells, body.axes))
        strength[box] += np.einsum("d,dii...->...", views, body.tensors)
    pooled = ndimage.gaussian_filter(strength, _NEARBY / 2) * (2 * _NEARBY) ** strength.ndim
    sure = np.square(pooled * (_SURE * estimate.setting.binning) ** 2)
    return (sure / (1 + sure)).astype(np.float32)
