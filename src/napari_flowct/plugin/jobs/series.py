"""The stages for reconstructed images, which are their own frames and are not corrected."""

from pathlib import Path
from typing import Any

from napari_flowct.compute.measurement.images import Images
from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.io.text.lists import read_times
from napari_flowct.pipeline.settings.series import image_keywords
from napari_flowct.plugin.jobs.making import Show
from napari_flowct.plugin.jobs.work import Work
from napari_flowct.plugin.model.record import FromLayer, Name, call, paths_in
from napari_flowct.plugin.model.request import Request
from napari_flowct.plugin.model.state import State


class SeriesWork(Work):
    def look_at_views(self, mode: str) -> None:
        self.find_axis()

    def find_axis(self) -> None:
        raise InputError("images-hold-no-views")

    def _read_steps(self) -> dict[str, Any]:
        source, (keywords, part) = self.required_source(), image_keywords(self.request.read)
        if isinstance(source, FromLayer):
            step = call("fct.Images", source, **self.request.voxel | _with_seconds(keywords))
        elif paths_in(source):
            step = call("fct.read_images", source, **keywords)
        elif isinstance(self.state.record.evaluate(source), Images):
            step = call("replace", source, **_with_seconds(keywords)) if keywords else source
        else:
            raise InputError("scan-holds-views")
        if not part:
            return {"acquisition": step}
        return {"images": step, "acquisition": call("images.select", **part)}

    def _align_steps(self) -> dict[str, Any]:
        if not self.state.is_preview:
            return {}
        return {"preview": call("acquisition.select", **self._preview_part())}

    def _frames_steps(self) -> dict[str, Any]:
        if not self.region:
            return {"frames": Name(f"{self.state.subject}.data")}
        part = call("fct.Result.of", self.state.subject, region=self.region)
        return {"part": part, "frames": Name("part.frames")}

    def _look(self) -> None:
        self._choose(preview=False)
        self._align()
        self._reconstruct()
        self.show(mode="slice", images="frames")

    def _require_room(self, until: str) -> None:
        """The images stay where they are."""

    def _all_stages(self) -> None:
        self._through_flow()
        self.show(mode="slice", overlay="bodies" if self.value("flow").partition else None)

    def _correct(self) -> None:
        """There is nothing to correct."""


def work_for(state: State, request: Request, show: Show) -> Work:
    return (SeriesWork if request.read.get("images") else Work)(state, request, show)


def _with_seconds(keywords: dict[str, Any]) -> dict[str, Any]:
    file = keywords.get("timestamps")
    return keywords | ({"timestamps": read_times(Path(file).expanduser()).tolist()} if file else {})
