"""Fitting the field of one piece of matter, under the prior of `waves`.

A piece may be cut into bodies. They share one field, and each but the first adds one of its own.

The weights of the prior's spectra are those that make the equations likeliest, by MacKay's (1992)
update. That is done with the longest waves, whose matrix is inverted. Where there is detail beyond
those, conjugate gradients add it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from napari_flowct.compute.estimation.models.waves import AFFINE_KINDS, Waves

_MOST_INVERTED = 900  # fields
_FEWEST_WAVES = 20
# A wave counts if its prior variance is this share of the variance that the data leave. Waves up to
# so many times shorter are fitted too, so that the spectra can grow into them.
_COUNTS, _HEADROOM = 0.1, 1.25
_DORMANT = 0.003  # degrees of freedom that a spectrum keeps, so that it can come back
_CAUTION = 1.3  # a spectrum must explain this many times more than noise would
_REST = 1.0  # the log-evidence by which motion must beat rest
_UNSEEN = 0.005  # a motion that crosses edges by less than this share is not seen
_UNSOLVED = 0.02  # the chi-square for each wave that conjugate gradients may leave
_UPDATES = 4


@dataclass(frozen=True, eq=False)
class Field:
    """The `(body, field)` amounts of some `waves`, and the prior's `(body, spectrum)` weights.

    The `cost` is the log-likelihood that the fit gains, less the log-evidence. `length` is about
    the pixels over which the fit averages.
    """

    waves: Waves
    amounts: np.ndarray
    weights: np.ndarray
    cost: float = 0.0
    length: float = np.inf


class FieldFit:
    """For each body of a piece, the grid `axes` of its cells, and the `(tensor, rhs)` on them."""

    def __init__(
        self,
        waves: Waves,
        axes: Sequence[Sequence[np.ndarray]],
        equations: Sequence[tuple[np.ndarray, np.ndarray]],
    ) -> None:
        self.waves, self._axes = waves, axes
        self._tensors = [tensor.astype(float) for tensor, _ in equations]
        #: `(body, part)`: the shared part comes first, and then those of the other bodies.
        self._parts = np.eye(len(axes))
        self._parts[:, 0] = 1
        self._rhs = self._sums([rhs for _, rhs in equations])
        strengths = [np.trace(tensor).sum(dtype=float) / waves.ndim for tensor in self._tensors]
        self._strengths = np.maximum(strengths @ self._parts, 1e-9)[:, None]
        self._chosen, self._bends = np.zeros(0, bool), True
        self._products: list[np.ndarray] = []
        self._unseen = np.zeros((0, *self._rhs.shape))

    def forget_unseen(self, bends: bool) -> None:
        """Leave to the prior any affine motion along all edges, such as the spin of a tube.

        Noise and the size of the cells make the equations seem to know it, and would hold it fast.
        Waves along the edges of such matter are unseen too, and are left out unless it `bends`.
        """
        waves, pairs = self.waves, list(zip(self._tensors, self._axes, strict=True))
        seen = sum(waves.products(tensor, axes, waves.n_affine) for tensor, axes in pairs)
        alike = (np.multiply.outer(np.eye(waves.ndim), np.trace(t)) for t in self._tensors)
        whole = sum(
            waves.products(t, a, waves.n_affine) for t, a in zip(alike, self._axes, strict=True)
        )
        ridge = (1e-6 * np.trace(whole) + 1e-12) * np.eye(waves.n_affine)
        shares, modes = linalg.eigh(seen + ridge, whole + ridge)
        for mode in (modes / np.sqrt(shares)).T[shares < _UNSEEN]:
            amounts = np.pad(mode, (0, len(waves.numbers) - len(mode)))
            pulls = self._pulls(np.tile(amounts, (len(pairs), 1)))
            self._rhs = self._rhs - pulls * (self._rhs[0] @ amounts)
            self._unseen = np.append(self._unseen, [pulls], axis=0)
            self._bends = bends

    def fit(self, weights: np.ndarray | None, updates: int, smoothness: float | None) -> Field:
        """From earlier `weights`. A `smoothness` in pixels fixes the prior instead."""
        waves, spectra = self.waves, self.waves.spectra
        least = _DORMANT / np.maximum(self._strengths * spectra.sum(axis=1), _DORMANT)
        least *= spectra.any(axis=1)
        known = np.zeros((0, len(spectra))) if weights is None else weights
        weights = np.vstack([known, least[len(known) :]])
        weights[len(known) :, :AFFINE_KINDS] = waves.heaviest[:AFFINE_KINDS] > 0
        for done in range(1 + updates * (smoothness is None)):
            if done:
                weights = self._likelier(weights, least)
            weights = np.maximum(weights, least)
            self._invert(weights, smoothness)
        amounts = np.zeros_like(self._rhs)
        amounts[self._chosen] = self._solved(self._rhs[self._chosen])
        amounts = self._with_detail(amounts)
        ratios = self._variances * self._strengths
        cost = (amounts**2 / self._variances).sum() / 2 + np.log(np.diag(self._root)).sum()
        cost += np.log1p(ratios[~self._chosen]).sum() / 2
        if (
            np.vdot(amounts, self._rhs) / 2 + (amounts**2 / self._variances).sum() / 2
            < cost + _REST
        ):
            amounts, cost = 0 * amounts, 0.0
        number = waves.numbers[ratios.max(axis=0) > 1].max(initial=0)
        length = min(1 / (number or 1e-9), waves.extent.max())
        return Field(waves, self._parts @ amounts, weights, float(cost), float(length))

    def explained(self, pulls: Sequence[np.ndarray]) -> np.ndarray:
        """Pᵀ C P for the covariance C of the last fit, and `(pull, i, *cells)` for each body."""
        count = int(self._chosen.sum(axis=1).max())
        sums = np.moveaxis(self._sums(pulls, count), 1, 2)[self._chosen[:, :count]]
        half = linalg.solve_triangular(
            self._root, sums * self._deviations[:, None], lower=True, check_finite=False
        )
        return half.T @ half

    def draws(self, weights: np.ndarray, smoothness: float | None, count: int) -> np.ndarray:
        """`(body, draw, field)`: errors of the amounts, as the posterior spreads them."""
        self._invert(weights, smoothness)
        noise = np.random.default_rng(0).normal(size=(*self._rhs.shape, count))
        draws = noise / np.sqrt(1 / self._variances + self._strengths)[..., None]
        own = linalg.solve_triangular(self._root, noise[self._chosen], lower=True, trans="T")
        draws[self._chosen] = own * self._deviations[:, None]
        return np.einsum("bp,pfd->bdf", self._parts, draws)

    def _sums(self, values: Sequence[np.ndarray], count: int | None = None) -> np.ndarray:
        sums = [self.waves.sums(v, axes, count) for v, axes in zip(values, self._axes, strict=True)]
        return np.tensordot(self._parts.T, sums, 1)

    def _pulls(self, amounts: np.ndarray) -> np.ndarray:
        """The matrix of the equations times the `(body, field)` amounts."""
        given = zip(amounts, self._tensors, self._axes, strict=True)
        fields = ((tensor, self.waves.field(own, axes)) for own, tensor, axes in given)
        return self._sums([np.einsum("ij...,j...->i...", *pair) for pair in fields])

    def _invert(self, weights: np.ndarray, smoothness: float | None) -> None:
        waves, variances = self.waves, weights @ self.waves.spectra
        if smoothness:  # a penalty on bending, which halves a wave of 2π times this length
            variances = 1 / (self._strengths * (smoothness * waves.numbers) ** 4 + 1e-2)
        variances[:, waves.n_affine :] *= self._bends
        self._variances = variances = np.maximum(variances, 1e-7 / self._strengths)
        counting = variances * self._strengths > _COUNTS
        limits = _HEADROOM * (counting * waves.numbers).max(axis=1)
        counts = np.searchsorted(waves.numbers, limits, "right")
        counts = np.maximum(counts, waves.n_affine + _FEWEST_WAVES * waves.ndim)
        if self._chosen.size:
            counts = np.minimum(counts, 2 * self._chosen.sum(axis=1))
        counts = np.minimum(counts * min(1, _MOST_INVERTED / counts.sum()), len(waves.numbers))
        counts = waves.n_affine + np.maximum(counts.astype(int) - waves.n_affine, 0) // 6 * 6
        self._chosen = np.arange(len(waves.numbers)) < counts[:, None]
        if not self._products or len(self._products[0]) < counts.max():
            pairs = zip(self._tensors, self._axes, strict=True)
            self._products = [waves.products(t, axes, counts.max()) for t, axes in pairs]
        own = [reduce(np.add, self._products), *self._products[1:]]
        ends = np.append(0, np.cumsum(counts))
        self._matrix = matrix = np.zeros((ends[-1], ends[-1]))
        for products, start, stop in zip(own, ends, ends[1:], strict=False):
            matrix[start:stop, start:stop] = products[: stop - start, : stop - start]
            if start:
                matrix[start:stop, : ends[1]] = products[: stop - start, : ends[1]]
                matrix[: ends[1], start:stop] = matrix[start:stop, : ends[1]].T
        if len(unseen := self._unseen[:, self._chosen]):
            matrix -= 0.9999 * unseen.T @ unseen
        self._deviations = np.sqrt(variances[self._chosen])
        system = np.multiply(matrix, self._deviations, order="F")
        system *= self._deviations[:, None]
        system.flat[:: len(system) + 1] += 1
        self._root = linalg.cholesky(system, lower=True, overwrite_a=True, check_finite=False)

    def _solved(self, rhs: np.ndarray) -> np.ndarray:
        return self._deviations * linalg.cho_solve(
            (self._root, True), self._deviations * rhs, check_finite=False
        )

    def _likelier(self, weights: np.ndarray, least: np.ndarray) -> np.ndarray:
        """Each field is taken by itself, with what the others leave of the equations."""
        rhs, chosen = self._rhs[self._chosen], self._chosen
        left = np.square(linalg.lapack.dtrtri(self._root, lower=True)[0]).sum(axis=0)
        count = int(chosen.sum(axis=1).max())
        strengths, pulls = np.zeros((2, len(weights), count))
        strengths[chosen[:, :count]] = np.maximum(1 / left - 1, 0) / self._deviations**2
        pulls[chosen[:, :count]] = (rhs - self._matrix @ self._solved(rhs)) / left
        spectra = self.waves.spectra[:, :count]
        for _ in range(_UPDATES):
            growth = 1 + weights @ spectra * strengths
            found, expected = (pulls / growth) ** 2 @ spectra.T, strengths / growth @ spectra.T
            weights = np.maximum(weights * (found / (_CAUTION * expected + 1e-30)) ** 0.7, least)
        # Matter that bends most likely moves as a whole too.
        bent = weights[:, AFFINE_KINDS:].max(axis=1, keepdims=True)
        weights[:, :AFFINE_KINDS] = np.maximum(weights[:, :AFFINE_KINDS], 0.3 * bent)
        return np.minimum(weights, self.waves.heaviest)

    def _with_detail(self, amounts: np.ndarray) -> np.ndarray:
        """With the waves that count and were too many to invert."""
        variances, chosen, shape = self._variances, self._chosen, amounts.shape
        if not (counting := variances * self._strengths > 1)[~chosen].any():
            return amounts

        # In these units the square of the residual is about the chi-square that is left to gain.
        units = 1 / np.sqrt(1 / variances + self._strengths)
        unseen = (self._unseen * units).reshape(-1, amounts.size)

        def times(flat: np.ndarray) -> np.ndarray:
            own = flat.reshape(shape) * units
            pulls = units * (self._pulls(self._parts @ own) + own / variances)
            return pulls.ravel() - flat @ unseen.T @ unseen

        def roughly_solved(flat: np.ndarray) -> np.ndarray:
            rhs = flat.reshape(shape) / units
            result = rhs / (1 / variances + 4 * self._strengths)
            result[chosen] = self._solved(rhs[chosen])
            return (result / units).ravel()

        matrix, inverse = (
            LinearOperator((amounts.size,) * 2, f, dtype=float) for f in (times, roughly_solved)
        )
        rhs, start = (self._rhs * units).ravel(), (amounts / units).ravel()
        left = np.sqrt(_UNSOLVED * counting.sum())
        found = cg(matrix, rhs, start, rtol=0, atol=left, maxiter=40, M=inverse)[0]
        return found.reshape(shape) * units
