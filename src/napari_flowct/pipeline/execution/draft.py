"""Where a run keeps its work until all of it is done: in memory, or on disk so that it resumes."""

import hashlib
import json
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import locket
import numpy as np
import zarr

from napari_flowct import __version__
from napari_flowct.compute.measurement.acquisition import Acquisition
from napari_flowct.compute.measurement.loading import load_views, load_weights
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.compute.runtime.progress import checkpoint, notify
from napari_flowct.compute.runtime.threads import pieces
from napari_flowct.io.common import atomic
from napari_flowct.io.results import result as store
from napari_flowct.io.results.result import Result
from napari_flowct.pipeline.execution.chunks import Chunk
from napari_flowct.pipeline.execution.workers import run_jobs

_DIGESTED_VALUES = 2**21


class Draft:
    """The work of a run that has no output path."""

    def __init__(self) -> None:
        self._held: dict[int, Flow] = {}

    def images(self, name: str, shape: tuple[int, ...]) -> Any:
        return np.empty(shape, np.float32)

    def lacks(self, images: Any, chunk: Chunk) -> bool:
        return True

    def lacks_flow(self, window: slice) -> bool:
        return True

    def keep_flow(self, window: slice, flow: Flow) -> None:
        self._held[window.start] = flow

    def flow(self, window: slice) -> Flow:
        return self._held[window.start]

    def finish(self, result: Result) -> Result:
        return result


class DiskDraft(Draft):
    """The folder `OUTPUT.partial`, out of which the result is moved when it is whole."""

    def __init__(self, folder: Path, output: Path, overwrite: bool, fingerprint: str) -> None:
        self._home, self._output, self._overwrite = folder / "result", output, overwrite
        mark = folder / "fingerprint"
        self._resumed = mark.exists() and mark.read_text() == fingerprint
        if self._resumed:
            notify(f"Resuming the interrupted run in {folder.name}.")
        else:
            if mark.exists():
                notify(f"{folder.name} came from other data or settings. Starting afresh.")
            for entry in mark, self._home, folder / "flows":
                atomic.remove(entry)
            mark.write_text(fingerprint)
        self._group = zarr.open_group(self._home, mode="a")
        self._flows = zarr.open_group(folder / "flows", mode="a")

    def images(self, name: str, shape: tuple[int, ...]) -> Any:
        return store.require_images(self._group, name, shape)

    def lacks(self, images: Any, chunk: Chunk) -> bool:
        if not self._resumed:
            return True
        checkpoint()
        try:
            return bool(np.isnan(images[chunk.images, chunk.slab]).any())
        except store.DAMAGE:  # a file that a power cut left half written
            return True

    def lacks_flow(self, window: slice) -> bool:
        try:
            self.flow(window)
        except store.DAMAGE:
            return True
        return False

    def flow(self, window: slice) -> Flow:
        return store.read_flow(self._flows, str(window.start))

    def keep_flow(self, window: slice, flow: Flow) -> None:
        store.write_flow(self._flows, str(window.start), flow)

    def finish(self, result: Result) -> Result:
        if result.flow is not None:
            store.write_flow(self._group, "flow", result.flow)
        store.describe(self._group, result)
        for scrap in list(self._home.rglob("*.partial")):  # what Zarr was writing at a kill
            scrap.unlink()
        store.load(self._home)  # only a result that opens may replace an earlier one
        atomic.require_room(self._output, self._overwrite, store.is_replaceable)
        atomic.publish(self._home, self._output)
        return store.load(self._output)


def draft_folder(output: Path) -> Path:
    return output.with_name(f"{output.name}.partial")


@contextmanager
def disk_draft(output: Path, overwrite: bool, fingerprint: str) -> Iterator[DiskDraft]:
    """Hold the draft of `output` for this run alone. It stays behind if the run fails."""
    folder = draft_folder(output)
    with atomic.explained(output):
        folder.mkdir(parents=True, exist_ok=True)
        ours = {"lock", "fingerprint", "result", "flows", ".DS_Store", "Thumbs.db"}
        entries = {entry.name for entry in folder.iterdir()}
        if entries and not ("lock" in entries and entries <= ours):
            raise InputError(f"{folder} is in the way. Move it, or choose another name.")
        try:
            with locket.lock_file(folder / "lock", timeout=0):
                yield DiskDraft(folder, output, overwrite, fingerprint)
        except locket.LockError:
            raise InputError(
                f"Another run is writing {output}. Wait for it, or choose another name."
            ) from None
        atomic.remove(folder)


def fingerprint(client: Any, acquisition: Acquisition, *options: Any) -> str:
    """A digest of all that a run's numbers depend on.

    Reading every view once also finds a damaged file before hours are spent on it.
    """
    scans: dict[int, str] = {}
    run_jobs(
        client,
        "Checking the data",
        range(acquisition.n_scans),
        lambda k: partial(_views_digest, acquisition.select(scans=slice(k, k + 1))),
        scans.__setitem__,
    )
    facts = [__version__, scans, acquisition.data.shape, repr(acquisition.geometry)]
    facts += [acquisition.image_shape, acquisition.angles, acquisition.times, *options]
    text = json.dumps(facts, default=lambda array: _digest([array]), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def _views_digest(acquisition: Acquisition) -> str:
    n_views, *detector = acquisition.data.shape
    runs = pieces(n_views, _DIGESTED_VALUES // math.prod(detector))
    loads = [load_views] if acquisition.weights is None else [load_views, load_weights]
    return _digest(load(acquisition, views) for views in runs for load in loads)


def _digest(arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        checkpoint()
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
