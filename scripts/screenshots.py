"""Make the pictures in docs/images by working the real window.

Without a screen: xvfb-run -a -s '-screen 0 1440x900x24' python scripts/screenshots.py
"""

import tempfile
from contextlib import chdir
from pathlib import Path

import napari
import numpy as np
import tifffile
from napari.settings import get_settings
from PIL import Image
from qtpy.QtTest import QTest

import napari_flowct as fct
from napari_flowct.plugin.arrivals import PANEL
from napari_flowct.plugin.model import catalog
from napari_flowct.plugin.model.opening import series_layers

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
WINDOW = (1366, 768)


class Tour:
    def __init__(self):
        self.viewer = napari.Viewer()
        self.viewer.window.resize(*WINDOW)
        _, self.panel = self.viewer.window.add_plugin_dock_widget(*PANEL)

    def wait(self):
        QTest.qWait(300)
        while self.panel.session.busy:
            QTest.qWait(300)

    def click(self, button):
        button.native.click()
        self.wait()
        if self.panel.session.messages.error:
            raise SystemExit(self.panel.session.messages.error)

    def section(self, stage):
        if not self.panel.folds[stage].unfolded:
            self.click(self.panel.folds[stage].heading)
        return self.panel.folds[stage].content

    def open_sample(self, key):
        self.viewer.layers.clear()
        self.viewer.open_sample(PANEL[0], key)
        self.wait()
        self.click(self.panel.run_all)

    def picture(self):
        self.wait()
        return self.viewer.screenshot(canvas_only=False, flash=False)[..., :3]


def save(name, pixels):
    Image.fromarray(pixels).save(IMAGES / f"{name}.png", optimize=True)


def show_slice(tour):
    layers = tour.viewer.layers
    tour.open_sample("swirl")
    tour.viewer.dims.set_current_step(0, 2)
    save("screenshot", tour.picture())

    views = tour.panel.views
    views.images.value, views.arrows.value = "side-by-side", False
    save("before-after", tour.picture())
    views.images.value = "corrected"

    measure, plot = tour.section(catalog.MEASURE), tour.panel.folds[catalog.PLOT].content
    tour.viewer.dims.set_current_step(0, 0)
    tour.click(measure.buttons["Place points"])
    layers["track points"].add([[0, 96, x] for x in range(44, 156, 12)])
    tour.click(tour.section(catalog.PLOT).buttons["Draw region"])
    layers["region"].add([[[50, 80], [62, 100]], [[125, 95], [137, 115]]], shape_type="rectangle")
    plot.form.fields["quantity"].value = "strain-xy"
    tour.click(measure.buttons["Measure"])
    tour.viewer.dims.set_current_step(0, 5)
    save("measure", tour.picture())


def show_own_scan(tour, folder):
    """A folder of projections with an axis off the middle, and no word of its angles."""
    geometry = fct.ParallelBeam(center=70.5)
    scan = fct.simulate("porous", "none", rows=96, scans=1, geometry=geometry, noise=0.3)
    folder.mkdir()
    for number, view in enumerate(scan.acquisition.data):
        tifffile.imwrite(folder / f"view_{number}.tif", np.uint16(3e4 * np.exp(-view / 60)))
    tifffile.imwrite(folder.with_name("flat.tif"), np.full(view.shape, 3e4, np.uint16))
    tour.viewer.layers.clear()
    tour.viewer.open(folder, plugin=PANEL[0])
    tour.wait()
    acquisition = tour.section(catalog.ACQUISITION)
    acquisition.form.fields["step_degrees"].value = "1"
    tour.click(acquisition.buttons["Apply"])
    tour.click(tour.panel.views.modes["projections"])
    acquisition.form.fields["rows"].value = "20:76"
    acquisition.form.fields["columns"].value = "10:124"
    save("acquisition", tour.picture())


def show_alignment(tour):
    tour.viewer.layers.clear()
    tour.viewer.open_sample(PANEL[0], "shaken")
    tour.wait()
    tour.click(tour.section(catalog.ALIGN).buttons["Align"])
    save("align", tour.picture())


def show_bodies(tour):
    tour.open_sample("crack")
    tour.viewer.dims.set_current_step(0, 4)
    tour.section(catalog.FLOW)
    save("bodies", tour.picture())


def show_changes(tour):
    tour.open_sample("filling")
    tour.click(tour.section(catalog.CHANGES).buttons["Find changes"])
    save("changes", tour.picture())


def show_volume(tour):
    tour.open_sample("squeeze")
    tour.viewer.dims.set_current_step(0, 3)
    tour.panel.results.quantity.value = "displacement"
    for stage in catalog.PLOT, catalog.MEASURE:
        tour.section(stage).form.fields["quantity"].value = "displacement-z"
    tour.click(tour.section(catalog.MEASURE).buttons["Measure"])
    tour.viewer.dims.ndisplay = 3
    save("volume", tour.picture())

    tour.viewer.dims.ndisplay = 2
    tour.click(tour.panel.views.sides)
    tour.click(tour.section(catalog.PLOT).buttons["Draw line"])
    tour.viewer.layers["region"].add([[[24, 76, 22], [24, 106, 22]]], shape_type="line")
    save("slices", tour.picture())
    tour.panel.results.quantity.value = "velocity"


def show_strain(tour, folder):
    folder.mkdir()
    scan = fct.simulate("porous", "compression", size=64, rows=48, scans=4, views=2)
    for step, volume in enumerate(scan.images()):
        tifffile.imwrite(folder / f"load_{40 * step}N.tif", volume)
    (log := folder.with_name("rig.csv")).write_text("step,force (N)\n1,0\n2,40\n3,80\n4,120\n")
    tour.viewer.layers.clear()
    tour.panel.session.arrivals.add(lambda: series_layers(folder))
    tour.wait()
    fields = tour.section(catalog.ACQUISITION).form.fields
    fields["pixel_size"].value, fields["unit"].value = "0.02", "mm"
    tour.click(tour.panel.run_all)
    for stage in catalog.MEASURE, catalog.PLOT:
        tour.section(stage).form.fields["quantity"].value = "strain-zz"
    tour.section(catalog.PLOT).form.fields["log"].line_edit.value = log.name
    for stage in catalog.MEASURE, catalog.PLOT:
        tour.click(tour.section(stage).buttons[stage.title])
    tour.viewer.dims.set_current_step(0, 3)
    save("strain", tour.picture())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        get_settings(path=Path(scratch) / "settings.yaml")
        tour = Tour()
        show_slice(tour)
        show_own_scan(tour, Path(scratch) / "foam")
        show_alignment(tour)
        show_bodies(tour)
        show_changes(tour)
        show_volume(tour)
        with chdir(scratch):
            show_strain(tour, Path(scratch) / "loads")
        tour.viewer.close()
