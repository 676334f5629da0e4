"""The normal equations that views give for a change of the flow, in the matter's own frame.

One template x is fitted to all views of a block, along bent rays A. If the matter lies ξ further
in a group of views, their residual r = A x - b changes by -A (∇x · ξ). Least squares gives

    rhs = Σ ∇x · Aᵀ F r,        tensor = Σ ∇x (Aᵀ F A ∇x)ᵀ

with sums over each cell. The filter F leaves out the finest detail, which is aliased, and wide
features, which are more likely change than motion. For one view Aᵀ A keeps one direction of the
spectrum, so the tensors are those of the template in each direction, times the views' weights.
"""

from functools import reduce

import numpy as np
from scipy import fft, ndimage

from napari_flowct.compute.estimation.equations.groups import (
    DIRECTIONS,
    Groups,
    contrasts,
    direction_shares,
)
from napari_flowct.compute.estimation.equations.pulls import (
    FEWEST_ROWS,
    WIDEST,
    Pulls,
    cell_sums,
    unshared,
)
from napari_flowct.compute.estimation.equations.robust_weights import robust_weights
from napari_flowct.compute.measurement.acquisition import Acquisition, altered, with_views
from napari_flowct.compute.measurement.full_scans import full_scans, middle_scan
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.projection.rays import circle_mask
from napari_flowct.compute.reconstruction.data_term import DataTerm
from napari_flowct.compute.reconstruction.fbp import filter_lines
from napari_flowct.compute.reconstruction.image_step import ImageSolver
from napari_flowct.compute.reconstruction.objective import Balance, Objective
from napari_flowct.compute.runtime.threads import both, thread_map
from napari_flowct.compute.simd.filters import blur, gradient

_MIXED = 0.15  # of the mean tensor is in each direction's: a stretch along the rays shows too
_OUTLIER = 4.0  # times the RMS residual, or the noise if that is more
_PADDING = 8  # pixels
_RIM = 2  # pixels that are left out along the border of the image


class _Template(Objective):
    """E with a single image, which all scans share. It shows the middle of one `scan`."""

    def __init__(
        self,
        views: Acquisition,
        flow: Flow,
        balance: Balance,
        conserve: str,
        scan: int,
        starts: np.ndarray,
    ) -> None:
        self.scan, self._starts = scan, starts
        whole = altered(views, scans=(slice(0, views.scans[-1].stop),))
        super().__init__(whole, flow, balance, conserve)

    def data_term(self, wide: Acquisition, k: int) -> DataTerm:
        return DataTerm(wide, self.flow, self.scan, self.balance.noise, self.conserve, self._starts)


