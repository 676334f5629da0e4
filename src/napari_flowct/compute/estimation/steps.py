"""Telling motion during the scans from jumps between them.

Equal load steps and a steady drift give the same displacement from scan to scan. They differ
within a scan: only under the right one do its views agree with a single image.
"""

import numpy as np

from napari_flowct.compute.estimation.control_grid import ControlGrid
from napari_flowct.compute.estimation.timeline import Timeline
from napari_flowct.compute.measurement.acquisition import Acquisition
from napari_flowct.compute.measurement.noise import robust_deviation
from napari_flowct.compute.motion.field import select_flow
from napari_flowct.compute.reconstruction.fusion import Fusion
from napari_flowct.compute.reconstruction.quality import undersampling
from napari_flowct.compute.runtime.progress import part
from napari_flowct.compute.simd.filters import blur, gradient

_STEPS, _ROWS = 3, 16
_CLEARLY_WORSE = 1.15
_BLUR = 1.5  # pixels and views: finer misfit is mostly noise
_SIGNIFICANT = 3.5  # standard errors by which jumps must fit better
_LEAST_GAIN = 0.01  # and the share of the misfit that they must remove
_LEAST_PARTIAL_GAIN = 0.06  # the same for a mixture, which an error of the flow can mimic
_NEARLY = 0.2  # shares this close to 0 or 1 are taken as that


def jumping_share(
    acquisition: Acquisition,
    grid: ControlGrid,
    timeline: Timeline,
    conserve: str,
    pairs: np.ndarray,
) -> float:
    """The share of the motion, from 0 to 1, that happens between the scans.

    It is judged on the two scans that differ most: their misfit is a parabola in the share.
    """
    first = int(np.argmax(np.median(np.abs(pairs).sum(axis=1).reshape(len(pairs), -1), axis=1)))
    top = max(0, (grid.shape[0] - _ROWS) // 2)
    cut = {"scans": slice(first, first + 2), "rows": slice(top, top + _ROWS)}
    sample, noise = acquisition.select(**cut), None

    def misfit(share: float, turn: int) -> np.ndarray:
        nonlocal noise
        flow = grid.flow(*timeline.as_knots(timeline.through(pairs, share)))
        fusion = Fusion(
            sample, select_flow(flow, **cut), neighbors=0, conserve=conserve, noise=noise
        )
        noise = fusion.noise
        with part("Looking for steps", turn / 3, (turn + 1) / 3):
            fusion.run(_STEPS)
        return np.concatenate(fusion.map(lambda k: _misfit_by_view(fusion, k)))

    misfits = [misfit(0.0, 0), misfit(1.0, 1)]
    if misfits[1].sum() > _CLEARLY_WORSE * misfits[0].sum():
        return 0.0
    misfits.append(misfit(0.5, 2))
    during, between, half = (float(by_view.sum()) for by_view in misfits)
    curvature = 2 * (during + between - 2 * half)
    if curvature <= 0:
        return 0.0
    share = 0.5 + (during - between) / (2 * curvature)
    whole = abs(share - 1) < _NEARLY
    gain = misfits[0] - misfits[1 if whole else 2]
    scatter = np.sqrt(2 * np.sqrt(np.pi) * _BLUR * len(gain)) * robust_deviation(
        gain - np.median(gain)
    )
    # With few views, an image can absorb much of any motion, and small gains mean little.
    least = (_LEAST_GAIN if whole else _LEAST_PARTIAL_GAIN) * max(1, undersampling(sample))
    if gain.sum() <= max(_SIGNIFICANT * scatter, least * during) or not _NEARLY < share < 2:
        return 0.0
    return 1.0 if whole else min(share, 1.0)


def _misfit_by_view(fusion: Fusion, k: int) -> np.ndarray:
    scan = fusion.scan(k)
    misfit = blur(scan.misfit(fusion.images[k])[..., scan.margin : -scan.margin], _BLUR)
    return np.square(gradient(misfit)[-1], dtype=float).reshape(len(misfit), -1).sum(axis=1)
