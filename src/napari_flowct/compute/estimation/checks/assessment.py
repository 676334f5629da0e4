"""Whether to trust a flow, without ground truth: does it help to predict unseen views?"""

from dataclasses import dataclass, replace

import numpy as np

from napari_flowct.compute.estimation.alignment.center import matched_center
from napari_flowct.compute.estimation.equations.groups import sees_twice
from napari_flowct.compute.measurement.acquisition import Acquisition, center_column, middle_scans
from napari_flowct.compute.measurement.blanks import blank_scans
from napari_flowct.compute.measurement.loading import binning_within, weighed
from napari_flowct.compute.motion.field import (
    Flow,
    jolts_of,
    moves,
    no_flow,
    require_cover,
    require_fit,
)
from napari_flowct.compute.motion.reshaping import rescaled, select_flow, slice_flow, widened_flow
from napari_flowct.compute.motion.warping import interpolant, trace, warp
from napari_flowct.compute.projection.rays import Conserved
from napari_flowct.compute.reconstruction.choices import NO_HELP, choose_sign
from napari_flowct.compute.reconstruction.objective import (
    Balance,
    scan_noise,
    undersampling,
)
from napari_flowct.compute.reconstruction.outside import outside_margin
from napari_flowct.compute.reconstruction.validation import Trial, loaded
from napari_flowct.compute.runtime.arguments import (
    Binning,
    checked,
)
from napari_flowct.compute.runtime.progress import each, notify, part, watch
from napari_flowct.compute.runtime.threads import quiet_blas

_STAGE = "Assessing"
_MOST_COLUMNS, _MOST_PIXELS = 384, 1_000_000  # larger data are binned
_LOWER, _LOWER_IN_ONE = 0.99, 0.97  # a flow must lower the misfit of all scans so, or that of one
_LEFT = 0.5  # the share of its excess that a flow may leave where the misfit stays high
# A scan is trusted if its misfit is within this factor of its own, or this share of the excess that
# there is without the flow.
_TRUSTED, _TRACE = 1.2, 0.05
_UNEXPLAINED = 1.5  # times a scan's own misfit: its neighbors predict it badly
_INCONSISTENT = 3.0  # times the noise: a scan predicts even its own views badly
_OFF_CENTER = 0.4  # pixels
_FEW_VIEWS = 4.0  # columns per view
_MATTER_CHANGES = 0.02  # share of the summed attenuation


@dataclass(frozen=True, eq=False)
class Assessment:
    """The RMS misfit between each scan's line integrals and those that its neighbors predict.

    Attributes
    ----------
    with_flow, without_flow
        One value per scan. Real change that is not motion raises both.
    noise
        The noise of the line integrals: the least misfit that a perfect prediction would leave.
    own
        For each scan, the misfit when its other views predict instead. A perfect flow would bring
        `with_flow` down to about this. None in older saved results.
    trusted_scans
        For each scan, whether the flow, or the finding that nothing moves, can be relied on within
        its error bars. It can if the neighbors predict the scan about as well as its own views do.
        A blank scan is not trusted, and its misfits are NaN.
    """

    with_flow: np.ndarray
    without_flow: np.ndarray
    noise: float
    own: np.ndarray | None = None
    trusted_scans: np.ndarray = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.trusted_scans is None:
            bent, straight = np.square([self.with_flow, self.without_flow])
            own = np.square(self.noise if self.own is None else self.own)
            is_explained = (bent <= _TRUSTED**2 * own) | (bent - own <= _TRACE * (straight - own))
            is_sound = own <= (_INCONSISTENT * self.noise) ** 2
            object.__setattr__(self, "trusted_scans", is_explained & is_sound)

    @property
    def trusted(self) -> bool:
        """Whether all scans are trusted."""
        return bool(self.trusted_scans.all())

    @property
    def helped(self) -> bool:
        """Whether the flow lowers the misfit: to near `own`, or else by most of its excess."""
        bent, straight = _rms(self.with_flow), _rms(self.without_flow)
        floor = self.noise if self.own is None else _rms(self.own)
        sound = bent <= _UNEXPLAINED * floor and floor <= _INCONSISTENT * self.noise
        mostly = bent**2 - floor**2 <= _LEFT * max(straight**2 - floor**2, 0)
        gains = self.with_flow < _LOWER_IN_ONE * self.without_flow
        return (bent < _LOWER * straight or (bool(gains.any()) and bent < straight)) and (
            sound or mostly
        )


