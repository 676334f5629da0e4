"""Predicting views that were left out of a scan, from the images of its neighbors."""

from collections.abc import Collection, Sequence
from functools import partial

import numpy as np

from napari_flowct.compute.estimation.alignment.center import matched_center
from napari_flowct.compute.measurement.acquisition import Acquisition, center_column
from napari_flowct.compute.measurement.blanks import blank_scans
from napari_flowct.compute.measurement.full_scans import nearest_full, sample_scans
from napari_flowct.compute.motion.field import (
    Flow,
    moves,
    no_flow,
)
from napari_flowct.compute.motion.reshaping import rescaled, select_flow, slice_flow, widened_flow
from napari_flowct.compute.motion.warping import interpolant, trace, warp
from napari_flowct.compute.reconstruction.choices import choose_sign
from napari_flowct.compute.reconstruction.data_term import DataTerm
from napari_flowct.compute.reconstruction.objective import (
    Balance,
    scan_noise,
    undersampling,
)
from napari_flowct.compute.reconstruction.outside import outside_margin
from napari_flowct.compute.reconstruction.validation import Trial, loaded
from napari_flowct.compute.runtime.progress import part, watch
from napari_flowct.compute.runtime.threads import thread_map
from napari_flowct.messages import Message

STAGE = "Assessing"
_OFF_CENTER = 0.4  # pixels
_FEW_VIEWS = 4.0  # columns per view
_MATTER_CHANGES = 0.02  # share of the summed attenuation


def rms(values: np.ndarray | Sequence[float]) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def neighbors_of(k: int, n_scans: int, blank: Collection[int]) -> list[int]:
    """The nearest scan on each side that is not blank, or else scan k itself."""
    shown = [j for j in range(n_scans) if j not in blank]
    return [j for j in shown if j < k][-1:] + [j for j in shown if j > k][:1] or [k]


class ViewPredictor:
    """Fits each binned scan on its own, and holds only the fits that are still needed."""

    def __init__(self, acquisition: Acquisition, flow: Flow, conserve: str, factor: int) -> None:
        self.acquisition, self._conserve, self._factor = acquisition, conserve, factor
        shape = tuple(max(n // factor, 1) for n in flow.shape)
        self._flow = rescaled(flow, 1 / factor, shape)
        scans = sample_scans(acquisition)
        self.sample, flow = self._small(scans)
        self.noise, effect = scan_noise(self.sample)
        balance = Balance(effect, neighbors=0, margin=outside_margin(self.sample))
        self.balance = choose_sign(self.sample, flow, balance, conserve)
        flat = self.sample.data.ndim < len(shape)
        self._wide_flow = widened_flow(
            slice_flow(self._flow) if flat else self._flow, balance.margin
        )
        self.blank, self._owners = blank_scans(acquisition), nearest_full(acquisition)
        self._unused = {*self.blank, *(k for k, own in enumerate(self._owners) if k != own)}
        self._held: dict[int, list[tuple[Trial, np.ndarray]]] = {}
        #: The summed attenuation of each scan that has been fitted, whatever the flow.
        self.matter: list[float] = []

    def _small(self, scans: slice) -> tuple[Acquisition, Flow]:
        part = self.acquisition.select(scans=scans), select_flow(self._flow, scans=scans)
        return loaded(*part, self._factor)

    def _fit(self, scan: Acquisition, flow: Flow) -> tuple[Trial, np.ndarray]:
        trial = Trial(scan, flow, self.balance, self._conserve)
        return trial, trial.fit()[0]

    def _fits(self, k: int) -> list[tuple[Trial, np.ndarray]]:
        """Scan k and its image, with the flow and without."""
        if k not in self._held:
            if len(self._held) == 3:
                del self._held[min(self._held)]
            scan, flow = self._small(slice(k, k + 1))
            flows = [flow, no_flow(flow.shape)] if moves(flow) else [flow]
            fits = thread_map(partial(self._fit, scan), flows)
            self._held[k] = [fits[0], fits[-1]]
            self.matter.append(float(fits[-1][1].sum(dtype=float)))
        return self._held[k]

    def misfits(self, k: int) -> list[float]:
        """With the flow, without it, and of the scan's own image."""
        if k in self.blank:
            return [np.nan] * 3
        if k != self._owners[k]:
            return self._of_few_views(k, int(self._owners[k]))
        (bent, own), (straight, plain) = self._fits(k)
        moved, still = [], []
        for j in neighbors_of(k, self.acquisition.n_scans, self._unused):
            (_, image), (_, frame) = self._fits(j)
            nodes = trace(self._wide_flow, k + 0.5, [j + 0.5])[0]
            carried, inside = warp(interpolant(image), nodes, conserve=self._conserve)
            still.append(straight.misfit(np.where(inside, frame, plain)[None], detail=True))
            moved.append(bent.misfit(np.where(inside, carried, own)[None], detail=True))
        misfits = still if bent is straight else moved, still, [bent.misfit(own[None], detail=True)]
        return [self.balance.noise * rms(each) for each in misfits]

    def _of_few_views(self, k: int, full: int) -> list[float]:
        """All of them are predicted, from the image of a `full` scan."""
        (trial, image), (_, frame) = self._fits(full)
        nodes = trace(self._wide_flow, k + 0.5, [full + 0.5])[0]
        carried = warp(interpolant(image), nodes, conserve=self._conserve)[0]
        scan, flow = self._small(slice(k, k + 1))
        wide, noise = trial.objective.wide(scan), self.balance.noise
        pairs = (widened_flow(flow, self.balance.margin), carried), (None, frame)
        terms = ((DataTerm(wide, f, 0, noise, self._conserve), seen) for f, seen in pairs)
        misfits = [term.misfit(seen, detail=True) for term, seen in terms]
        return [noise * each for each in (*misfits, trial.misfit(image[None], detail=True))]

    def likely_cause(self, unexplained: bool, inconsistent: bool) -> str:
        with watch(on_notice=lambda _: None), part(STAGE, 1, 1):
            acquisition = self.acquisition
            used, found = center_column(acquisition), matched_center(acquisition)
        if found is not None and abs(found - used) > _OFF_CENTER:
            return Message("cause-axis", offset=found - used)
        if inconsistent and undersampling(self.sample) > _FEW_VIEWS:
            return Message("cause-few-views")
        if inconsistent:
            return Message("cause-views-disagree")
        if not unexplained:
            return Message("cause-small-or-wrong")
        if np.ptp(self.matter) > _MATTER_CHANGES * np.abs(self.matter).max():
            return Message("cause-matter-changes")
        return Message("cause-fast-or-rough")
