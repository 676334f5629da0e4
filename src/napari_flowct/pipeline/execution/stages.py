"""All stages in order, chunk by chunk, from a file or an acquisition to a result."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from dataclasses import dataclass, replace
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np

from napari_flowct.compute.estimation.alignment import align
from napari_flowct.compute.estimation.assessment import assess
from napari_flowct.compute.estimation.comparison import notice_worse_images, shows_motion
from napari_flowct.compute.estimation.flow import default_binning, estimate_flow, labels_by_scan
from napari_flowct.compute.estimation.windows import flow_windows, join_flows
from napari_flowct.compute.measurement.acquisition import Acquisition, altered, image_times
from napari_flowct.compute.measurement.cleaning import find_faults, without_faults
from napari_flowct.compute.measurement.loading import fit_weights, weighed
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.motion.reshaping import select_flow
from napari_flowct.compute.reconstruction.correction import correct, correction_settings
from napari_flowct.compute.reconstruction.frames import reconstruct
from napari_flowct.compute.reconstruction.outside import outside_margin
from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.compute.runtime.progress import notify, watch
from napari_flowct.io.common.atomic import require_room
from napari_flowct.io.common.marks import read_labels
from napari_flowct.io.opening import Paths, listed
from napari_flowct.io.reading import read
from napari_flowct.io.results.result import Result, is_replaceable
from napari_flowct.pipeline.execution import planning, workers
from napari_flowct.pipeline.execution.chunks import Chunk, Cutter
from napari_flowct.pipeline.execution.draft import Draft, disk_draft, draft_folder, fingerprint
from napari_flowct.pipeline.settings.settings import Settings


def run(
    source: Acquisition | Paths,
    output: str | Path | None = None,
    settings: Settings | None = None,
    *,
    memory: float | str | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Result:
    """Align, reconstruct, estimate the flow, correct and assess, within a memory budget.

    Parameters
    ----------
    source
        An acquisition, or a path or a series of them, opened with the read options of `settings`.
    output
        The `*.ome.zarr` folder to stream the result to. An interrupted run resumes if it is started
        again with the same data and settings. Without a path the images are kept in memory.
    memory
        The most that a process may take, in bytes or as in "4GB". By default 60% of what is free.
    scheduler
        The address of a Dask scheduler. By default the active client, or else this process.
    overwrite
        Replace an earlier result at `output`, once the new one is whole.
    """
    paths = [] if isinstance(source, Acquisition) else listed(source)
    settings = (settings or Settings()).located(*paths[:1])
    output = None if output is None else Path(output).expanduser().absolute()
    if output is not None:
        require_room(output, overwrite, is_replaceable)
    with _each_notice_once(), ExitStack() as stack:
        client = stack.enter_context(workers.connect(scheduler))
        whole = source if isinstance(source, Acquisition) else read(source, **settings.read)
        rows = planning.rows_for(whole, settings)
        plan = planning.plan_for(whole.select(rows=rows), settings, memory, client)
        planning.require_space(plan, output and draft_folder(output))
        whole = _instrument_fitted(workers.read_in_place(whole), settings, plan.budget, client)
        acquisition = whole.select(rows=rows)
        fitted, outside = workers.run_job(client, "Checking the data", partial(_look, acquisition))
        acquisition = weighed(acquisition, fitted)
        plan = planning.plan_for(acquisition, settings, plan.budget, client, outside)
        _tell_limits(acquisition, settings, plan)
        flow_options = settings.keywords("flow") | {"binning": plan.binning}
        flow_options["static"] = _mask(flow_options["static"], whole.image_shape, rows)
        flow_options["bodies"] = _bodies(flow_options["bodies"], whole, rows)
        draft = Draft()
        if output is not None:
            mark = fingerprint(client, acquisition, settings.as_table(), flow_options)
            draft = stack.enter_context(disk_draft(output, overwrite, mark))
        stages = _Stages(acquisition, settings, plan.budget, outside, client, draft)
        result = stages.result(plan, flow_options)
        # The rows of a preview have been put straight, and no longer tell by how much.
        geometry = replace(result.geometry, tilt=whole.geometry.tilt)
        return draft.finish(replace(result, geometry=geometry, shifts=whole.shifts))


def _instrument_fitted(
    acquisition: Acquisition, settings: Settings, budget: int, client: Any
) -> Acquisition:
    """Clean views that have not been through `read`, and align them."""
    if not acquisition._is_cleaned:
        asked = {name: settings.read.get(name) for name in ("remove_stripes", "remove_drift")}
        faults = workers.run_job(
            client, "Checking the data", partial(find_faults, acquisition, **asked)
        )
        acquisition = without_faults(acquisition, faults)
    options = settings.keywords("align")
    options["binning"] = options["binning"] or planning.align_binning(acquisition, budget)
    fitted = workers.run_job(client, "Aligning", partial(_alignment, acquisition, options))
    return altered(acquisition, **fitted)


def _alignment(acquisition: Acquisition, options: dict[str, Any]) -> dict[str, Any]:
    """The fields that `align` sets. A worker need not send the data back."""
    aligned = align(acquisition, **options)
    return {name: getattr(aligned, name) for name in ("geometry", "shifts", "notes")}


def _look(acquisition: Acquisition) -> tuple[tuple[float, float], int]:
    """What a sample of the views says about all chunks. On a cluster only workers read them."""
    return fit_weights(acquisition), outside_margin(acquisition)


def _tell_limits(acquisition: Acquisition, settings: Settings, plan: planning.Plan) -> None:
    if plan.binning not in (None, settings.flow.get("binning"), default_binning(acquisition)):
        notify(f"To keep to the memory budget, the flow is estimated at binning {plan.binning}.")


def _mask(static: Any, shape: tuple[int, ...], rows: slice) -> Any:
    """The flow's `static` option, read if it is a file, and cut to the rows that are worked on."""
    mask = read_labels(Path(static)) != 0 if isinstance(static, str | Path) else static
    if not np.ndim(mask) or np.shape(mask) == shape[-2:]:
        return mask
    if np.shape(mask) != shape:
        raise InputError(
            f"The static mask has shape {np.shape(mask)}, and the images have {shape}. "
            "Draw it on frames made with the same crop and binning."
        )
    return np.asarray(mask, bool)[rows]


