"""The demo: napari with the guided panel, running all stages on a sample."""

from functools import partial

import napari

from napari_flowct.plugin.arrivals import PANEL
from napari_flowct.plugin.contributions.samples import sample_layers
from napari_flowct.plugin.jobs.work import Work
from napari_flowct.plugin.session import Session


def start_demo(viewer: napari.Viewer) -> None:
    viewer.window.add_plugin_dock_widget(*PANEL)
    session = Session.of(viewer)
    session.arrivals.add(partial(sample_layers, "swirl"), then=Work.run_all)


if __name__ == "__main__":
    start_demo(napari.Viewer())
    napari.run()