def fitted_template(
    views: Acquisition, flow: Flow, balance: Balance, conserve: str, groups: Groups, steps: int
) -> ImageSolver:
    """Always from a fresh start, so that its E depends on the flow alone.

    Scans of a few views only judge it. They repeat their angles, and it would take up their motion.
    """
    scan = middle_scan(views)
    solver = ImageSolver(_Template(views, flow, balance, conserve, scan, groups.starts))
    if len(full := full_scans(views)) == views.n_scans:
        solver.run(steps)
        return solver
    given = with_views(views, np.isin(views.times // 1, full))
    first = ImageSolver(_Template(given, flow, balance, conserve, scan, np.zeros(1, int)))
    return solver.adopt(first.advance(steps).proposal)


def view_pulls(
    solver: ImageSolver, groups: Groups, width: float, sharing: float, cell: int, rows: slice
) -> Pulls:
    """From a `fitted_template`, after a blur of `width` pixels. The cells cover the `rows`.

    What the views of one direction share is kept with the weight `sharing`.
    """
    objective, data = solver.objective, solver.objective.data[0]
    assert isinstance(objective, _Template)
    template = objective.inner(solver.proposal[0])
    seen = _seen(template.shape) * ~objective.inner(objective.flow.static_mask())
    slopes = gradient(blur(template, width))
    if template.ndim == 3 and len(template) < FEWEST_ROWS:
        slopes[0] = 0
    inside = np.pad(circle_mask(template.shape[-1]), objective.margin)
    roots = np.broadcast_to(data.roots, solver.residuals[0].shape)
    (tensors, filtered), (transposed, weights) = both(
        lambda: _tensors(slopes, seen, width, groups.first_angle, cell, rows),
        lambda: (
            data.rays.by_group(_filtered(data, solver.residuals[0], width), inside),
            groups.by_direction(_view_weights(roots, data.measured())),
        ),
    )
    slopes = (slopes * seen)[:, rows]
    views = np.maximum(np.bincount(groups.scans, weights.sum(axis=0)), 1e-6)
    slices, scans = groups.slices, groups.scans

    def of_scan(k: int) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        rhs, total = [], np.zeros(slopes.shape[1:], np.float32)
        for group in np.flatnonzero(scans == k):
            image = objective.inner(transposed(slices[group]))[rows]
            rhs.append(cell_sums(slopes, image[None], cell)[:, 0])
            total += image
        stack = np.concatenate([filtered, (total * seen[rows] / np.float32(views[k]))[None]])
        sums = cell_sums(stack, stack, cell)
        return rhs, robust_weights(sums, cell), sums[-1, -1]

    def weigh_tensors() -> None:
        """Rays that graze the object count more than those through it."""
        weigh, mask = data.rays.by_group(np.square(roots), inside), seen[None, rows]
        counts = np.maximum(cell_sums(mask, mask, cell)[0, 0], 1)
        for tensor, own in zip(tensors, weights, strict=True):
            group = np.argmax(own / (1 + np.abs(scans - objective.scan)))
            image = objective.inner(weigh(slices[group]))[None, rows]
            total = max(weights[:, group].sum(), 1e-6)
            tensor *= cell_sums(image, mask, cell)[0, 0] / counts / total

    _, answers = both(weigh_tensors, lambda: thread_map(of_scan, range(len(views)), most=2))
    by_scan, trust, misfits = zip(*answers, strict=True)
    rhs, trust = np.concatenate(by_scan), np.stack(trust)
    own = unshared(rhs, weights)
    # An error of the template is the same in all scans, so more of them do not tell more about it.
    sharing *= min(1.0, 2 * views.max() / views.sum())
    rhs = unshared(own * trust[scans, None], weights) + sharing * (rhs - own) * trust[scans, None]
    tensors *= np.average(trust, axis=0, weights=views).astype(np.float32)
    misfit = np.average(misfits, axis=0, weights=np.square(views))
    return Pulls(rhs, tensors, weights, contrasts(weights, sharing), misfit, solver.value)


def _seen(shape: tuple[int, ...]) -> np.ndarray:
    """True within the rim. Matter passes through the top and the bottom of a volume."""
    seen = np.broadcast_to(np.pad(circle_mask(shape[-1] - 2 * _RIM), _RIM), shape).copy()
    if len(shape) == 3 and shape[0] >= FEWEST_ROWS:
        seen[[0, -1]] = False
    return seen


def _view_weights(roots: np.ndarray, views: np.ndarray) -> np.ndarray:
    """The mean weight of each view, in the object's shadow."""
    shadow = np.abs(views).mean(axis=0).ravel() + 1e-30
    return np.square(roots).reshape(len(views), -1) @ shadow / shadow.sum()


def _frequencies(shape: tuple[int, ...]) -> tuple[list[int], tuple[np.ndarray, ...]]:
    """The padded shape for filtering, and the frequencies along each axis."""
    padded = [fft.next_fast_len(n + _PADDING * (n > 1), real=True) for n in shape]
    return padded, np.ix_(*map(fft.fftfreq, padded[:-1]), fft.rfftfreq(padded[-1]))


def _blurring(frequencies: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-2 * (np.pi * width * frequencies) ** 2)


def _filtered(data: DataTerm, residual: np.ndarray, width: float) -> np.ndarray:
    """F r with its weights, but for the blur that the slopes take. Outliers are clipped."""
    values, n = residual * data.roots, residual.shape[-1]
    limit = _OUTLIER * max(1, np.sqrt(np.square(values).mean() / (np.mean(data.roots > 0) or 1)))
    np.clip(values, -limit, limit, out=values)
    if values.ndim == 3:
        ndimage.gaussian_filter1d(values, width, axis=1, output=values, truncate=3)
    frequencies = fft.rfftfreq(2 * fft.next_fast_len((n + _PADDING) // 2 + 1, real=True))
    response = _blurring(frequencies, width) * (1 - _blurring(frequencies, WIDEST * width))
    return filter_lines(values, response) * data.roots


def _tensors(
    slopes: np.ndarray, seen: np.ndarray, width: float, first_angle: float, cell: int, rows: slice
) -> tuple[np.ndarray, np.ndarray]:
    """The tensors, and the slopes after Aᵀ F A for views from all directions.

    Each pixel counts for the direction of the views along its edge.
    """
    padded, (*z, down, right) = _frequencies(seen.shape)
    level = np.hypot(down, right)
    # A product of two slopes has F's whole blur. As differences, they fall a little short.
    response = (1 - _blurring(level, WIDEST * width)) / (np.pi * level + 1e-9)
    response = response / _blurring(reduce(np.hypot, z, level), 1 / np.sqrt(3)).clip(0.3)
    response = (response * np.sinc(level) ** 4).astype(np.float32)

    def through(slope: np.ndarray) -> np.ndarray:
        whole = fft.irfftn(fft.rfftn(slope, padded) * response, padded)
        return (whole[*map(slice, seen.shape)] * seen)[rows]

    filtered = np.stack(thread_map(through, slopes))
    visible = (slopes * seen)[:, rows]

    def pooled_gains() -> np.ndarray:
        """Their ratio to the plain slopes is pooled and floored, so each tensor is positive."""
        squares, products = np.square(visible).sum(axis=0), (filtered * visible).sum(axis=0)
        gains = blur(products, 1.5) / blur(squares + 1e-6 * squares.mean() + 1e-30, 1.5)
        return DIRECTIONS * np.maximum(gains, 0.3 * products.sum() / (squares.sum() or 1))

    gains, shares = both(
        pooled_gains, lambda: direction_shares(np.arctan2(-visible[-2], visible[-1]), first_angle)
    )
    tensors = np.stack(
        thread_map(lambda own: cell_sums(visible * (gains * own), visible, cell), shares, most=2)
    )
    return tensors + np.float32(_MIXED) * (tensors.mean(axis=0) - tensors), filtered