@checked
def assess(
    acquisition: Acquisition,
    flow: Flow,
    *,
    conserve: Conserved = "brightness",
    binning: Binning = None,
) -> Assessment:
    """Predict each scan from the scans before and after it, with the flow and without.

    One view in six is left out of all images, and only those views are predicted, so nothing can
    look good by fitting noise. (A lone scan has only its own other views.) Large data are binned
    first, by `binning` at least. Gives a notice, with the likely cause, if the flow did not help or
    the misfit stays far above the noise.
    """
    require_fit(flow, acquisition.image_shape)
    require_cover(flow, acquisition.n_scans)
    factor = assessed_binning(acquisition, binning)
    with quiet_blas():
        predictor = _Predictor(weighed(acquisition), flow, conserve, factor)
        misfits = each(_STAGE, predictor.misfits, range(acquisition.n_scans))
    with_flow, without_flow, own = predictor.balance.noise * np.transpose(misfits)
    assessment = Assessment(with_flow, without_flow, predictor.noise, own)
    if not sees_twice(acquisition):  # such views fit many motions alike
        assessment = replace(assessment, trusted_scans=np.zeros(1, bool))
    if message := _verdict(assessment, flow, predictor):
        notify(message)
    trusted, n = assessment.trusted_scans.copy(), acquisition.n_scans
    for jolt in jolts_of(flow) if n > 1 else ():
        if 0 < min(jolt, n - jolt) < 0.5:
            trusted[int(jolt)] = False
            notify(
                f"The object jumps at time {jolt:.2f}, so near an end of the series that few "
                "directions are seen both before and after. The jump may be larger than the flow "
                "says. Leave that scan out if you measure."
            )
    return replace(assessment, trusted_scans=trusted)


