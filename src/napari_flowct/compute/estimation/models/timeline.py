"""How a flow changes in time: the functions it is built from, and fitting a profile with them.

A profile has a velocity at each of `KNOTS` times per scan, and then a jump at each boundary
between scans and at each jolt. An observation is the distance that it covers between two scans'
sights of a band.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from napari_flowct.compute.estimation.equations.structure_tensor import BANDS, band_shares
from napari_flowct.compute.estimation.models.regression import Regression
from napari_flowct.compute.measurement.acquisition import Acquisition
from napari_flowct.compute.motion.field import JUMP
from napari_flowct.compute.runtime.threads import thread_map

KNOTS = 4

# Successive pairs share a scan, so their errors are opposed. This part of a pair's variance, in
# units of one scan's, is its own, because matter moves from cell to cell.
_UNSHARED = 0.2
_DURATIONS = (0.5, 1.0, 2.0, 4.0, 8.0)  # scans over which a velocity changes
_BURST = 0.3  # scans
# Log-likelihood that a profile must gain over a steady one, and that a burst must gain again.
_STEADY_BONUS, _BURST_COST = 10.0, 4.0
# Each band sees other parts of a field, so an error of the field scales each by its own factor.
_BAND_ERROR = 0.1
_CROSSTALK = 0.2  # of the mean weight: noise and error that reach even a band that sees nothing
_GLIMPSED = 0.55  # of the directions
_DAMPING = 0.01  # keeps the first guess at a jolt small where hardly any direction sees it
_ROUNDING = 1e-8  # of the largest observation squared: keeps the covariance definite


class Timeline:
    """The basis in time for an acquisition.

    Attributes
    ----------
    observe
        `(observation, basis)`, with the bands of the first pair of scans first.
    precision
        The inverse covariance of the pairs, for scans with an error of 1.
    jumping
        The share of all motion that happens between the scans instead of during them.
    jumps
        The times at which the jumps end: the boundaries, and then the jolts.
    mirroring
        For each observation, 1 or -1 if its two sights are from opposite sides, and else 0.
    """

    def __init__(
        self, acquisition: Acquisition, jumping: float, jolts: Sequence[float] | np.ndarray = ()
    ) -> None:
        count = acquisition.n_scans
        self.knots = np.arange(count * KNOTS + 1) / KNOTS
        self.boundaries = np.arange(1, count)
        self.jolts = np.array(jolts, float) // (2 * JUMP) * (2 * JUMP)  # so that none holds a knot
        self.jumps = np.append(self.boundaries, self.jolts)
        self.size = len(self.knots) + len(self.jumps)
        self.jumping = jumping
        sights, sides = [], []
        for scan in acquisition.scans:
            shares = band_shares(acquisition.angles[scan], acquisition.angles[0]) + 1e-6
            shares /= shares.sum(axis=1, keepdims=True)
            sights.append(shares @ self._distances(acquisition.times[scan]))
            sides.append(shares @ ((acquisition.angles[scan] - acquisition.angles[0]) // np.pi % 2))
        self.observe = np.diff(sights, axis=0).reshape(-1, self.size)
        self.mirroring = np.diff(sides, axis=0).ravel()
        self.between_middles = np.diff(self._distances(np.arange(count) + 0.5), axis=0)
        chain = (
            (2 + _UNSHARED) * np.eye(count - 1) - np.eye(count - 1, k=1) - np.eye(count - 1, k=-1)
        )
        self.covariance = np.kron(chain, np.eye(BANDS))
        self.precision = np.linalg.inv(chain)

    @property
    def steady(self) -> np.ndarray:
        """The profile that covers a distance of 1 in each scan."""
        return self.with_jumps(self.jumping).sum(axis=1)

    def _distances(self, times: np.ndarray) -> np.ndarray:
        """`(time, basis)`: how far each basis function has moved by each time, plus a constant."""
        u = np.clip((times[:, None] - self.knots) * KNOTS, -1, 1)
        return np.hstack([(u - u * np.abs(u) / 2) / KNOTS, times[:, None] >= self.jumps])

    def with_jumps(self, share: float) -> np.ndarray:
        """`(basis, knot)`: velocities, with a share of each pair's distance moved into its jump."""
        count = len(self.knots)
        jumps = share * self.between_middles[:, :count], np.zeros((len(self.jolts), count))
        return np.vstack([(1 - share) * np.eye(count), *jumps])

    def through(self, distances: np.ndarray, share: float) -> np.ndarray:
        """`(basis, ...)` amounts that cover `(pair, ...)` distances between middles of scans."""
        pairs = np.eye(len(self.boundaries))
        lines = np.array([np.interp(self.knots, self.boundaries, pair) for pair in pairs]).T
        basis = self.with_jumps(share) @ lines
        basis = basis @ np.linalg.inv(self.between_middles @ basis)
        return np.tensordot(basis.astype(distances.dtype), distances, 1)

    def with_jolts(self, distances: np.ndarray) -> np.ndarray:
        """Amounts for `(pair, ...)` distances between frames, each of which blends all its views.

        The jolts take up all that the pairs around them differ by from the other pairs.
        """
        pairs, seen = np.eye(len(distances)), self._jolts_seen()
        calm = np.flatnonzero(~seen.any(axis=1))
        lines = [np.interp(range(len(pairs)), calm, p[calm]) if len(calm) else 0 * p for p in pairs]
        usual = np.transpose(lines)
        jumps = np.linalg.solve(seen.T @ seen + _DAMPING * np.eye(len(self.jolts)), seen.T)
        basis = self.through(usual, 0.0) + self.known_events.T @ jumps @ (pairs - usual)
        return np.tensordot(basis.astype(distances.dtype), distances, 1)

    @property
    def is_glimpsed(self) -> np.ndarray:
        """For each jolt, whether too few directions see it from both sides."""
        return self._jolts_seen().sum(axis=0) < _GLIMPSED

    def _jolts_seen(self) -> np.ndarray:
        """`(pair, jolt)`: the share of the directions whose two sights a jolt lies between."""
        seen = self.observe @ self.known_events.T
        return seen.reshape(len(self.boundaries), BANDS, len(self.jolts)).mean(axis=1)

    def as_knots(self, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and times of a `Flow`, from `(basis, ...)` amounts."""
        count = len(self.knots)
        velocities, jumps = amounts[:count], amounts[count:]
        if not jumps.any() and np.ptp(velocities, axis=0).max() <= 1e-5 * np.abs(velocities).max():
            return velocities[:1], np.zeros(1)
        times, values = list(self.knots), list(velocities)
        for end, jump in zip(self.jumps, jumps, strict=True):
            if jump.any():
                before, share = divmod(end * KNOTS, 1)
                around = (1 - share) * velocities[int(before)] + share * velocities[int(before) + 1]
                times += [end - 2 * JUMP, end - JUMP, end]
                values += [around, around + jump / np.float32(JUMP), around]
        knots, order = np.unique(times, return_index=True)
        return np.array(values, amounts.dtype)[order], knots

    def errors_at(self, errors: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The errors of amounts, for the `times` that `as_knots` gave."""
        count = len(self.knots)
        if len(times) == 1:
            return np.sqrt(np.square(errors[:count]).mean(axis=0, keepdims=True))
        values = errors[np.rint(times * KNOTS).astype(int)]
        for end, jump in zip(self.jumps, errors[count:], strict=True):
            values[times == end - JUMP] += jump / np.float32(JUMP)
        return values

    def fit(
        self, rhs: np.ndarray, weight: np.ndarray, variance: float, motion: str, events: np.ndarray
    ) -> np.ndarray:
        """The most likely profile for observations `rhs / weight`.

        A scan's rhs has the given variance per unit of weight. This is Gaussian-process
        regression, with the prior that makes the observations likeliest. One of the `events` may
        be that prior.
        """
        floor = _CROSSTALK * weight.mean()
        by_pair = [np.repeat(v.reshape(-1, BANDS).sum(axis=1), BANDS) for v in (rhs, weight)]
        rough = by_pair[0] / np.maximum(by_pair[1], floor)
        scale = np.abs(rough).max()
        weight = np.maximum(weight, floor / 100)
        seen, error = rhs / weight / scale, np.sqrt(variance * (weight + floor)) / weight / scale
        noise = self.covariance * np.outer(error, error) + _ROUNDING * np.eye(len(seen))
        bands = np.arange(len(seen)) % BANDS
        shared = (bands[:, None] == bands) - 1 / BANDS
        noise += (_BAND_ERROR / scale) ** 2 * np.outer(rough, rough) * shared
        steady = np.outer(self.steady, self.steady)
        with_steady, without = (
            Regression(self.observe, seen, noise, b) for b in (steady, 0 * steady)
        )
        score, profile = with_steady.fit(0 * steady)
        if motion == "steady":
            return profile * scale

        def attempt(candidate: tuple[np.ndarray, bool]) -> list[tuple[float, np.ndarray]]:
            even, gathers = candidate
            prior, cost = self._gathered(even, with_steady) if gathers else (even, 0.0)
            fits = with_steady.fit(prior), without.fit(prior)
            return [(score - cost, profile) for score, profile in fits]

        fits = list(itertools.chain(*thread_map(attempt, self.priors(motion))))
        if len(events):
            event = events[with_steady.best_of(events[..., None])]
            sudden = attempt((np.outer(event, event), False))
            fits += [(score - np.log(len(events)), profile) for score, profile in sudden]
        return max((score + _STEADY_BONUS, profile), *fits, key=lambda pair: pair[0])[1] * scale

    def priors(self, motion: str) -> list[tuple[np.ndarray, bool]]:
        """Covariances of the changing part of a profile, and whether each may gather in bursts."""
        basis = self.with_jumps(self.jumping)
        gaps = np.abs(self.knots[:, None] - self.knots)

        def changing(functions: np.ndarray, duration: float) -> np.ndarray:
            return functions @ np.exp(-0.5 * (gaps / duration) ** 2) @ functions.T

        slow = [changing(basis, duration) for duration in _DURATIONS]
        quick = changing(basis * self._is_calm(self.knots), _BURST)
        jolts = self.known_events.T @ self.known_events
        jumps = np.diag(np.arange(self.size) >= len(self.knots)).astype(float)
        sudden = [quick + jolts] if motion == "smooth" else [quick + jolts, jumps]
        return [(prior, True) for prior in sudden] + [(p + jolts, False) for p in (*slow, quick)]

    @property
    def known_events(self) -> np.ndarray:
        """`(jolt, basis)`."""
        return np.eye(self.size)[self.size - len(self.jolts) :]

    def events(self) -> np.ndarray:
        """`(event, basis)`: for each moment, a steady motion that starts then, and a burst then."""
        moments = np.arange(self.knots[2], self.knots[-2], 0.5 / KNOTS)
        since = KNOTS * (self.knots - moments[:, None])
        onsets = np.clip(since + 0.5, 0, 1) @ self.with_jumps(self.jumping).T
        bursts = KNOTS * np.maximum(1 - np.abs(since), 0) @ self.with_jumps(0).T
        return np.vstack([onsets, bursts[self._is_calm(moments)], self.known_events])

    def _is_calm(self, times: np.ndarray) -> np.ndarray:
        """Away from the jolts. The bands cannot tell a burst from a jump, but the views have."""
        return (np.abs(times[:, None] - self.jolts) > _BURST).all(axis=1)

    def _gathered(self, even: np.ndarray, regression: Regression) -> tuple[np.ndarray, float]:
        """Let a prior gather where its fit is active. Also returns the cost of that freedom."""
        steady, prior = self.steady, even
        for _ in range(3):
            profile = regression.fit(prior)[1]
            active = profile - steady * np.median(profile[: len(self.knots)])
            size = np.sqrt(np.square(even) @ active**2)
            size = size / (size.max() or 1) + 0.01
            prior = even * np.outer(size, size)
        return prior, _BURST_COST + np.square(size).sum() / np.square(even).sum(axis=1).max()
