"""A course from which to start a new term."""

import numpy as np

from napari_flowct.compute.estimation.equations.normal import Equations
from napari_flowct.compute.estimation.models.motion import Motion
from napari_flowct.compute.estimation.models.setting import Setting
from napari_flowct.compute.simd.filters import block_sums

_PATCHES = {2: 12, 3: 7}  # along each axis
_BRIEFEST = 0.6  # scans over which the rate of a smooth course changes


def first_course(equations: Equations, motion: Motion, setting: Setting) -> np.ndarray:
    """The course that explains most if each of a few patches moves as a whole."""
    timeline, kind = motion.timeline, setting.motion
    rhs, tensors = _patch_sums(equations, max(motion.grid.shape[-2:]))
    strength = np.abs(np.trace(tensors.mean(axis=0)))
    floor = 0.01 * strength.mean() + 1e-30
    # Or else a course that few directions see would be favored.
    tensors += 0.4 * (tensors.mean(axis=0) - tensors)
    pulls, courses = rhs / np.sqrt(strength + floor), [timeline.steady]
    if kind in ("auto", "steps") and timeline.n_scans > 1:
        courses = [*courses * (kind == "auto"), _shared(equations, pulls, timeline.steps, setting)]
    if kind in ("auto", "smooth"):
        swings = [shapes[:, shapes.shape[1] // 2 :] for shapes in timeline.swings]
        slow = timeline.smooth(max(_BRIEFEST, setting.quickest), setting.quickest)
        courses += [_shared(equations, pulls, shapes, setting) for shapes in [slow, *swings]]
    if (given := timeline.following(kind)).size:
        courses += [given[:, 0], _shared(equations, pulls, given, setting)]
    plain = len(courses)
    if kind in ("auto", "smooth"):
        may_jolt = setting.quickest < 1 or (setting.quickest == 1 and not motion.terms)
        jolts = timeline.jolts[:, :: timeline.jolts.shape[1] // (32 * timeline.n_scans) + 1]
        courses += [timeline.bursts(setting.quickest)[:, ::3], *[jolts] * may_jolt]
    tried = np.column_stack(courses)
    seen = setting.observe @ tried
    scatter = equations.scatter(seen.T).T
    sides = np.einsum("gc,gip->cpi", seen, rhs, optimize=True)[..., None]
    matrices = np.einsum("cd,dijp->cpij", scatter, tensors, optimize=True)
    matrices += 3 * (floor * scatter.sum(axis=1) + 1e-3)[:, None, None, None] * np.eye(len(rhs[0]))
    gains = (sides * np.linalg.solve(matrices, sides)).sum(axis=(1, 2, 3))
    gains[:plain] *= 1.2  # one of many bursts may fit by chance
    return tried[:, np.argmax(gains)]


def _patch_sums(equations: Equations, width: int) -> tuple[np.ndarray, np.ndarray]:
    """`rhs` and `tensors` with one axis of patches. A small body is one patch."""
    rhs, tensors = [], []
    for body in equations.bodies:
        size, count = max(map(len, body.axes)), _PATCHES[len(body.axes)]
        if np.ptp(body.axes[-1]) > width / count:
            size = -(-size // count)
        rhs.append(block_sums(body.rhs, size, first_axis=2).reshape(*body.rhs.shape[:2], -1))
        tensors.append(
            block_sums(body.tensors, size, first_axis=3).reshape(*body.tensors.shape[:3], -1)
        )
    return np.concatenate(rhs, axis=-1), np.concatenate(tensors, axis=-1)


def _shared(
    equations: Equations, pulls: np.ndarray, shapes: np.ndarray, setting: Setting
) -> np.ndarray:
    """The sum of `(size, shape)` courses that the pulls of all patches share most."""
    seen = setting.observe @ shapes
    values, vectors = np.linalg.eigh(seen.T @ equations.contrasts.sum(axis=0) @ seen)
    whitening = vectors / np.sqrt(np.maximum(values, 0) + 1e-4 * values[-1] + 1e-30)
    white = (seen @ whitening).T @ pulls.reshape(len(pulls), -1)
    course = shapes @ whitening @ np.linalg.eigh(white @ white.T)[1][:, -1]
    return course / (np.abs(course).max() or 1)
