"""Cross-validation: fitting most views, and judging the fit on the others."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from napari_flowct.compute.measurement.acquisition import (
    Acquisition,
    as_slice,
    center_row,
    is_slice,
    with_views,
)
from napari_flowct.compute.measurement.coarsening import coarsened
from napari_flowct.compute.measurement.full_scans import sample_scans
from napari_flowct.compute.measurement.images import Images
from napari_flowct.compute.measurement.loading import binned
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.motion.reshaping import rescaled, select_flow, slice_flow
from napari_flowct.compute.reconstruction.image_step import ImageSolver, default_steps
from napari_flowct.compute.reconstruction.objective import Balance, Objective, scan_noise

S = TypeVar("S", Acquisition, Images)

_LEAVE_OUT = 6  # one view in so many
_SAMPLE_ROWS = 12
_COARSE_COLUMNS = 320


def sample_of(acquisition: S, flow: Flow) -> tuple[S, Flow]:
    """A few rows of a few scans, which stand for all."""
    part = {"scans": sample_scans(acquisition), "rows": sample_rows(acquisition)}
    return acquisition.select(**part), select_flow(flow, **part)


def middle_row(acquisition: Acquisition | Images) -> int:
    """The row that is level with the source."""
    height = acquisition.image_shape[0]
    return height // 2 if isinstance(acquisition, Images) else round(center_row(acquisition))


def sample_rows(acquisition: Acquisition | Images) -> slice:
    top = max(0, min(middle_row(acquisition), acquisition.image_shape[0]) - _SAMPLE_ROWS // 2)
    return slice(top, top + _SAMPLE_ROWS)


def loaded(acquisition: Acquisition, flow: Flow, binning: int = 1) -> tuple[Acquisition, Flow]:
    """In memory, and a stack of one row as a slice. The flow is that of the binned images."""
    acquisition = binned(acquisition, binning)
    if is_slice(acquisition):
        return as_slice(acquisition), slice_flow(flow)
    return acquisition, flow


def coarse_sample(
    sample: Acquisition, flow: Flow, balance: Balance, columns: int = _COARSE_COLUMNS
) -> tuple[Acquisition, Flow, Balance]:
    """A loaded sample with few enough columns, for the questions that need no fine detail."""
    factor = -(-sample.image_shape[-1] // columns)
    if factor == 1:
        return sample, flow, balance
    coarse = coarsened(sample, factor)
    coarse, flow = loaded(coarse, rescaled(flow, 1 / factor, coarse.image_shape))
    noise, margin = scan_noise(coarse).effect, -(-balance.margin // factor)
    return coarse, flow, replace(balance, noise=noise, margin=margin)


def split_views(acquisition: Acquisition) -> tuple[Acquisition, Acquisition]:
    """The views of a loaded acquisition to fit, and those to leave out.

    Each scan leaves out the same ones. Otherwise its neighbors would hold the missing angles, and
    drawing on them would look better than it is.
    """
    left_out, used = np.zeros((2, len(acquisition.angles)), bool)
    for scan in acquisition.scans:
        first = min(_LEAVE_OUT, scan.stop - scan.start) // 2
        left_out[scan][first::_LEAVE_OUT], used[scan] = True, True
    return with_views(acquisition, used & ~left_out), with_views(acquisition, left_out)


class Trial:
    """A fit of most views of a loaded acquisition. Images are those of its `objective`."""

    def __init__(
        self,
        acquisition: Acquisition,
        flow: Flow,
        balance: Balance,
        conserve: str,
    ) -> None:
        given, left_out = split_views(acquisition)
        self.objective = Objective(given, flow, balance, conserve)
        wide = self.objective.wide(left_out)
        self._judges = self.objective.map(lambda k: self.objective.data_term(wide, k))
        self._steps = default_steps(acquisition, balance.margin)
        self._halfway: ImageSolver | None = None

    def fit(self) -> np.ndarray:
        """The images for the objective's own weights."""
        return ImageSolver(self.objective).advance(self._steps).images

    def halfway(self) -> ImageSolver:
        """The solver after the first half of its steps."""
        if self._halfway is None:
            self._halfway = ImageSolver(self.objective).advance(self._steps // 2)
            self._halfway.look_ahead()
        return self._halfway

    def refit(self, balance: Balance) -> np.ndarray:
        """The images for other weights. To save time, all such fits start `halfway`."""
        solver = self.halfway().copy()
        solver.reweigh(balance)
        solver.advance(self._steps - self._steps // 2 - 1).propose()
        return solver.proposal

    def misfit(self, images: np.ndarray, *, detail: bool = False) -> float:
        """The RMS by which images miss the views left out, in units of the noise."""
        misfits = self.objective.map(lambda k: self._judges[k].misfit(images[k], detail=detail))
        return float(np.sqrt(np.mean(np.square(misfits))))
