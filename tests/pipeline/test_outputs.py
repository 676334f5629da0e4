import numpy as np
import pytest
import tifffile
from matplotlib.figure import Figure
from matplotlib.image import imread
from small_results import small_result

import napari_flowct as fct
from napari_flowct.io.results import result as store
from napari_flowct.pipeline.exports.ledger import Ledger
from napari_flowct.pipeline.exports.outputs import Outputs
from napari_flowct.pipeline.exports.picture import plot_misfit, plot_speed, save_picture


def write(outputs, result, stem):
    return list(outputs.write(result, outputs.paths(stem), Ledger()))


def test_a_measure_written_slab_by_slab_has_no_seams(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_COPIED_PIXELS", 3 * 12 * 12)
    velocity = np.sin(np.indices((10, 12, 12)) / 3).cumsum(axis=0) / 5
    result = small_result((10, 12, 12), flow=fct.Flow.steady(velocity))
    (path,) = write(Outputs(picture=False, measures=["equivalent-strain"]), result, tmp_path / "a")
    whole = fct.measure(result.flow, "equivalent-strain", result)
    np.testing.assert_allclose(tifffile.imread(path), whole, atol=1e-5)


def test_files_whose_part_is_absent_are_left_out_with_a_notice(tmp_path, notices):
    result = small_result(flow=None, corrected=None)
    written = write(Outputs(tiff=True, vectors=True), result, tmp_path / "a.1")
    assert [path.name for path in written] == ["a.1.png", "a.1-frames.tif"]
    assert sum("is not written" in notice for notice in notices) == 2


def test_the_plots_show_the_misfit_and_the_speed_in_physical_units():
    left, right = Figure().subplots(1, 2)
    result = small_result(flow=fct.Flow.steady(np.ones((2, 6, 6)) * [[[3]], [[4]]]))
    plot_misfit(left, result)
    plot_speed(right, result)
    lines = {line.get_label(): list(line.get_ydata()) for line in left.lines}
    assert lines == {"without flow": [4, 5, 6], "with flow": [1, 2, 3], "noise": [0.5, 0.5]}
    np.testing.assert_allclose(right.lines[0].get_ydata(), [5 * 0.25 / 30] * 2, 1e-4)
    assert right.get_ylabel() == "mean speed (mm/s)"


@pytest.mark.parametrize(
    ("shape", "changes"),
    [
        ((9, 6, 6), {}),
        ((1, 6, 6), {"frames": None, "corrected": None, "assessment": None}),
        ((6, 6), {"flow": fct.Flow.steady(np.zeros((2, 6, 6)))}),
    ],
)
def test_a_picture_is_drawn_of_any_parts(tmp_path, shape, changes):
    save_picture(tmp_path / "a.png", small_result(shape, **changes))
    assert imread(tmp_path / "a.png").std() > 0.05
