import pickle
import sys
import zlib

import numpy as np
import pytest
from damage import corruptions, count_refusals, cuts
from fabio.edfimage import EdfImage

import napari_flowct as fct
from napari_flowct.io.formats.edf import arrays
from napari_flowct.io.opening import is_scan, open_scan

INFO = """Energy=                 19
Distance=               50
Prefix=                 rock1
Directory=              /data/visitor/rock1
ScanRange=              360
TOMO_N=                 40
REF_ON=                 20
REF_N=                  2
DARK_N=                 10
Y_STEP=                 -3
PixelSize=              0.65
Date=                   Mon Jun 13 10:00:00 2016
"""


def write(path, images, headers=()):
    images = np.reshape(images, (-1, *np.shape(images)[-2:]))
    headers = list(headers) or [{}] * len(images)
    file = EdfImage(data=images[0], header=headers[0])
    for image, header in zip(images[1:], headers[1:], strict=True):
        file.append_frame(data=image, header=header)
    file.write(str(path))
    return path


def by_hand(path, content, **more):
    keys = {"ByteOrder": "HighByteFirst", "DataType": "UnsignedShort", "Dim_1": 8, "Dim_2": 4}
    lines = "".join(f"{k} = {v} ;\n" for k, v in (keys | {"Size": len(content)} | more).items())
    path.write_bytes(f"{{\n{lines}".ljust(510).encode() + b"}\n" + content)
    return path


def header(current=200, **motors):
    motors = {"srot": 0, "sz": 1} | motors
    return {
        "motor_mne": " ".join(motors),
        "motor_pos": " ".join(map(str, motors.values())),
        "counter_mne": "sec srcur",
        "counter_pos": f"1 {current}",
    }


@pytest.fixture
def folder(tmp_path, scan):
    """As a beamline leaves it: a refill after view 12, stale angles, and views for alignment."""
    (tmp_path / "rock1.info").write_text(INFO)
    for k, view in enumerate([*scan.counts, *scan.counts[[0, 30, 20]]]):
        current = 150 if k < 12 else 200
        more = {"time_of_day": str(1.4e9 + k / 2), "time_of_frame": str(k % 20)}
        view = scan.dark + (view - scan.dark) * np.float32(current / 200)
        write(tmp_path / f"rock1{k:04}.edf", view, [header(current) | more])
    for view, current in (0, 150), (20, 200), (40, 200):
        flat = scan.dark + (scan.flat - scan.dark) * np.float32(current / 200)
        for k in range(2):
            write(tmp_path / f"ref{k:04}_{view:04}.edf", flat, [header(current)])
    write(tmp_path / "darkend0000.edf", 10 * scan.dark)
    write(tmp_path / "rock1_slice_0003.edf", np.ones((64, 64), "f4"))
    (tmp_path / "rock1.vol.info").write_text("! PyHST_SLAVE VOLUME INFO FILE\nNUM_X = 9\nNUM_Z = 9")
    return tmp_path


@pytest.mark.parametrize("name", ["", "rock1.info"])
def test_a_scan_is_read_with_nothing_to_type(folder, same, name):
    acquisition = fct.read(folder / name)
    same(acquisition)
    assert is_scan(folder)
    assert (acquisition.geometry.pixel_size, acquisition.geometry.unit) == (0.00065, "mm")
    np.testing.assert_allclose(acquisition.timestamps, np.arange(40) / 2)
    assert open_scan(folder).flat_positions.tolist() == [0, 0, 20, 20, 40, 40]


def test_the_beamlines_median_flats_and_mean_dark_come_first(folder, scan):
    write(folder / "refHST0020.edf", scan.flat + 1)
    write(folder / "dark.edf", scan.dark + 1)
    raw = open_scan(folder)
    assert raw.flat_positions.tolist() == [0, 0, 20, 40, 40]
    np.testing.assert_array_equal(raw.flats[2], scan.flat + 1)
    np.testing.assert_array_equal(raw.darks[0], scan.dark + 1)
    assert raw.doses is None  # one flat has no current to compare with


def test_lost_views_leave_the_others_their_angles(folder, scan):
    for k in 7, 8, 39:
        (folder / f"rock1{k:04}.edf").unlink()
    with pytest.warns(fct.Notice, match="3 of the 40 views.*number 7"):
        raw = open_scan(folder)
    np.testing.assert_allclose(raw.angles, np.delete(scan.angles, [7, 8, 39]))
    assert raw.flat_positions.tolist() == [0, 0, 18, 18, 37, 37]


