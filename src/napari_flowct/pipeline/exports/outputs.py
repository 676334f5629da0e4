"""The files that are written beside a result: a picture, TIFFs, measures and tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_flowct.compute.measurement.acquisition import Acquisition, image_times
from napari_flowct.compute.motion.measures import FIRST_IMAGE_TIME, measure, track
from napari_flowct.compute.motion.reshaping import select_flow
from napari_flowct.compute.runtime.progress import notify, part
from napari_flowct.io.common.marks import read_points
from napari_flowct.io.results.export import (
    flow_of,
    save_bodies,
    save_shifts,
    save_tiff,
    save_tracks,
    save_vectors,
)
from napari_flowct.io.results.result import IMAGE_PARTS, Result
from napari_flowct.pipeline.exports.picture import save_picture

# Derivatives at the edge of a slab reach this many rows beyond it.
_MEASURE_MARGIN = 2
_TABLES: dict[str, Callable[..., None]] = {
    "vectors": save_vectors,
    "shifts": save_shifts,
    "bodies": save_bodies,
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Outputs:
    """Which files to write. Each is named after a stem, such as `out/foam`.

    `measures` are scalar quantities of `measure`. They and the tracks of the `points` file count
    from the time `since`.
    """

    picture: bool = True
    tiff: bool = False
    vectors: bool = False
    shifts: bool = False
    bodies: bool = False
    measures: Sequence[str] = ()
    points: Path | None = None
    since: float = FIRST_IMAGE_TIME

    def paths(self, stem: Path) -> dict[str, Path]:
        tiffs = [*(IMAGE_PARTS if self.tiff else ()), *self.measures]
        endings = {"picture": ".png"} if self.picture else {}
        endings |= {name: f"-{name}.tif" for name in tiffs}
        endings |= {name: f"-{name}.csv" for name in _TABLES if getattr(self, name)}
        if self.points is not None:
            endings["tracks"] = "-tracks.csv"
        return {name: stem.with_name(stem.name + ending) for name, ending in endings.items()}

    def check(self, acquisition: Acquisition) -> None:
        """Refuse before a run what would fail after it."""
        image_times(acquisition, self.since)
        if self.points:
            read_points(self.points, len(acquisition.image_shape))

    def write(self, result: Result, stem: Path, *, overwrite: bool = False) -> list[Path]:
        """Write the files that the result has the parts for, and return their paths."""
        written = []
        for name, path in self.paths(stem).items():
            needed = name if name in (*IMAGE_PARTS, "shifts") else "flow"
            if name != "picture" and getattr(result, needed) is None:
                notify(f"{path.name} is not written, because the result has no {needed!r} part.")
                continue
            with part(f"Saving {path.name}", 0, 1):
                self._write(name, path, result, overwrite)
            written.append(path)
        return written

    def _write(self, name: str, path: Path, result: Result, overwrite: bool) -> None:
        if name == "picture":
            save_picture(path, result, overwrite=overwrite)
        elif name in _TABLES:
            _TABLES[name](path, result, overwrite=overwrite)
        elif name == "tracks" and self.points:
            flow = flow_of(result)
            points = read_points(self.points, len(flow.shape))
            paths = track(flow, points, result, times=result.times, since=self.since)
            save_tracks(path, paths, result, overwrite=overwrite)
        else:
            images = (
                result.images[name] if name in IMAGE_PARTS else _Measured(result, name, self.since)
            )
            save_tiff(path, images, result, overwrite=overwrite)


@dataclass(frozen=True)
class _Measured:
    """A measured series that is computed block by block as it is written."""

    result: Result
    quantity: str
    since: float

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.result.times), *self.result.image_shape)

    def __getitem__(self, block: tuple[slice, slice]) -> np.ndarray:
        first, stop, _ = block[1].indices(self.shape[1])
        rows = slice(max(0, first - _MEASURE_MARGIN), stop + _MEASURE_MARGIN)
        flow, times = select_flow(flow_of(self.result), rows=rows), self.result.times[block[0]]
        values = measure(flow, self.quantity, self.result, times=times, since=self.since)
        return values[:, first - rows.start : stop - rows.start]
