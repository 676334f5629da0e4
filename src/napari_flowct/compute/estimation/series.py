"""The flow of a whole series: window by window, and then tied at a long lag where they are slow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

import numpy as np

from napari_flowct.compute.estimation.checks.assembly import finished
from napari_flowct.compute.estimation.equations.groups import sees_twice
from napari_flowct.compute.estimation.equations.pulls import FEWEST_ROWS
from napari_flowct.compute.estimation.search import creep
from napari_flowct.compute.estimation.search.blocks import STAGE
from napari_flowct.compute.estimation.search.levels import first_estimate, level_at
from napari_flowct.compute.estimation.search.options import Drawn, Options
from napari_flowct.compute.estimation.search.refinement import refined
from napari_flowct.compute.estimation.search.windows import flow_windows, handed_on, join_flows
from napari_flowct.compute.measurement.acquisition import Acquisition
from napari_flowct.compute.measurement.full_scans import nearest_full
from napari_flowct.compute.measurement.images import Images
from napari_flowct.compute.motion.field import Flow, moves
from napari_flowct.compute.motion.reshaping import rescaled, stack_flow
from napari_flowct.compute.motion.sampling import resized_map
from napari_flowct.compute.runtime.jobs import RunJobs, answer_of, run_here
from napari_flowct.compute.runtime.progress import each, notify, part
from napari_flowct.messages import Message

_NOTICED = 0.2  # columns: the axis lay this far from the center, or wandered so far


class FlowStore:
    """Holds the flow of each window. One that keeps them on disk lets a stopped run go on."""

    def __init__(self) -> None:
        self._held: dict[int, Flow] = {}

    def lacks_flow(self, window: slice) -> bool:
        return True

    def keep_flow(self, window: slice, flow: Flow) -> None:
        self._held[window.start] = flow

    def flow(self, window: slice) -> Flow:
        return self._held[window.start]


def window_flow(scans: Acquisition | Images, binning: int, options: Options, room: float) -> Flow:
    """As one job, which keeps to this binning."""
    with part(STAGE, 0, 0.9):
        estimate = first_estimate(scans, binning, options)
    with part(STAGE, 0.9, 0.95):
        estimate = refined(scans, estimate, options, room, run_here, keeps_binning=True)
    return finished(estimate, options, scans.image_shape)


@dataclass(frozen=True)
class Series:
    """Windows start at a `binning`, and go finer if they `may_unbin`. A job has `room` bytes."""

    acquisition: Acquisition | Images
    options: Options
    binning: int
    may_unbin: bool
    room: float
    run: RunJobs

    def flow(self, store: FlowStore) -> Flow:
        windows, drawn = flow_windows(self.acquisition), self.options.bodies
        missing = [window for window in windows if store.lacks_flow(window)]

        def estimate(window: slice, labels: Drawn | None = None) -> Flow:
            if window in missing:
                store.keep_flow(window, self._one(window, labels))
            return store.flow(window)

        def job_for(window: slice) -> Callable[[], Flow]:
            return partial(
                window_flow,
                self.acquisition.select(scans=window),
                self.binning,
                self.options.within(window),
                self.room,
            )

        with part(STAGE, 0, 1 if len(windows) == 1 else 0.9):
            if isinstance(drawn, Drawn):
                handed_on(estimate, windows, drawn)
            elif not self.may_unbin:
                self.run(STAGE, missing, job_for, store.keep_flow)
            else:
                each(STAGE, estimate, missing)
        flows = self._with_creep([store.flow(window) for window in windows], windows)
        flow = join_flows(flows, windows, self.options.motion == "steady")
        _notice_axis(flow)
        binning = int(np.max(flow.report["binning"])) if self.may_unbin else self.binning
        is_even = flow.report["motion"] in ("none", "steady", "steps")
        needs_timing = not is_even and self.options.signal is None
        with part(STAGE, 1, 1):
            job = partial(_notice_unseen, self.acquisition, binning, needs_timing)
            answer_of(self.run, STAGE, job)
        return flow

    def _one(self, window: slice, drawn: Drawn | None) -> Flow:
        scans, options = self.acquisition.select(scans=window), self.options.within(window)
        if drawn:
            options = replace(options, bodies=drawn._replace(time=drawn.time - window.start))
        if not self.may_unbin:
            job = partial(window_flow, scans, self.binning, options, self.room)
            return answer_of(self.run, STAGE, job)
        with part(STAGE, 0, 0.5):
            estimate = answer_of(
                self.run, STAGE, partial(first_estimate, scans, self.binning, options)
            )
        with part(STAGE, 0.5, 1):
            return finished(
                refined(scans, estimate, options, self.room, self.run), options, scans.image_shape
            )

    def _with_creep(self, flows: list[Flow], windows: Sequence[slice]) -> list[Flow]:
        """Motion that is too slow for any one window may still add up over several."""
        for is_slow, group in groupby(range(len(flows)), lambda k: creep.is_slow(flows[k])):
            if not is_slow or len(resting := list(group)) < 2:
                continue
            scans = creep.spread_scans(windows[resting[0]].start, windows[resting[-1]].stop)
            scans = np.unique(nearest_full(self.acquisition)[scans])
            job = partial(
                _at_long_lags,
                self.acquisition,
                scans,
                self.binning,
                replace(self.options, bodies=False, signal=None),
            )
            with part(
                STAGE,
                0.9 + 0.1 * resting[0] / len(flows),
                0.9 + 0.1 * (resting[-1] + 1) / len(flows),
            ):
                slow = answer_of(self.run, STAGE, job)
            for k in resting if moves(slow) else ():
                flows[k] = creep.creeping(flows[k], windows[k], slow, scans, self.options.motion)
        return flows


def _at_long_lags(
    acquisition: Acquisition | Images, scans: np.ndarray, binning: int, options: Options
) -> Flow:
    views = level_at(acquisition, binning).thinned(scans)
    static = options.static
    if isinstance(static, np.ndarray):
        static = resized_map(
            static.reshape(static.shape[-len(views.image_shape) :]), views.image_shape
        )
    lengths = {
        name: getattr(options, name) and getattr(options, name) / binning
        for name in ("smoothness", "spacing")
    }
    options = replace(options, static=static, **lengths)
    flow = finished(first_estimate(views, 1, options), options, views.image_shape)
    flow = stack_flow(flow) if len(flow.shape) < len(acquisition.image_shape) else flow
    return rescaled(flow, binning, acquisition.image_shape)


def _notice_unseen(acquisition: Acquisition | Images, binning: int, needs_timing: bool) -> None:
    *rows, _, _ = acquisition.image_shape
    level = level_at(acquisition, binning)
    if rows and 1 < rows[0] < FEWEST_ROWS * binning:
        notify("flow-within-slices", least=FEWEST_ROWS, rows=max(1, rows[0] // binning))
    if not sees_twice(acquisition):
        notify("single-short-scan")
    elif needs_timing and not level.groups.tell_timing:
        notify("timing-unchecked")
    for k in level.find_blank_scans():
        notify("blank-scan-bridged", scan=k)


def _notice_axis(flow: Flow) -> None:
    if flow.axis is None:
        return
    low, high = flow.axis[1].min(), flow.axis[1].max()
    if high - low > _NOTICED:
        notify("axis-followed", finding=Message("axis-moved", columns=high - low))
    elif max(-low, high) > _NOTICED:
        notify("axis-followed", finding=Message("axis-off-center", columns=(low + high) / 2))
