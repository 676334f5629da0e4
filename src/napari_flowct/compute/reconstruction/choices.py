"""What the images' priors should be, chosen from a sample of the data."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_flowct.compute.measurement.acquisition import Acquisition
from napari_flowct.compute.motion.field import Flow, moves, no_flow
from napari_flowct.compute.reconstruction.fbp import fbp_image
from napari_flowct.compute.reconstruction.objective import (
    Balance,
    scan_noise,
    undersampling,
    views_per_scan,
)
from napari_flowct.compute.reconstruction.validation import Trial, coarse_sample, sample_of
from napari_flowct.compute.runtime.progress import notify, report
from napari_flowct.compute.simd.filters import as_volume, blur, convolved

_STAGE = "Choosing weights"
_WEAKEST, _STRONGEST = -7, 4  # the variation, as a power of 2
# Misfits that differ by less than this share are as good as equal, and the smoother image is taken:
# views hardly show the finest noise. This is the one-standard-error rule (Breiman et al., 1984).
_EQUAL = 0.003
# A blurred frame this far below 0, as a share of its highest value, may be truly negative.
_DIP = 0.05
# Change is strong if, after this blur in pixels, it exceeds the noise of a pixel by this factor in
# this share of the image.
_CHANGE_BLUR, _STRONG_CHANGE, _CHANGED_SHARE = 2.0, 1.5, 0.003
_REFUTED = 1.12  # streaks explain a little of the views, and sharing them may raise the misfit so
_NEAR_NOISE, _HARMS = 1.15, 1.05  # misfits, over the noise and over that without the flow
_ROUNDING = np.array([-1, 4, 10, 4, -1], np.float32) / 16


class Prior(NamedTuple):
    """The fields of `Balance` that are chosen, and whether images are `rounded`."""

    variation: float
    nonnegative: bool
    coarse: bool
    lenient: bool
    margin: int
    rounded: bool

    def balance(self, noise: float, neighbors: int, smoothing: float = 1.0) -> Balance:
        bounds = self.nonnegative, self.coarse, self.lenient, self.margin
        return Balance(noise, smoothing * self.variation, neighbors, *bounds)


def rounded(image: np.ndarray) -> np.ndarray:
    """Without detail of two or three pixels.

    Total variation gives edges sharp corners, which are invented where the views show nothing as
    fine.
    """
    return convolved(as_volume(image), _ROUNDING).reshape(image.shape)


def choose_prior(
    sample: Acquisition,
    flow: Flow,
    balance: Balance,
    conserve: str,
    part: tuple[Acquisition, Flow],
) -> Prior:
    """What needs full detail is tried on a `part` of the sample, which may be all of it.

    Also gives a notice if the data are negative, or if the flow makes their fit worse.
    """
    balance = choose_sign(sample, flow, balance, conserve)
    if not balance.nonnegative:
        notify("negative-attenuation")
    own = balance
    if part[0].image_shape != sample.image_shape:
        own = replace(balance, noise=scan_noise(part[0]).effect, margin=0)
    prior, least = _cross_validated(Trial(*part, own, conserve), own)
    prior = prior._replace(margin=balance.margin)
    if least > _NEAR_NOISE and moves(flow):
        sample, flow, chosen = coarse_sample(
            sample, flow, prior.balance(balance.noise, balance.neighbors)
        )
        trials = (Trial(sample, used, chosen, conserve) for used in (flow, no_flow(flow.shape)))
        bent, straight = (trial.misfit(trial.fit()) for trial in trials)
        if bent > _HARMS * straight:
            notify("correction-no-help")
    return prior


def _cross_validated(trial: Trial, balance: Balance) -> tuple[Prior, float]:
    """The prior that best predicts the views left out, and about its misfit."""
    coarse = _changes_strongly(trial)
    if coarse:  # unless the views insist on their coarse differences
        choices = replace(balance, coarse=True, lenient=True), replace(balance, lenient=True)
        shared, own = (trial.misfit(trial.refit(choice)) for choice in choices)
        coarse = shared < _REFUTED * own
    balance = replace(balance, coarse=coarse, lenient=coarse)
    tried: dict[int, float] = {}
    best: np.ndarray = np.empty(0)

    def misfit(power: int) -> float:
        nonlocal best
        if power not in tried:
            report(_STAGE, 1 - 0.7 ** (len(tried) + 1))
            images = trial.refit(replace(balance, variation=2.0**power))
            tried[power] = trial.misfit(images)
            best = images if tried[power] <= min(tried.values()) else best
        return tried[power]

    variation, least = 2.0 ** _strongest_of_the_best(misfit), min(tried.values())
    smooth = np.stack([rounded(image) for image in best])
    # With no allowance: in a wide image even truly sharp edges explain little of the views.
    is_blurred = trial.misfit(smooth) < least
    # Where the data are worse than their noise says, small differences prove no change.
    lenient = coarse or least > _NEAR_NOISE
    return Prior(variation, balance.nonnegative, coarse, lenient, balance.margin, is_blurred), least


def choose_sign(acquisition: Acquisition, flow: Flow, balance: Balance, conserve: str) -> Balance:
    """Let images be negative if their FBP has such areas, and views are then predicted better."""
    if acquisition._is_positive is not None:
        return replace(balance, nonnegative=acquisition._is_positive)
    sample, flow, tried = coarse_sample(*sample_of(acquisition, flow), balance)
    width = max(3.0, undersampling(sample))
    image = fbp_image(sample, flow, sample.n_scans // 2 + 0.5, conserve=conserve)
    smooth = blur(image * sample.image_pixel_size, width)
    noise = tried.noise / np.sqrt(views_per_scan(sample) * width**3)  # five times its own
    if smooth.min() >= -max(_DIP * smooth.max(), noise):
        return balance
    choices = (replace(tried, nonnegative=sign) for sign in (True, False))
    trials = (Trial(sample, flow, choice, conserve) for choice in choices)
    bound, unbound = (trial.misfit(trial.fit()) for trial in trials)
    return replace(balance, nonnegative=not unbound < (1 - _EQUAL) * bound)


def _changes_strongly(trial: Trial) -> bool:
    """Whether neighbors should share coarse features too.

    What changes while it is scanned casts faint, wide streaks, which the views cannot tell from
    real change. Sharing removes them, and strong change stays. Without such change it would only
    smear faint change in time.
    """
    images, least = trial.halfway().images, _STRONG_CHANGE / np.sqrt(trial.objective.views)
    changes = (
        blur(coupling.difference(images[k], images[k + 1], coarse=True), _CHANGE_BLUR)
        for k, coupling in enumerate(trial.objective.couplings)
    )
    return any(np.mean(np.abs(change) > least) > _CHANGED_SHARE for change in changes)


def _strongest_of_the_best(misfit: Callable[[int], float]) -> float:
    """The largest power whose misfit is as good as the least, searched from 0 in whole steps."""
    best = 0
    while best > _WEAKEST and misfit(best - 1) < (1 - _EQUAL) * misfit(best):
        best -= 1
    while best < _STRONGEST and misfit(best + 1) < misfit(best):
        best += 1
    below, here, above = (misfit(best + step) for step in (-1, 0, 1))
    curvature = max((below + above) / 2 - here, 1e-9)
    vertex = (below - above) / (4 * curvature)
    return best + float(np.clip(vertex + np.sqrt(_EQUAL / 2 * here / curvature), -1, 1))
