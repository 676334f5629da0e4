"""Lowering the objective by changing the images.

Proposals come from Chambolle and Pock's (2011) primal-dual method, with the views u = A x as a
second unknown and y as the multiplier of that constraint:

    y += Σ (A x - u)                    Σ is nearly (τ A Aᵀ)⁻¹: a ramp that levels off
    u  = an implicit step of the data term, from u + ȳ
    x  = an implicit step of the priors, from x - τ Aᵀ ȳ

where ȳ is y with its last change added again. The priors are replaced by their tangents, and their
step is a few sweeps on their duals. With Σ a handful of steps suffice where views are many.

A proposal is kept only if E falls. No step length depends on a sum over the images, so a part of a
series or of a volume takes the same steps as the whole.
"""

from collections.abc import Callable
from copy import copy, deepcopy
from functools import partial

import numpy as np

from napari_flowct.compute.measurement.acquisition import Acquisition
from napari_flowct.compute.projection.rays import circle_mask
from napari_flowct.compute.reconstruction.fbp import filter_lines
from napari_flowct.compute.reconstruction.objective import Balance, Objective, undersampling
from napari_flowct.compute.reconstruction.variation import denoise
from napari_flowct.compute.runtime.progress import checkpoint, each
from napari_flowct.compute.runtime.threads import both, by_blocks, thread_map
from napari_flowct.compute.simd.filters import blur

_STEP = 0.45  # τ, in units of a pixel's variance
_MOST_SWEEPS = 3  # over the ties, in each step
_SLOWEST_TIE = 0.12  # the sweeps damp the ties' eigenvalues from this share of the largest on
_DENOISING_STEPS = 15  # for each image, shared among the sweeps
_RUNAWAY = 2.0  # times the E that was kept: a proposal this bad shows that steps are too long
_FIRST_BLUR = 1.1  # pixels: the first tangents are taken where the noise does not pass for detail
_LOWEST = -1e30


def default_steps(acquisition: Acquisition, margin: int) -> int:
    """The fewer the views, the more the priors must fill in. So it is with a `Balance.margin`."""
    return int(np.clip(np.ceil(2 + 1.3 * undersampling(acquisition)), 6 if margin else 4, 24))


