"""The demo: napari with the guided panel, running all stages on a sample."""

from functools import partial

import napari

from napari_flowct.plugin.samples import SAMPLES, simulated_layers
from napari_flowct.plugin.session import PANEL, Session
from napari_flowct.plugin.work import Work


def start_demo(viewer: napari.Viewer) -> None:
    viewer.window.add_plugin_dock_widget(*PANEL)
    session = Session.of(viewer)
    session.add(partial(simulated_layers, "swirl", SAMPLES["swirl"]), then=Work.run_all)


if __name__ == "__main__":
    start_demo(napari.Viewer())
    napari.run()