class _Predictor:
    """Fits each binned scan on its own, and holds only the fits that are still needed."""

    def __init__(self, acquisition: Acquisition, flow: Flow, conserve: str, factor: int) -> None:
        self.acquisition, self._conserve, self._factor = acquisition, conserve, factor
        shape = tuple(max(n // factor, 1) for n in flow.shape)
        self._flow = rescaled(flow, 1 / factor, shape)
        scans = middle_scans(acquisition.n_scans)
        self.sample, flow = self._small(scans)
        self.noise, effect = scan_noise(self.sample)
        balance = Balance(effect, neighbors=0, margin=outside_margin(self.sample))
        self.balance = choose_sign(self.sample, flow, balance, conserve)
        flat = self.sample.data.ndim < len(shape)
        self._wide_flow = widened_flow(
            slice_flow(self._flow) if flat else self._flow, balance.margin
        )
        self.blank = blank_scans(acquisition)
        self._held: dict[int, list[tuple[Trial, np.ndarray]]] = {}
        #: The summed attenuation of each scan that has been fitted.
        self.matter: list[float] = []

    def _small(self, scans: slice) -> tuple[Acquisition, Flow]:
        part = self.acquisition.select(scans=scans), select_flow(self._flow, scans=scans)
        return loaded(*part, self._factor)

    def _fits(self, k: int) -> list[tuple[Trial, np.ndarray]]:
        """Scan k and its image, with the flow and without."""
        if k not in self._held:
            if len(self._held) == 3:
                del self._held[min(self._held)]
            scan, flow = self._small(slice(k, k + 1))
            flows = [flow, no_flow(flow.shape)] if moves(flow) else [flow]
            trials = (Trial(scan, f, self.balance, self._conserve) for f in flows)
            fits = [(trial, trial.fit()[0]) for trial in trials]
            self._held[k] = [fits[0], fits[-1]]
            self.matter.append(float(fits[0][1].sum(dtype=float)))
        return self._held[k]

    def misfits(self, k: int) -> list[float]:
        """With the flow, without it, and of the scan's own image; in units of the noise."""
        if k in self.blank:
            return [np.nan] * 3
        shown = [j for j in range(self.acquisition.n_scans) if j not in self.blank]
        others = [j for j in shown if j < k][-1:] + [j for j in shown if j > k][:1] or [k]
        (bent, own), (straight, plain) = self._fits(k)
        moved, still = [], []
        for j in others:
            (_, image), (_, frame) = self._fits(j)
            nodes = trace(self._wide_flow, k + 0.5, [j + 0.5])[0]
            carried, inside = warp(interpolant(image), nodes, conserve=self._conserve)
            still.append(straight.misfit(np.where(inside, frame, plain)[None], detail=True))
            moved.append(bent.misfit(np.where(inside, carried, own)[None], detail=True))
        return [
            _rms(still if bent is straight else moved),
            _rms(still),
            bent.misfit(own[None], detail=True),
        ]


def _verdict(seen: Assessment, flow: Flow, predictor: _Predictor) -> str | None:
    assert seen.own is not None
    # The scans in doubt speak for themselves, however many others there are.
    doubtful = ~seen.trusted_scans & np.isfinite(seen.own) & sees_twice(predictor.acquisition)
    judged = doubtful if doubtful.any() else slice(None)
    bent, own = _rms(seen.with_flow[judged]), _rms(seen.own[judged])
    unexplained, inconsistent = bent > _TRUSTED * own, own > _INCONSISTENT * seen.noise
    if not moves(flow):
        finding = "No motion was found. The corrected images are only the scans with less noise."
        if not doubtful.any():
            return finding
    elif not seen.helped:
        finding = NO_HELP
    elif doubtful.any():
        finding = "The flow helps, but leaves a part of the data unexplained."
    else:
        return None
    if doubtful.any():
        finding += f" Do not rely on it for {scans_in_words(doubtful)}."
    size = f"Views that were left out are missed by {bent / seen.noise:.1f} times the noise."
    return f"{finding} {size} {_likely_cause(predictor, unexplained, inconsistent)}"


def scans_in_words(marked: np.ndarray) -> str:
    """As in "scans 0 to 3, 7", from a boolean for each scan."""
    if marked.all():
        return "any scan"
    ends = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    runs = (f"{a} to {b - 1}" if b > a + 1 else str(a) for a, b in ends)
    return f"scan{'s' * int(marked.sum() > 1)} {', '.join(runs)}"


def _likely_cause(predictor: _Predictor, unexplained: bool, inconsistent: bool) -> str:
    with watch(on_notice=lambda _: None), part(_STAGE, 1, 1):
        acquisition = predictor.acquisition
        used, found = center_column(acquisition), matched_center(acquisition)
    if found is not None and abs(found - used) > _OFF_CENTER:
        return (
            f"The likely cause is the rotation axis, which the views put {found - used:+.1f} "
            "columns from the center in use. Check the center."
        )
    if inconsistent and undersampling(predictor.sample) > _FEW_VIEWS:
        return "The likely cause is that the scans have too few views for this much detail."
    if inconsistent:
        return (
            "The views of a scan disagree with each other. The likely cause is motion that is too "
            "fast, vibration, or wrong angles: check the angles and the views per scan."
        )
    if not unexplained:
        return "The likely cause is that the motion is too small to matter, or the flow is wrong."
    if np.ptp(predictor.matter) > _MATTER_CHANGES * np.abs(predictor.matter).max():
        return "The likely cause is real change: matter enters or leaves from scan to scan."
    return (
        "The likely cause is motion that is too fast or not smooth, as at a crack, or real change. "
        "For fast motion, try a larger depth."
    )


def _rms(values: np.ndarray | list[float]) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def assessed_binning(acquisition: Acquisition, least: int | None) -> int:
    return max(least or 1, binning_within(acquisition, _MOST_COLUMNS, _MOST_PIXELS))
