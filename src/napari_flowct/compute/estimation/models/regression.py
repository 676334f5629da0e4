"""Gaussian-process regression, with the size of the prior chosen by its evidence."""

import numpy as np

_SIZES = np.logspace(-5, 1, 25)  # variances tried for a prior, of the largest observation squared


class Regression:
    """Observations `seen` of a profile whose prior is `base` plus a multiple of another."""

    def __init__(
        self, observe: np.ndarray, seen: np.ndarray, noise: np.ndarray, base: np.ndarray
    ) -> None:
        root = np.linalg.cholesky(noise + observe @ base @ observe.T)
        self._observe, self._seen = np.linalg.solve(root, observe), np.linalg.solve(root, seen)
        self._base, self._offset = base, np.log(np.diag(root)).sum()

    def fit(self, prior: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and the mean for the prior `base + s prior`, at the likeliest s."""
        score, whole, inverse_root = self._likeliest(prior)
        sides = self._observe.T @ (inverse_root @ (inverse_root.T @ self._seen))
        return score, whole @ sides

    def covariance(self, prior: np.ndarray) -> np.ndarray:
        """Of the profile that `fit` gives."""
        _, whole, inverse_root = self._likeliest(prior)
        explained = whole @ self._observe.T @ inverse_root
        return whole - explained @ explained.T

    def best_of(self, candidates: np.ndarray) -> int:
        """Which of `(candidate, basis, function)` sets explains most, beside `base`."""
        observed = self._observe @ candidates
        sides = (observed.mT @ self._seen)[..., None]
        information = observed.mT @ observed + np.eye(candidates.shape[-1])
        return int(np.argmax((sides * np.linalg.solve(information, sides)).sum(axis=(1, 2))))

    def _likeliest(self, prior: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, the whole prior, and a root of the observations' precision."""
        values, vectors = np.linalg.eigh(self._observe @ prior @ self._observe.T)
        variances, parts = 1 + _SIZES[:, None] * np.maximum(values, 0), vectors.T @ self._seen
        scores = -0.5 * (np.log(variances) + parts**2 / variances).sum(axis=1)
        best = int(np.argmax(scores))
        whole = self._base + _SIZES[best] * prior
        return float(scores[best] - self._offset), whole, vectors / np.sqrt(variances[best])
