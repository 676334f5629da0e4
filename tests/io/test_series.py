"""Several files, one after the other, as one series."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile
from discs import projections

import napari_flowct as fct
from napari_flowct import InputError, Notice, read

HALF = np.arange(30) * np.pi / 30
VIEWS = projections(HALF)


def exchange(path, views=VIEWS, angles=HALF, beam=8000.0, flat=True):
    with h5py.File(path, "w") as file:
        file["exchange/data"] = 100 + beam * np.exp(-views)
        file["exchange/theta"] = np.rad2deg(angles)
        file["exchange/data_dark"] = np.full((2, *views.shape[1:]), 100.0)
        if flat:
            file["exchange/data_white"] = np.full((2, *views.shape[1:]), 100 + beam)
    return path


def saved(path, **changes):
    scan = fct.Acquisition(VIEWS, HALF, geometry=fct.ParallelBeam(31.5))
    fct.save_acquisition(path, replace(scan, **changes))
    return path


def assert_scans(acquisition, *scans):
    assert acquisition.n_scans == len(scans)
    np.testing.assert_allclose(np.asarray(acquisition.data), np.concatenate(scans), atol=1e-3)


def test_each_scan_keeps_its_own_flats(tmp_path):
    paths = [
        exchange(tmp_path / f"s{k}.h5", beam=b) for k, b in enumerate((8000.0, 5000.0, 9000.0))
    ]
    series = read(paths)
    assert_scans(series, VIEWS, VIEWS, VIEWS)
    np.testing.assert_allclose(series.angles, np.tile(HALF, 3), atol=1e-6)
    assert_scans(read(tmp_path), VIEWS, VIEWS, VIEWS)


def test_a_scan_without_flats_uses_those_of_its_neighbors(tmp_path):
    paths = [exchange(tmp_path / "a.h5"), exchange(tmp_path / "b.h5", flat=False)]
    with pytest.warns(Notice, match="have no flat"):
        assert_scans(read(paths), VIEWS, VIEWS)


def test_scans_may_differ_in_their_angles_and_their_format(tmp_path):
    other = np.pi + np.arange(24) * np.pi / 24
    behind = projections(other)
    first = saved(tmp_path / "a.h5")
    fct.save_acquisition(tmp_path / "b.h5", fct.Acquisition(behind, other))
    series = read([first, tmp_path / "b.h5"])
    assert_scans(series, VIEWS, behind)
    np.testing.assert_allclose(series.angles, np.r_[HALF, other])


def test_counts_and_line_integrals_are_not_mixed(tmp_path):
    paths = [saved(tmp_path / "a.h5"), exchange(tmp_path / "b.h5")]
    for order in paths, paths[::-1]:
        with pytest.raises(InputError, match="not one series"):
            read(order)


@pytest.mark.parametrize("turns_on", [False, True])
@pytest.mark.parametrize("write", [np.save, tifffile.imwrite], ids=["npy", "tif"])
def test_bare_stacks_get_the_angles_that_their_views_show(tmp_path, write, turns_on):
    scans = [projections(HALF + k * np.pi * turns_on) for k in range(3)]
    paths = [tmp_path / f"s{k}.{'npy' if write is np.save else 'tif'}" for k in range(3)]
    for path, scan in zip(paths, scans, strict=True):
        write(path, scan)
    for options in {"angles": HALF}, {"step_degrees": 6}:
        series = read(paths, **options)
        assert_scans(series, *scans)
        assert np.cos(series.angles[30]) == pytest.approx(-1 if turns_on else 1)


def test_a_scan_that_was_cut_into_files_is_one_scan(tmp_path):
    paths = [
        exchange(tmp_path / f"p{k}.h5", VIEWS[k : k + 10], HALF[k : k + 10]) for k in (0, 10, 20)
    ]
    assert_scans(read(paths), VIEWS)


def test_the_order_is_that_given_and_a_shells_order_is_a_notice(tmp_path):
    paths = {k: saved(tmp_path / f"s{k}.h5", data=VIEWS * k) for k in (1, 2, 10)}
    assert_scans(read([paths[10], paths[2], paths[1]]), 10 * VIEWS, 2 * VIEWS, VIEWS)
    with pytest.warns(Notice, match="10 before 2"):
        assert_scans(read(sorted(paths.values())), VIEWS, 10 * VIEWS, 2 * VIEWS)
    assert_scans(read(tmp_path), VIEWS, 2 * VIEWS, 10 * VIEWS)


def test_times_are_kept_and_give_away_a_wrong_order(tmp_path):
    paths = [saved(tmp_path / f"{n}.h5", timestamps=100 * k + HALF) for k, n in enumerate("ab")]
    assert read(paths).timestamps[30] == pytest.approx(100)
    with pytest.warns(Notice, match="a.h5 was taken before"):
        read(paths[::-1])


def test_an_axis_that_moves_between_scans_becomes_shifts(tmp_path):
    moved = projections(HALF, center=33.5)
    other = saved(tmp_path / "b.h5", data=moved, geometry=fct.ParallelBeam(33.5))
    frames = fct.reconstruct(read([saved(tmp_path / "a.h5"), other]))
    assert np.abs(frames[1] - frames[0])[:, 8:-8, 8:-8].max() < 0.02 * frames.max()


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"data": VIEWS[:, :4]}, "shape"),
        ({"geometry": fct.ParallelBeam(31.5, pixel_size=2)}, "pixel_size"),
        ({"geometry": fct.ConeBeam(300, 100)}, "beam"),
    ],
)
def test_scans_of_another_setup_are_refused_by_name(tmp_path, changes, named):
    with pytest.raises(InputError, match=rf"a\.h5 has .*{named}.* b\.h5"):
        read([saved(tmp_path / "a.h5"), saved(tmp_path / "b.h5", **changes)])


def test_a_list_that_is_empty_or_repeats_a_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="empty"):
        read([])
    with pytest.raises(InputError, match="twice"):
        read([saved(tmp_path / "a.h5")] * 2)


def test_many_single_images_are_the_views_of_one_scan(tmp_path):
    paths = [tmp_path / f"v{k}.tif" for k in range(30)]
    for path, view in zip(paths, VIEWS, strict=True):
        tifffile.imwrite(path, view)
    assert_scans(read(paths, angles=HALF), VIEWS)


def test_flats_from_another_scans_file_are_its_flats(tmp_path):
    other = exchange(tmp_path / "other.h5", 2 * VIEWS)
    assert_scans(read(exchange(tmp_path / "a.h5", flat=False), flat=other, dark=other), VIEWS)


def test_a_series_is_run_like_one_file(tmp_path):
    paths = [saved(tmp_path / f"{name}.h5") for name in "ab"]
    assert fct.run(paths, settings=fct.Settings(until="reconstruct")).frames.shape == (2, 6, 64, 64)
