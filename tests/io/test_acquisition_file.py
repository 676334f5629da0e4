from pathlib import Path

import h5py
import numpy as np
import pytest

from napari_flowct import (
    Acquisition,
    Cancelled,
    ConeBeam,
    FanBeam,
    InputError,
    ParallelBeam,
    read,
    save_acquisition,
    watch,
)


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (0, {"geometry": ParallelBeam()}),
        (slice(1), {"geometry": FanBeam(300, 0, 30.25), "views_per_scan": [15, 17]}),
        (
            slice(None),
            {
                "geometry": ConeBeam(300, 20, pixel_size=0.1, unit="µm", center_row=-3.0),
                "timestamps": np.arange(40.0) ** 2,
                "notes": ("Wärmer than usual.",),
            },
        ),
    ],
)
def test_an_acquisition_reads_back_the_same(tmp_path, scan, rows, options):
    saved = Acquisition(scan.counts[:, rows], scan.angles, **options)
    save_acquisition(tmp_path / "a.h5", saved)
    again = read(tmp_path / "a.h5")
    for name in "data", "angles", "times", "timestamps":
        np.testing.assert_array_equal(getattr(again, name), getattr(saved, name), strict=True)
    assert (again.geometry, again.scans, again.notes) == (saved.geometry, saved.scans, saved.notes)


def test_an_earlier_file_survives_a_refusal_and_a_cancel(tmp_path, scan, same):
    path, other = tmp_path / "a.h5", Acquisition(scan.counts, scan.angles)
    save_acquisition(path, Acquisition(scan.integrals, scan.angles))

    def cancel(stage, fraction):
        if fraction == 1:
            raise Cancelled

    with pytest.raises(InputError, match="exists"):
        save_acquisition(path, other)
    with pytest.raises(Cancelled), watch(cancel):
        save_acquisition(path, other, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    same(read(path))
    save_acquisition(path, other, overwrite=True)
    same(read(path), scan.counts)


def test_a_newer_format_asks_for_an_upgrade(tmp_path, scan):
    save_acquisition(tmp_path / "a.h5", Acquisition(scan.integrals, scan.angles))
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file.attrs["version"] = 3
    with pytest.raises(InputError, match=r"version 3.*Upgrade"):
        read(tmp_path / "a.h5")


def test_a_file_of_format_1_opens_whole():
    old = read(Path(__file__).parents[1] / "formats" / "version-1.h5")
    np.testing.assert_array_equal(old.data, np.arange(96).reshape(8, 2, 6) / 8)
    np.testing.assert_allclose(old.angles, np.arange(8) % 4 * np.pi / 2)
    np.testing.assert_array_equal(old.timestamps, np.arange(8) * 2.5)
    assert old.geometry == ConeBeam(100, 50, 2.25, pixel_size=0.5, unit="mm", center_row=0.75)
    assert (old.n_scans, old.notes, old.weights) == (2, ("A note.",), None)


def test_a_file_of_format_2_opens_whole():
    old = read(Path(__file__).parents[1] / "formats" / "version-2.h5")
    np.testing.assert_array_equal(old.data, np.arange(96).reshape(8, 2, 6) / 8)
    np.testing.assert_array_equal(old.weights, np.arange(96).reshape(8, 2, 6) / 8 + 1)
    np.testing.assert_array_equal(old.shifts, np.arange(16).reshape(8, 2) / 32)
    np.testing.assert_array_equal(old.timestamps, np.arange(8) * 2.5)
    assert old.geometry == ConeBeam(
        100, 50, 2.25, pixel_size=0.5, unit="mm", center_row=0.75, tilt=0.125
    )
    assert (old.n_scans, old.image_width, old.notes) == (1, 8, ("A note.",))