@pytest.mark.parametrize("numbers", [(0, 1, 2), (0, 15, 30)])
def test_files_of_several_views_are_joined(tmp_path, scan, same, numbers):
    (tmp_path / "a_.INFO").write_text("tomo_n = 40\nscanrange = 360", "utf-16")
    views = np.concatenate([scan.integrals, scan.integrals[:3]])
    for k, number in enumerate(numbers):
        write(tmp_path / f"a_{number:04}.edf", views[15 * k : 15 * k + 15])
    same(fct.read(tmp_path))


def test_a_renamed_info_file_finds_its_views_by_prefix(folder, scan):
    (folder / "rock1.info").unlink()
    (folder / "copy.info").write_text(INFO.replace("360", "-360").replace("0.65", "0,65"))
    raw = open_scan(folder)
    np.testing.assert_allclose(raw.angles, -scan.angles)
    assert raw.geometry.pixel_size == 0.00065


def test_without_a_range_the_angles_are_the_motors_and_a_helix_is_noticed(tmp_path, scan):
    (tmp_path / "a.info").write_text("TOMO_N=40\nPixelSize=1")
    for k, view in enumerate(scan.integrals):
        write(tmp_path / f"a{k + 1:04}.edf", view, [header(srot=9 * k, sz=k / 100)])
    with pytest.warns(fct.Notice, match="helical"):
        np.testing.assert_allclose(open_scan(tmp_path).angles, scan.angles)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [("DARK_N", "DARKS", "darkend0000.edf is a sum"), ("Y_STEP", "CTAngle", "laminography")],
)
def test_doubtful_settings_are_a_notice(folder, old, new, words):
    (folder / "rock1.info").write_text(INFO.replace(old, new))
    with pytest.warns(fct.Notice, match=words):
        open_scan(folder)


def test_a_volume_a_second_scan_and_a_short_view_are_refused(folder):
    with pytest.raises(fct.InputError, match="reconstructed volume"):
        open_scan(folder / "rock1.vol.info")
    view = folder / "rock10017.edf"
    view.write_bytes(view.read_bytes()[:-1])
    with pytest.raises(fct.InputError, match=r"rock10017\.edf.*ends before"):
        open_scan(folder)
    (folder / "rock2.info").write_text(INFO)
    with pytest.raises(fct.InputError, match=r"several scans: rock1\.info, rock2\.info"):
        open_scan(folder)


def test_one_file_of_views_has_the_angles_of_its_headers(tmp_path, scan, same):
    path = write(tmp_path / "a.edf", scan.integrals, [header(srot=a) for a in scan.degrees])
    same(fct.read(path))


def test_a_view_tells_its_angle_and_exposure(tmp_path, scan):
    path = write(tmp_path / "a.edf", scan.flat, [header(srot=12.5) | {"count_time": "0.2"}])
    attrs = arrays(path)[""].attrs
    assert (attrs["angle_degrees"], attrs["exposure"]) == (12.5, 0.2)


def test_big_endian_and_compressed_images_have_their_values(tmp_path):
    image = (2000 * np.arange(32)).astype(">u2").reshape(4, 8)
    plain = by_hand(tmp_path / "a.edf", image.tobytes())
    packed = by_hand(tmp_path / "b.edf", zlib.compress(image.tobytes()), Compression="Z")
    for path in plain, packed:
        data = pickle.loads(pickle.dumps(arrays(path)[""].data))
        np.testing.assert_array_equal(data[1:3, 2:], image[1:3, 2:])


@pytest.mark.parametrize("compression", ["None", "Z"])
def test_an_image_smaller_than_its_header_says_is_not_filled_up(tmp_path, compression):
    path = by_hand(tmp_path / "a.edf", zlib.compress(bytes(40)), Compression=compression)
    with pytest.raises(fct.InputError, match=r"a\.edf.*smaller"):
        open_scan(path)


def test_without_fabio_the_error_names_the_command(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "fabio.edfimage", None)
    with pytest.raises(fct.InputError, match="pip install fabio"):
        fct.read(folder)


def test_damage_gives_a_scan_or_a_quick_error(tmp_path, scan):
    path = write(tmp_path / "a.edf", scan.counts[:3], [header(srot=a) for a in range(3)])
    content = path.read_bytes()
    short = cuts(content)
    assert count_refusals(path, short) == len(short)
    places = [k * len(content) // 3 + at for k in (0, 1) for at in range(330)]
    assert count_refusals(path, corruptions(content, places, is_text=True)) > 5


def test_damage_to_the_info_file_gives_a_scan_or_a_quick_error(tmp_path, scan):
    for name in "rock10000", "rock10001", "rock10002", "refHST0000", "darkend0000":
        write(tmp_path / f"{name}.edf", scan.flat)
    content = INFO.encode()
    changed = [*cuts(content), *corruptions(content, len(content), is_text=True)]
    assert 0 < count_refusals(tmp_path / "rock1.info", changed) < len(changed)
