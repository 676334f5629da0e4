"""Looking at views, comparisons, maps and plots."""

from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
import tifffile

import napari_flowct as fct
from napari_flowct.pipeline.exports import views
from napari_flowct.plugin.jobs import measuring
from napari_flowct.plugin.model import arrows as builders


@pytest.fixture
def folder(tmp_path):
    """Projections whose flat, dark and angles lie beside their folder."""
    geometry = fct.ParallelBeam(center=26.5)
    scan = fct.simulate("porous", "none", size=48, rows=20, scans=1, views=60, geometry=geometry)
    (tmp_path / "views").mkdir()
    flat = np.tile(np.linspace(2e4, 3e4, 48), (20, 1))
    for number, view in enumerate(scan.acquisition.data):
        counts = 100 + flat * np.exp(-view / 30)
        tifffile.imwrite(tmp_path / f"views/p_{number}.tif", counts.astype(np.uint16))
    tifffile.imwrite(tmp_path / "flat.tif", np.uint16(100 + flat))
    tifffile.imwrite(tmp_path / "dark.tif", np.full((20, 48), 100, np.uint16))
    np.savetxt(tmp_path / "angles.txt", 3 * np.arange(60))
    return tmp_path / "views"


def test_files_beside_the_scan_are_offered_and_the_form_shows_what_is_in_use(user, folder):
    user.open(folder)
    section = user.section("Acquisition")
    assert section.nearby.found.value == "Beside the views: angles.txt, dark.tif, flat.tif."
    assert all(section.form.fields[n].native.isVisible() for n in ("flat", "dark", "rows"))
    user.click(section.nearby.use)
    user.press("Acquisition", "Apply", columns="4:", binning=2)
    assert not (user.error or section.nearby.visible)
    fields = section.form.fields
    assert float(fields["center"].native.placeholderText()) == pytest.approx(26.5, abs=0.5)
    assert fields["views_per_scan"].native.placeholderText() == "60"
    assert fields["values"].native.currentText() == "counts (stated)"
    assert fields["remove_stripes"].native.currentText() == "no (assumed)"


def test_the_axis_and_the_crop_are_drawn_on_the_views_and_can_be_dragged(user, folder):
    user.open(folder)
    user.press("Acquisition", "Apply", step_degrees=3, center=26.5)
    layers, fields = user.viewer.layers, user.section("Acquisition").form.fields
    user.click(user.panel.views.modes["projections"])
    assert user.in_view == ["projections", "axis and crop"]
    np.testing.assert_array_equal(
        layers["projections"].data[7], tifffile.imread(folder / "p_7.tif")
    )
    user.drag((10, 10), (10, 10))
    user.drag((-0.5, -0.5), (3.5, 5.5))
    assert (fields["rows"].value, fields["columns"].value) == ("4:20", "6:48")
    user.drag((2, 26.5), (2, 24.5))
    assert float(fields["center"].value) == pytest.approx(24.5, abs=0.2)

    user.click(user.panel.views.modes["sinogram"])
    assert layers["sinogram"].data.shape == (20, 60, 48) and "projections" not in user.names
    user.enter("Acquisition", center=26, columns="2:40")
    box, axis = layers["axis and crop"].data
    assert (set(box[:, 1]), set(axis[:, 1])) == ({1.5, 39.5}, {26})
    user.press("Acquisition", "Apply")
    assert (user.names, layers["frames"].data.shape) == (["views", "frames"], (1, 16, 38, 38))


def test_before_and_after_are_compared_and_the_layer_goes_again(done):
    layers = done.viewer.layers
    before, after = layers["frames"].data, layers["corrected"].data
    done.see(images="side-by-side")
    both = layers["side-by-side"]
    np.testing.assert_array_equal(both.data, np.concatenate([before, after], axis=-1))
    assert both.data_to_world((0, 0, 48)) == layers["corrected"].data_to_world((0, 0, 0))
    done.see(images="wipe", wipe=0.25)
    wiped = np.asarray(layers["wipe"].data)
    assert (wiped[..., :12] == before[..., :12]).all() and (
        wiped[..., 13:] == after[..., 13:]
    ).all()
    done.see(images="difference", arrows=False)
    np.testing.assert_array_equal(layers["difference"].data, after - before)
    assert done.in_view == ["difference"]
    assert done.session.legends.colors.text.startswith("after minus before (gray value)")
    done.see(images="corrected", overlay="confidence")
    done.see(overlay=None)
    assert done.names[1:] == ["frames", "corrected", "flow"]
    layers["corrected"].visible, layers["frames"].visible = False, True
    done.wait()
    assert done.panel.views.images.value == "frames" and "before correction" in done.caption


