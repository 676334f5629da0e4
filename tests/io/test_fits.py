import pickle
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from damage import corruptions, count_refusals, cuts

import napari_flowct as fct
from napari_flowct.io.formats.fits import arrays
from napari_flowct.io.opening import open_scan


def write(path, *units):
    fits.HDUList(list(units)).writeto(path, overwrite=True)
    return path


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "u4", "f4", "f8"])
def test_any_part_of_a_cube_has_its_values_and_type(tmp_path, dtype):
    top = np.iinfo(dtype).max if dtype[0] != "f" else 1
    cube = (top * np.random.default_rng(0).random((5, 7, 9))).astype(dtype)
    data = arrays(write(tmp_path / "a.fits", fits.PrimaryHDU(cube.copy())))[""].data
    data = pickle.loads(pickle.dumps(data))
    assert data.dtype == dtype
    for part in np.s_[:], np.s_[1:4, 2:5, 3:8], np.s_[4, 6], np.s_[:, 3, 2]:
        np.testing.assert_array_equal(data[part], cube[part])


def test_scaled_integers_become_their_values(tmp_path, scan, same):
    unit = fits.PrimaryHDU(scan.integrals.copy())
    unit.scale("int16", bscale=1e-4, bzero=1)
    same(fct.read(write(tmp_path / "a.FIT", unit), step_degrees=9))


def test_a_compressed_cube_after_an_empty_unit_is_read(tmp_path, scan):
    counts = scan.counts.astype("u2")
    path = write(tmp_path / "a.fits", fits.PrimaryHDU(), fits.CompImageHDU(counts.copy()))
    np.testing.assert_array_equal(open_scan(path).data[3:9, 2:4, 5:], counts[3:9, 2:4, 5:])


def test_flats_darks_and_a_table_of_angles_beside_the_views_are_used(tmp_path, scan, same):
    views = fits.PrimaryHDU(scan.counts)
    views.header.update(CDELT1=55, CUNIT1="um")
    table = fits.BinTableHDU.from_columns([fits.Column("THETA", "D", "rad", array=scan.angles)])
    flat, dark = fits.ImageHDU(scan.flat, name="FLAT"), fits.ImageHDU(scan.dark, name="DARK")
    acquisition = fct.read(write(tmp_path / "a.fits", views, table, flat, dark))
    same(acquisition)
    assert acquisition.geometry.pixel_size == pytest.approx(0.055)


def test_a_unit_for_each_view_gives_angles_and_times(tmp_path, scan, same):
    units = [fits.ImageHDU(view, name=f"FRAME{k}") for k, view in enumerate(scan.integrals)]
    for k, unit in enumerate(units):
        unit.header.update({"ANGLE": scan.degrees[k], "DATE-OBS": f"2020-01-01T10:{k:02}:00.5"})
    acquisition = fct.read(write(tmp_path / "a.fits", fits.PrimaryHDU(), *units))
    same(acquisition)
    np.testing.assert_allclose(acquisition.timestamps, 60 * np.arange(40))


def test_a_view_tells_its_angle_and_exposure_despite_a_bad_card(tmp_path):
    unit = fits.PrimaryHDU(np.ones((1, 4, 8), "u2"))
    unit.header.update(ROT_ANG=(np.pi / 4, "[rad]"), EXPOSURE=30, CDELT1=1234)
    path = write(tmp_path / "a.fits", unit)
    path.write_bytes(path.read_bytes().replace(b"1234", b"1,2x"))
    stored = arrays(path)[""]
    assert stored.data.shape == (4, 8)
    assert (stored.attrs["angle_degrees"], stored.attrs["exposure"]) == (pytest.approx(45), 30)


def test_without_astropy_the_error_names_the_command(tmp_path, monkeypatch):
    path = write(tmp_path / "a.fits", fits.PrimaryHDU(np.ones((4, 8))))
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    with pytest.raises(fct.InputError, match=r"a\.fits.*pip install astropy"):
        fct.read(path)


def test_the_extras_are_not_imported_until_needed():
    code = "import sys, napari_flowct.io.opening; print({'astropy', 'fabio'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_damage_gives_a_scan_or_a_quick_error(tmp_path):
    images = np.ones((4, 30, 48), "u2")
    units = [fits.PrimaryHDU(images[0]), *(fits.ImageHDU(image) for image in images[1:])]
    for k, unit in enumerate(units):
        unit.header.update(ANGLE=40 * k, EXPTIME=2)
    path = write(tmp_path / "a.fits", *units)
    content = path.read_bytes()
    short = cuts(content)
    assert count_refusals(path, short) == len(short)
    values = [5760 * k + 80 * card + at for k in (0, 2) for card in range(12) for at in (0, 20, 28)]
    assert count_refusals(path, corruptions(content, values, is_text=True)) > 5