def _chebyshev(count: int) -> list[float]:
    """Relaxations from long to short, which together damp what none alone would."""
    nodes = (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
    return (1 / (_SLOWEST_TIE + (1 - _SLOWEST_TIE) * nodes)).tolist()


class ImageSolver:
    """The state of the iteration.

    Attributes
    ----------
    images, value
        The images that were kept last, and their E.
    proposal, residuals
        The images that were proposed last, and A x - b for each.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        count, shape = objective.acquisition.n_scans, objective.acquisition.image_shape
        self.images, self.proposal, self._targets, self._limits = (
            np.zeros((count, *shape), np.float32) for _ in range(4)
        )
        self._slopes = np.zeros((count, len(shape), *shape), np.float32)
        self._ties, self._pulls = np.zeros((2, len(objective.couplings), *shape), np.float32)
        self._circle = circle_mask(shape[-1]).astype(np.float32)
        self._step = np.float32(_STEP / objective.views)
        self.started = False
        self._gain = 1.0
        self._descents: list[np.ndarray] = []
        self._relaxations = _chebyshev(min(objective.balance.neighbors // 2 + 1, _MOST_SWEEPS))
        self._responses = objective.map(
            lambda k: 1 / (self._step * objective.data[k].curvature() + 1)
        )
        self.residuals = objective.map(lambda k: -objective.data[k].measured())
        self._excess = [np.zeros_like(residual) for residual in self.residuals]  # u - b
        self._multipliers = [np.zeros_like(residual) for residual in self.residuals]
        self.value = sum(objective.map(self._misfit))

    def copy(self) -> "ImageSolver":
        """Another solver of the same objective, which goes on from here."""
        solver, state = copy(self), {n: v for n, v in vars(self).items() if n != "objective"}
        vars(solver).update(zip(state, thread_map(deepcopy, state.values()), strict=True))
        return solver

    def run(self, steps: int, stage: str = "Correcting") -> None:
        each(stage, lambda _: self.step(), range(steps))

    def advance(self, steps: int) -> "ImageSolver":
        """As `run`, for a caller that reports the progress itself."""
        for _ in range(steps):
            checkpoint()
            self.step()
        return self

    def look_ahead(self) -> None:
        """Do the next step's back projection now. It is the same for any weights of the priors."""
        self._descents = self.objective.map(self._descent)

    def propose(self) -> None:
        """The first half of a `step`, after which only the `proposal` is up to date."""
        objective = self.objective
        if self.started:
            objective.map(self._toward_data)
        else:
            self._start()
        self._descents = []
        for relaxation in self._relaxations:
            objective.map(partial(self._tie, relaxation), len(objective.couplings))
            objective.map(self._denoise)

    def step(self) -> None:
        """Make a proposal, and keep it if it lowers E."""
        self.propose()
        value = self._evaluate(self._project)
        if not self.started:
            self._free_unmeasured()
        self.started = True
        if value < self.value:
            self.images[:], self.value = self.proposal, value
        elif not value < _RUNAWAY * self.value:
            self._gain /= 2
            self._restart()

    def _restart(self) -> None:
        self.proposal[:] = self._targets[:] = self.images
        for dual in self._slopes, self._pulls, *self._multipliers:
            dual.fill(0)
        self._evaluate(self._project)
        self._free_unmeasured()

    def _free_unmeasured(self) -> None:
        """Let u be the views where they were measured, and elsewhere what the images say."""
        for k, data in enumerate(self.objective.data):
            np.multiply(self.residuals[k], data.roots == 0, out=self._excess[k])

    def adopt(self, images: np.ndarray) -> "ImageSolver":
        """Take these for the last proposal, and work out their residuals and their E."""
        self.proposal[:] = images
        self._restate(self._project)
        return self

    def reweigh(self, balance: Balance) -> None:
        """Go on from the last proposal with other weights of the priors."""
        self.objective.balance = balance
        if self.started:
            self._restate(self._misfit)

    def _restate(self, misfit: Callable[[int], float]) -> None:
        self.images[:] = self.proposal
        self.value = self._evaluate(misfit)

    def _start(self) -> None:
        """From FBP, without the detail that the views are too few for."""
        objective = self.objective
        level = 1 / (np.pi * undersampling(objective.acquisition))

        def first(k: int) -> None:
            data = objective.data[k]
            image = data.scan.invert(data.measured(), lambda f: 1 / (1 + (f / level) ** 4) ** 0.25)
            self._targets[k], self.proposal[k] = image, blur(image, _FIRST_BLUR)

        objective.map(first)
        self._evaluate(lambda k: 0.0)
        self.proposal[:] = self._targets

    def _project(self, k: int) -> float:
        self.residuals[k] = self.objective.data[k].residual(self.proposal[k])
        return self._misfit(k)

    def _misfit(self, k: int) -> float:
        return self.objective.data[k].value(self.residuals[k])

    def _evaluate(self, misfit: Callable[[int], float]) -> float:
        """E at the proposal, given the data term of each scan. This also renews the tangents."""
        objective = self.objective

        def priors(k: int) -> float:
            value, weights = objective.variation(self.proposal[k])
            np.multiply(weights, self._step, out=self._limits[k])
            if k < len(objective.couplings):
                more, weights = objective.disagreement(self.proposal, k)
                np.multiply(weights, self._step, out=self._ties[k])
                value += more
            return value

        return sum(objective.map(lambda k: sum(both(partial(priors, k), partial(misfit, k)))))

    def _descent(self, k: int) -> np.ndarray:
        """Step the multipliers of a scan, and return τ Aᵀ ȳ."""
        data, excess, multiplier = self.objective.data[k], self._excess[k], self._multipliers[k]
        change = filter_lines(self.residuals[k] - excess, self._responses[k])
        change *= np.float32(self._gain) / data.rays.crowding
        multiplier += change
        change += multiplier
        excess += change
        excess -= data.slope(excess, 1.0)
        change *= self._step
        return data.rays.transpose(change, self._circle)

    def _toward_data(self, k: int) -> None:
        descent = self._descents[k] if self._descents else self._descent(k)

        def job(some: slice) -> None:
            target = self.proposal[k, some] - descent[some]
            self.proposal[k, some] += target - self._targets[k, some]
            self._targets[k, some] = target

        by_blocks(job, descent)

    def _tie(self, relaxation: float, k: int) -> None:
        """A Jacobi sweep on the pull between images k and k + 1."""
        coarse = self.objective.balance.coarse
        change = self.objective.couplings[k].difference(
            self.proposal[k], self.proposal[k + 1], coarse
        )

        def job(some: slice) -> None:
            ties, pull = self._ties[k, some], self._pulls[k, some]
            pull += (change[some] * ties - pull) / (ties * np.float32(4 / relaxation) + 1)

        by_blocks(job, change)

    def _denoise(self, k: int) -> None:
        couplings, balance, target = (
            self.objective.couplings,
            self.objective.balance,
            self._targets[k],
        )
        if k < len(couplings):
            target = target - couplings[k].to_earlier(self._pulls[k], balance.coarse)
        if 0 < k <= len(couplings):
            target = target - couplings[k - 1].to_later(self._pulls[k - 1], balance.coarse)
        bounds = 0 if balance.nonnegative else _LOWEST, self._circle
        self.proposal[k] = denoise(
            target,
            self._limits[k],
            self._slopes[k],
            bounds,
            _DENOISING_STEPS // len(self._relaxations),
        )
