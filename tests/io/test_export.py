from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import tifffile
from small_results import small_result

import napari_flowct as fct


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


@pytest.mark.parametrize(("shape", "axes"), [((6, 6), "TYX"), ((4, 6, 6), "TZYX"), ((3, 3), "TYX")])
def test_a_tiff_has_the_axes_and_scale_that_imagej_reads(tmp_path, shape, axes):
    result = small_result(shape)
    fct.save_tiff(tmp_path / "a.tif", da.from_array(result.frames), result)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        np.testing.assert_array_equal(tiff.asarray(), result.frames, strict=True)
        assert tiff.series[0].axes == axes
        assert tiff.pages[0].resolution == (4, 4)
        metadata = tiff.imagej_metadata
    assert (metadata["frames"], metadata["unit"], metadata["finterval"]) == (3, "mm", 30)
    assert metadata.get("spacing") == (0.25 if "Z" in axes else None)


def test_a_micro_sign_is_escaped_as_imagej_does(tmp_path):
    result = small_result(geometry=fct.ParallelBeam(unit="\N{MICRO SIGN}m"))
    fct.save_tiff(tmp_path / "a.tif", result.frames, result)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert tiff.imagej_metadata["unit"].lower() == r"\u00b5m"


def test_vectors_are_listed_in_pixels_and_in_physical_units(tmp_path):
    result = small_result((5, 6, 6))
    fct.save_vectors(tmp_path / "v.csv", result, step=2)
    rows = table(tmp_path / "v.csv")
    assert len(rows) == 3 * 27
    rows = rows[rows["time_scan"] == 1.5]
    where = tuple(rows[f"{axis}_px"].astype(int) for axis in "zyx")
    for axis, component in zip("zyx", result.flow.velocity(1.5), strict=True):
        np.testing.assert_allclose(rows[f"v{axis}_px_per_scan"], component[where], 1e-5)
        np.testing.assert_allclose(rows[f"v{axis}_mm_per_s"], component[where] * 0.25 / 30, 1e-5)
        np.testing.assert_allclose(rows[f"{axis}_mm"], rows[f"{axis}_px"] * 0.25)
    assert set(rows["time_s"]) == {45}
    assert set(rows["confidence"]) == {0.5}


def test_tracks_without_known_units_are_in_pixels_and_scans_alone(tmp_path):
    flow = fct.Flow.steady(np.ones((2, 9, 9)) * [[[1]], [[-2]]])
    result = small_result(flow=flow, geometry=fct.ParallelBeam(), seconds_per_scan=None)
    fct.save_tracks(tmp_path / "t.csv", fct.track(flow, [[1, 8], [2, 6]], result), result)
    rows = table(tmp_path / "t.csv")
    assert rows.dtype.names == ("track", "time_scan", "y_px", "x_px")
    np.testing.assert_allclose(
        rows[3:].tolist(), [(1, 0.5 + k, 2 + k, 6 - 2 * k) for k in range(3)], 1e-4
    )


def test_vectors_need_a_flow(tmp_path):
    with pytest.raises(fct.InputError, match="no flow"):
        fct.save_vectors(tmp_path / "v.csv", small_result(flow=None))


def test_vectors_carry_their_errors_and_their_body(tmp_path):
    simulation = fct.simulate(
        motion="slip", size=32, scans=2, views=2, geometry=fct.ParallelBeam(pixel_size=2, unit="mm")
    )
    flow = replace(simulation.flow, errors=np.full_like(simulation.flow.coefficients, 0.25))
    fct.save_vectors(tmp_path / "v.csv", fct.Result.of(simulation.acquisition, flow=flow))
    table = np.genfromtxt(tmp_path / "v.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["error_vx_mm_per_scan"], 0.5, rtol=1e-5)
    np.testing.assert_array_equal(table["body"], 1 + (table["vx_px_per_scan"] < 0))
