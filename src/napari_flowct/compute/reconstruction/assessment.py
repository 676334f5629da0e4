"""Whether to trust a flow, without ground truth: does it help to predict the data?"""

from dataclasses import dataclass

import numpy as np

from napari_flowct.compute.measurement.acquisition import (
    Acquisition,
    binned,
    binning_within,
    middle_scans,
)
from napari_flowct.compute.measurement.noise import noise_level
from napari_flowct.compute.motion.field import Flow, require_fit, rescaled, select_flow
from napari_flowct.compute.motion.warping import interpolant, trace, warp
from napari_flowct.compute.projection.rays import CONSERVED
from napari_flowct.compute.reconstruction.fbp import Backprojector
from napari_flowct.compute.runtime.errors import require_choice, require_count
from napari_flowct.compute.runtime.progress import each, notify
from napari_flowct.compute.simd.filters import blur

_MOST_COLUMNS, _MOST_PIXELS = 384, 1_000_000  # larger data are binned
_GLANCE_COLUMNS, _GLANCE_PIXELS = 128, 100_000
_HELPS, _HARMS = 0.99, 1.05  # the misfit with the flow over that without
_NO_HELP = (
    "The flow does not explain the data better than no motion does, so correction did not help. "
    "Check the rotation axis, the angles and the views per scan."
)


@dataclass(frozen=True, eq=False)
class Assessment:
    """The RMS misfit between each scan's line integrals and those that its neighbors predict.

    Attributes
    ----------
    with_flow, without_flow
        One value per scan. Real change that is not motion raises both.
    noise
        The noise of the line integrals: the least misfit that a perfect prediction would leave.
    """

    with_flow: np.ndarray
    without_flow: np.ndarray
    noise: float

    @property
    def helped(self) -> bool:
        return bool(np.linalg.norm(self.with_flow) < _HELPS * np.linalg.norm(self.without_flow))


def assess(
    acquisition: Acquisition,
    flow: Flow,
    *,
    conserve: str = "brightness",
    binning: int | None = None,
) -> Assessment:
    """Predict each scan from the scans before and after it, with the flow and without.

    No scan takes part in its own prediction, so a flow cannot look good by fitting noise. (A lone
    scan has only itself.) Large data are binned first, by `binning` at least. Gives a notice if the
    flow did not help.
    """
    require_choice("conserve", conserve, CONSERVED)
    require_fit(flow, acquisition.image_shape)
    require_count("binning", binning)
    factor = max(binning or 1, binning_within(acquisition, _MOST_COLUMNS, _MOST_PIXELS))
    assessment = _predict(acquisition, flow, conserve, factor)
    if not flow.coefficients.any():
        notify("No motion was found. The corrected images are only the scans with less noise.")
    elif not assessment.helped:
        notify(_NO_HELP)
    return assessment


def notice_harm(acquisition: Acquisition, flow: Flow, conserve: str) -> None:
    """Give a notice if a quick look at three scans shows that the flow makes things worse."""
    scans = middle_scans(acquisition.n_scans)
    factor = binning_within(acquisition, _GLANCE_COLUMNS, _GLANCE_PIXELS)
    seen = _predict(
        acquisition.select(scans=scans), select_flow(flow, scans=scans), conserve, factor
    )
    if np.linalg.norm(seen.with_flow) > _HARMS * np.linalg.norm(seen.without_flow):
        notify(_NO_HELP)


def _predict(acquisition: Acquisition, flow: Flow, conserve: str, factor: int) -> Assessment:
    shape = np.array(flow.shape)
    count = acquisition.n_scans
    held: dict[int, list[tuple[Backprojector, np.ndarray]]] = {}
    small = rescaled(flow, 1 / factor, tuple(np.maximum(shape // factor, 1).tolist()))

    def reconstructed(k: int) -> list[tuple[Backprojector, np.ndarray]]:
        """Scan k and its image, with the flow and without; each is made once."""
        if k not in held:
            one = binned(acquisition.select(scans=slice(k, k + 1)), factor)
            flows = select_flow(small, scans=slice(k, k + 1)), None
            scans = [Backprojector(one, used, 0.5, conserve=conserve) for used in flows]
            held[k] = [(scan, scan.invert(scan.measured())) for scan in scans]
            held.pop(k - 3, None)
        return held[k]

    def judge(k: int) -> list[float]:
        others = [j for j in (k - 1, k + 1) if 0 <= j < count] or [k]
        (bent, own), (straight, plain) = reconstructed(k)
        moved, still = [], []
        for j, nodes in zip(others, trace(small, k + 0.5, np.add(others, 0.5)), strict=True):
            image, inside = warp(interpolant(reconstructed(j)[0][1]), nodes, conserve=conserve)
            moved.append(np.where(inside, image, own))
            still.append(np.where(inside, reconstructed(j)[1][1], plain))
        misfits = _misfit(bent, np.mean(moved, axis=0)), _misfit(straight, np.mean(still, axis=0))
        return [*misfits, noise_level(bent.acquisition.data)]

    with_flow, without_flow, noise = np.transpose(each("Assessing", judge, range(count)))
    return Assessment(with_flow, without_flow, float(np.median(noise)))


def _misfit(scan: Backprojector, image: np.ndarray) -> float:
    """The RMS misfit, less its smoothest part, which is mostly matter outside the image."""
    misfit = scan.misfit(image)[..., scan.margin : -scan.margin]
    return float(np.sqrt(np.square(misfit - blur(misfit, misfit.shape[-1] / 24)).mean()))