def test_arrows_and_comparisons_are_built_again_only_when_they_change(done, monkeypatch):
    arrows, compared = Mock(wraps=builders.arrow_layer), Mock(wraps=views.compared)
    monkeypatch.setattr(builders, "arrow_layer", arrows)
    monkeypatch.setattr(views, "compared", compared)
    done.session.restyle_arrows(length=2.0)
    done.see(images="difference")
    done.see(arrows=False)
    done.see(arrows=True)
    assert (arrows.call_count, compared.call_count) == (1, 1)

    done.session.restyle_arrows(length=3.0)
    assert (arrows.call_count, compared.call_count) == (2, 1)
    done.press("Correct", conserve="mass")
    done.see(images="difference")
    layers = done.viewer.layers
    expected = layers["corrected"].data - layers["frames"].data
    np.testing.assert_array_equal(layers["difference"].data, expected)


def test_a_map_leaves_air_clear_takes_its_colors_from_matter_and_names_them(done, simulation):
    stretch = np.zeros((2, 48, 48))
    stretch[1] = 0.02 * (np.arange(48) - 23.5)
    stretch[:, :5, :5] = 3  # as a corner's artifacts would
    done.session.console.link.show(fct.Flow.steady(stretch))
    done.wait()
    assert "strain-zz" not in done.section("Measure").form.fields["quantity"].choices
    done.press("Measure", quantity="strain-xx")
    layer, true = done.viewer.layers["strain-xx"], simulation.images()[-1]
    is_drawn = np.isfinite(layer.data[-1])
    assert is_drawn[true > 0.5 * true.max()].mean() > 0.98 and not is_drawn[:5, :5].any()
    assert is_drawn[true < 0.01 * true.max()].mean() < 0.2
    assert layer.contrast_limits == pytest.approx([-0.0416, 0.0416], rel=0.1)  # (e^0.08 - 1) / 2
    low, high = layer.colormap.map([0, 1])
    assert low[2] > low[0] and high[0] > high[2]
    assert layer.colorbar.visible
    assert done.session.legends.colors.text.startswith("strain-xx (no unit)")


def test_a_regions_plot_follows_the_mouse_and_is_saved_as_a_table(done, simulation, tmp_path):
    done.enter("Plot", quantity="displacement-x")
    done.press("Plot", "Draw region")
    done.drag((4, 4), (7, 7))
    assert done.section("Plot").plot.visible and done.statuses["Plot"] == "done"
    done.press("Save", what="plot table")
    table = np.genfromtxt(tmp_path / "scan-plot-displacement-x.csv", delimiter=",", names=True)
    true = [0.25 * simulation.flow.displacement(0.5, t)[1, 22, 22] for t in table["time_scan"]]
    np.testing.assert_allclose(table["displacement_x_mm"], true, atol=0.02)
    assert table["error_mm"][0] < 1e-9 < table["error_mm"][1] < table["error_mm"][2] < 0.05

    done.enter("Plot", quantity="gray value", stays="in place")
    done.viewer.layers["region"].add([[[1.5, 1.5], [1.2, 1.2]]], shape_type="ellipse")
    done.wait()
    matter, air = done.session.state.value("plot").curves.regions.values()
    assert (matter.mean > 10 * abs(air.mean)).all()
    done.enter("Acquisition", center=22)
    assert done.statuses["Plot"] == "out of date" and not done.session.busy
    done.run_all()
    done.wait()
    assert done.statuses["Plot"] == "done"


def test_a_plot_that_redraws_by_itself_clears_no_error_but_its_own(done, monkeypatch):
    def add_region(corner):
        done.viewer.layers["region"].add([[[corner] * 2, [corner + 2] * 2]], shape_type="rectangle")
        done.wait()

    done.press("Plot", "Draw region")
    done.session.attempt(done.session.arrivals.join)
    add_region(3)
    assert done.statuses["Plot"] == "done" and "two or more scans" in done.error

    with monkeypatch.context() as patch:
        patch.setattr(measuring, "curves_of", Mock(side_effect=fct.InputError("No curves.")))
        add_region(5)
    assert done.error == "No curves."
    add_region(7)
    assert done.statuses["Plot"] == "done" and not done.error


def test_a_speed_of_zero_between_steps_is_explained(done):
    steady = fct.Flow.steady(np.ones((2, 48, 48)))
    bursts = steady.coefficients * np.reshape([0, 1, 0], (3, 1, 1, 1))
    done.session.console.link.show(replace(steady, coefficients=bursts, times=[0.9, 1, 1.1]))
    done.wait()
    done.press("Measure", quantity="speed")
    assert "moves only between scans" in done.messages