def _bodies(bodies: Any, whole: Acquisition, rows: slice) -> Any:
    """The flow's `bodies` option, read if it is a file, and cut to the rows that are worked on."""
    labels = read_labels(Path(bodies)) if isinstance(bodies, str | Path) else bodies
    if not np.ndim(labels):
        return labels
    return labels_by_scan(labels, whole)[:, rows]


@contextmanager
def _each_notice_once() -> Iterator[None]:
    """Chunks would otherwise all say the same."""
    outside, seen = copy_context(), set()

    def pass_on(message: str) -> None:
        if message not in seen:
            seen.add(message)
            outside.copy().run(notify, message)

    with watch(on_notice=pass_on):
        yield


@dataclass(frozen=True)
class _Stages:
    acquisition: Acquisition
    settings: Settings
    budget: int
    outside: int
    client: Any
    draft: Draft

    @property
    def times(self) -> np.ndarray:
        return image_times(self.acquisition, self.settings.times)

    def result(self, plan: planning.Plan, flow_options: dict[str, Any]) -> Result:
        result = Result.of(
            self.acquisition,
            times=self.times,
            frames=self._frames(),
            settings=self.settings.as_table(),
        )
        if "flow" not in plan.seconds:
            if self.settings.until != "reconstruct":
                self._tell_of_single_scan()
            return result
        flow = self._flow(flow_options)
        chosen = {"flow": dict(flow.report)}
        shared = {name: flow_options[name] for name in ("conserve", "binning")}
        job = partial(assess, self.acquisition, flow, **shared)
        assessment = workers.run_job(self.client, "Assessing", job)
        result = replace(result, flow=flow, assessment=assessment, chosen=chosen)
        if "correct" not in plan.seconds:
            return result
        options = self._correction_options(flow)
        corrected = self._corrected(flow, options)
        both = options, self.settings.keywords("reconstruct")
        check = partial(notice_worse_images, self.acquisition, flow, *both)
        workers.run_job(self.client, "Checking the correction", check)
        return replace(result, corrected=corrected, chosen=chosen | {"correct": options})

    def _tell_of_single_scan(self) -> None:
        job = partial(shows_motion, self.acquisition)
        if workers.run_job(self.client, "Looking for motion", job):
            notify(
                "This is a single scan, so it is only reconstructed, but the object seems to have "
                "moved. To correct that, set single_scan, or give --single-scan."
            )
        else:
            notify("This is a single scan, so it is only reconstructed. It shows no motion.")

    def _frames(self) -> Any:
        options = self.settings.keywords("reconstruct")
        cutter = planning.frame_cutter(self.acquisition, self.times, options)
        return self._images(
            "frames", "Reconstructing", cutter, lambda _: partial(reconstruct, **options)
        )

    def _flow(self, options: dict[str, Any]) -> Flow:
        windows = flow_windows(self.acquisition.n_scans, options.get("method"))
        if np.ndim(options["bodies"]):  # each window needs the labels of its neighbor
            windows = [slice(0, self.acquisition.n_scans)]
        workers.run_jobs(
            self.client,
            "Estimating flow",
            [window for window in windows if self.draft.lacks_flow(window)],
            lambda window: partial(estimate_flow, self.acquisition.select(scans=window), **options),
            self.draft.keep_flow,
        )
        return join_flows([self.draft.flow(window) for window in windows], windows)

    def _correction_options(self, flow: Flow) -> dict[str, Any]:
        """Choose from the data once, so that all chunks are corrected alike."""
        options = self.settings.keywords("correct")
        if options["method"] != "fused":
            return options
        given = {n: v for n, v in options.items() if n in signature(correction_settings).parameters}
        job = partial(correction_settings, self.acquisition, flow, **given)
        return options | workers.run_job(self.client, "Choosing weights", job)

    def _corrected(self, flow: Flow, options: dict[str, Any]) -> Any:
        def function(chunk: Chunk) -> Callable[..., np.ndarray]:
            part = select_flow(flow, scans=chunk.scans, rows=chunk.rows)
            return partial(_correct_chunk, flow=part, **options)

        cutter = planning.correction_cutter(
            self.acquisition, self.times, options, flow, self.outside
        )
        return self._images("corrected", "Correcting", cutter, function)

    def _images(
        self,
        name: str,
        stage: str,
        cutter: Cutter,
        function_for: Callable[[Chunk], Callable[..., np.ndarray]],
    ) -> Any:
        layout, times = cutter.cut(self.budget - planning.BASE_BYTES), self.times
        planning.require_budget(stage.lower(), layout.peak, self.budget)
        images = self.draft.images(name, (len(times), *self.acquisition.image_shape))

        def job_for(chunk: Chunk) -> Callable[[], np.ndarray]:
            part, when = chunk.select(self.acquisition), times[chunk.images] - chunk.scans.start
            return partial(_make, chunk, partial(function_for(chunk), part, times=when))

        def keep(chunk: Chunk, values: np.ndarray) -> None:
            images[chunk.images, chunk.slab] = values

        missing = [chunk for chunk in layout.chunks if self.draft.lacks(images, chunk)]
        workers.run_jobs(self.client, stage, missing, job_for, keep)
        return images


def _correct_chunk(acquisition: Acquisition, *, times: np.ndarray, **options: Any) -> np.ndarray:
    """`correct` passes over scans that are far from all times, so ask for the margin's ends."""
    ends = [0.5, acquisition.n_scans - 0.5] if options["method"] == "fused" else []
    return correct(acquisition, times=[*times, *ends], **options)[: len(times)]


def _make(chunk: Chunk, images: Callable[[], np.ndarray]) -> np.ndarray:
    return chunk.trim(images())
