import numpy as np
import pytest
import tifffile

import napari_flowct as fct
from napari_flowct.cli import main


@pytest.fixture
def finished(user, scan_file):
    """A user who has run all stages and tracked a point."""
    user.open(scan_file)
    user.press("Measure", "Place points")
    user.viewer.layers["track points"].add([0, 20, 22])
    user.fill(user.section("Correct").form, method="fbp")
    user.run_all()
    user.viewer.layers.remove("track points")
    return user


def test_a_saved_result_reopens_as_the_same_layers(finished, tmp_path):
    layers, path = finished.viewer.layers, tmp_path / "result.ome.zarr"
    layers.save(path, plugin="napari-flowct")
    with pytest.raises(OSError, match="exists"):
        layers.save(path, plugin="napari-flowct")
    saved = {layer.name: layer for layer in layers[1:]}
    layers.clear()
    finished.open(path)
    assert finished.names == list(saved)
    for layer in layers:
        np.testing.assert_array_equal(layer.data, saved[layer.name].data)
        np.testing.assert_array_equal(layer.scale, saved[layer.name].scale)
        assert (layer.units, layer.visible) == (saved[layer.name].units, saved[layer.name].visible)
    assert finished.panel.results.plot.visible

    finished.press("Measure", quantity="vorticity")
    script = finished.run_copied_script()
    np.testing.assert_array_equal(script["vorticity"], layers["vorticity (1/scan)"].data)
    finished.press("Correct")
    assert "holds no views" in finished.messages

    finished.open(path)
    shown = [layer.name for layer in layers if layer.visible]
    assert shown == ["corrected", "flow", "tracks"]
    assert "corrected (result.ome.zarr)" in finished.names
    assert len(finished.panel.chooser.scan.choices) == 2


def test_the_writers_save_what_the_save_stage_saves(finished, simulation, tmp_path):
    kinds = {
        "corrected": ("corrected", ".tif"),
        "measure": ("equivalent-strain", ".tif"),
        "vectors": ("flow", ".csv"),
        "tracks": ("tracks", ".csv"),
        "acquisition": ("scan.h5", ".h5"),
    }
    layers = finished.viewer.layers
    for what, (name, ending) in kinds.items():
        finished.press("Save", what=what, path=tmp_path / what)
        clicked, written = tmp_path / f"{what}{ending}", tmp_path / f"written-{what}{ending}"
        assert layers[name].save(written, plugin="napari-flowct")
        assert clicked.read_bytes() == written.read_bytes()
    with tifffile.TiffFile(tmp_path / "corrected.tif") as file:
        np.testing.assert_array_equal(file.asarray(), layers["corrected"].data)
        assert file.imagej_metadata["unit"] == "mm"
    assert np.genfromtxt(tmp_path / "tracks.csv", delimiter=",", names=True)["x_px"][0] == 22
    np.testing.assert_array_equal(fct.read(clicked).data, simulation.acquisition.data)

    finished.press("Save", what="picture", path=tmp_path / "corrected.tif")
    assert (tmp_path / "corrected.png").exists()
    finished.press("Save")
    assert "exists" in finished.messages
    finished.press("Save", overwrite=True)
    assert finished.messages.startswith("Saved")


def test_an_ordinary_image_saves_as_it_does_without_the_plugin(user, tmp_path):
    layer = user.viewer.add_image(np.arange(12, dtype=np.uint8).reshape(3, 4))
    layer.save(tmp_path / "plain.tif", plugin="napari-flowct")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "plain.tif"), layer.data, strict=True)


def test_clicked_settings_give_the_same_images_on_the_command_line(user, scan_file, tmp_path):
    user.open(scan_file)
    user.press("Acquisition", "Apply", scans="0:2", binning=2)
    user.press("Estimate flow", "Paint mask")
    user.viewer.layers["static mask"].data[:3] = 1
    user.fill(user.section("Correct").form, method="fbp")
    user.fill(user.section("Save").form, what="settings", path=tmp_path / "setup")
    user.run_all()
    output = tmp_path / "batch.ome.zarr"
    assert not main(
        ["run", str(scan_file), "--settings", str(tmp_path / "setup.toml"), "-o", str(output)]
    )
    np.testing.assert_allclose(
        fct.load(output).corrected, user.viewer.layers["corrected"].data, atol=1e-4
    )


def test_a_run_too_large_for_memory_is_sent_to_disk(user, scan_file, tmp_path, monkeypatch):
    user.open(scan_file)
    monkeypatch.setattr("napari_flowct.plugin.work.correction_bytes", lambda _: 10**15)
    user.click(user.panel.run_all)
    assert "Run to disk" in user.messages
    user.press("Save", "Run to disk", path=tmp_path / "streamed", memory="2GB")
    shown = user.viewer.layers["corrected"].data
    assert not isinstance(shown, np.ndarray)
    np.testing.assert_array_equal(shown, fct.load(tmp_path / "streamed.ome.zarr").corrected)
    user.press("Measure")
    assert user.viewer.layers["equivalent-strain"].visible
