"""NeXus files of CIL."""

import numpy as np
import pytest
from discs import DISCS
from ellipses import rms
from hdf5_files import write
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

from napari_flowct import ConeBeam, InputError, Notice, read, reconstruct
from napari_flowct.io.reading import open_scan


def test_a_cil_cone_places_the_axis_and_the_source_on_the_panel(tmp_path, scan):
    attrs = {"data_type": "AcquisitionData", "dim0": "vertical", "dim1": "angle"}
    attrs |= {"dim2": "horizontal", "pixel_size_h": 0.5, "panel_origin": "top-left"}
    content = {
        "data/data": (scan.integrals.swapaxes(0, 1), attrs),
        "config/angles": scan.degrees,
        "config/source/position": [0, -100, 0],
        "config/detector/position": [1, 50, 0.5],
        "config/rotation_axis/direction": [0, 0, 1],
    }
    content = {f"entry1/tomo_entry/{name}": value for name, value in content.items()}
    acquisition = read(write(tmp_path / "a.nxs", content))
    np.testing.assert_array_equal(acquisition.data, scan.integrals)
    assert acquisition.geometry == ConeBeam(100, 50, 29.5, pixel_size=0.5, center_row=3.5)
    tilted = content | {"entry1/tomo_entry/config/rotation_axis/direction": [0, 1, 1]}
    with pytest.raises(InputError, match="tilted by 45 degrees"):
        read(write(tmp_path / "b.nxs", tilted))


def cil_fan(path, source, across, shift, origin, compressed):
    """Trace rays as CIL defines them: the object turns counterclockwise in a fixed beam."""
    source, across = np.array(source, float), np.array(across, float)
    detector = -source / 2 + shift * across
    pixels = detector + 1.5 * (np.arange(96) - 47.5)[:, None] * across * (
        -1 if "right" in origin else 1
    )
    rays = (pixels - source) / np.linalg.norm(pixels - source, axis=1, keepdims=True)
    degrees = 3.0 * np.arange(120)
    data = np.zeros((120, 96))
    for x, y, radius, value in DISCS:
        disc = 96 * (x + 1j * y) * np.exp(1j * np.deg2rad(degrees + 20))[:, None]
        miss = (disc.real - source[0]) * rays[:, 1] - (disc.imag - source[1]) * rays[:, 0]
        data += 2 * value * np.sqrt(np.maximum((96 * radius) ** 2 - miss**2, 0))
    attrs = {"data_type": "AcquisitionData", "dim0": "angle", "dim1": "horizontal"}
    attrs |= {"pixel_size_h": 1.5, "panel_origin": origin}
    if compressed:
        data, attrs = (1e4 * data + 70).round().astype("u2"), attrs | {"scale": 1e4, "offset": 70}
    content = {
        "data/data": (data, attrs),
        "config/angles": (degrees, {"angle_unit": "degree", "initial_angle": 20.0}),
        "config/source/position": source,
        "config/detector/position": detector,
        "config/detector/direction_x": across,
        "config/rotation_axis/position": [0.0, 0.0],
    }
    return write(path, {f"entry1/tomo_entry/{name}": value for name, value in content.items()})


@pytest.mark.parametrize(
    ("source", "across", "shift", "origin", "compressed", "y_is_up"),
    [
        ((0, 200), (1, 0), 0, "bottom-left", False, False),
        ((0, -200), (1, 0), 6, "bottom-left", True, True),
        ((0, -200), (1, 0), -4, "top-right", False, False),
        ((200, 0), (0, 1), 3, "bottom-left", False, True),
    ],
)
def test_cil_fans_reconstruct_sharply_whichever_way_they_face(
    tmp_path, source, across, shift, origin, compressed, y_is_up
):
    path = cil_fan(tmp_path / "a.nxs", source, across, shift, origin, compressed)
    image = reconstruct(read(path))[0]
    y, x = (np.mgrid[:384, :384] - 191.5) / 4
    y = -y if y_is_up else y
    truth = sum(v * (np.hypot(x - 96 * a, y - 96 * b) < 96 * r) for a, b, r, v in DISCS)
    error = gaussian_filter(image - truth.reshape(96, 4, 96, 4).mean(axis=(1, 3)), 1.5)
    assert np.abs(error[20:-20, 20:-20]).max() < 0.003


# Middle and radius, in pixels at the axis.
BALLS = [((0, 0, 0), 9), ((6, 3, 5), 3), ((-4, -6, -5), 3)]


def turn(axis, degrees):
    return Rotation.from_euler(axis, degrees, degrees=True)


def cil_volume(path, is_cone, *, whole=None, panel=None, pole=(0, 0, 1), ray=(0, 1, 0), aside=0):
    """Balls on a square panel, which is shifted. `whole` turns everything, `panel` only that."""
    whole, panel, pixel = whole or turn("z", 0), panel or turn("z", 0), 1.5 if is_cone else 1.0
    across, up = panel.apply([(1, 0, 0), (0, 0, 1)])
    source, detector, axis = np.array([(0, -100, 0), (2, 50, 3), (aside, 0, 0)], float)
    detector[0] *= not aside
    rows, columns = pixel * (np.mgrid[:32, :32, :1][:2] - 15.5)
    pixels = detector + columns * across + rows * up
    rays = pixels - source if is_cone else np.array(ray, float)
    rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
    degrees, data = 6.0 * np.arange(60), np.zeros((60, 32, 32))
    for middle, radius in BALLS:
        middles = axis + Rotation.from_rotvec(np.outer(degrees, (0, 0, 1)), True).apply(middle)
        miss = np.linalg.norm(np.cross(middles[:, None, None] - pixels, rays), axis=-1)
        data += 0.04 * np.sqrt(np.maximum(radius**2 - miss**2, 0))
    vectors = {
        "detector/position": detector,
        "detector/direction_x": across,
        "detector/direction_y": up,
        "rotation_axis/position": axis,
        "rotation_axis/direction": pole,
    } | ({"source/position": source} if is_cone else {"ray/direction": ray})
    attrs = {"data_type": "AcquisitionData", "dim0": "angle", "dim1": "vertical"}
    attrs |= {"dim2": "horizontal", "pixel_size_h": pixel, "pixel_size_v": pixel}
    content = {f"config/{name}": whole.apply(vector) for name, vector in vectors.items()}
    content |= {"data/data": (data, attrs), "config/angles": degrees}
    return write(path, {f"entry1/tomo_entry/{name}": value for name, value in content.items()})


def volume(path):
    return gaussian_filter(np.asarray(reconstruct(read(path)))[0], 1)


@pytest.mark.parametrize("is_cone", [False, True])
@pytest.mark.parametrize("whole", [turn("x", -90), turn("y", 90), turn("x", 30)])
def test_the_axis_may_point_anywhere_if_all_else_follows(tmp_path, is_cone, whole):
    upright = open_scan(cil_volume(tmp_path / "a.nxs", is_cone))
    lying = open_scan(cil_volume(tmp_path / "b.nxs", is_cone, whole=whole))
    assert vars(lying.geometry) == pytest.approx(vars(upright.geometry))
    np.testing.assert_allclose(lying.angles, upright.angles, atol=1e-6)
    assert lying.geometry.center == pytest.approx(15.5 - (2 / 1.5 if is_cone else 2))


@pytest.mark.parametrize("is_cone", [False, True])
@pytest.mark.parametrize(("roll", "tilt"), [(8, -8), (-90, 0), (-97, -7)])
def test_a_panel_turned_in_its_plane_gives_the_same_volume(tmp_path, is_cone, roll, tilt):
    path = cil_volume(tmp_path / "b.nxs", is_cone, panel=turn("y", roll))
    assert np.rad2deg(open_scan(path).geometry.tilt) == pytest.approx(tilt, abs=1e-6)
    found, wanted = volume(path), volume(cil_volume(tmp_path / "a.nxs", is_cone))
    # A slice is a row, so the balls may lie higher or lower, or upside down.
    found, wanted = found.sum(axis=0), wanted.sum(axis=0)
    assert min(rms(found[::k] - wanted) for k in (1, -1)) < 0.03 * rms(wanted)


@pytest.mark.parametrize("is_cone", [False, True])
@pytest.mark.parametrize(
    ("change", "word"),
    [
        (lambda a: {"pole": turn("x", a).apply((0, 0, 1))}, "laminography"),
        (lambda a: {"panel": turn("z", a)}, "yawed"),
        (lambda a: {"panel": turn("x", a)}, "pitched|laminography"),
    ],
)
def test_what_is_no_circular_orbit_is_named(tmp_path, is_cone, change, word):
    with pytest.warns(Notice, match=word):
        open_scan(cil_volume(tmp_path / "a.nxs", is_cone, **change(3)))
    with pytest.raises(InputError, match=word):
        open_scan(cil_volume(tmp_path / "a.nxs", is_cone, **change(30)))


def test_tilted_rays_are_laminography(tmp_path):
    with pytest.raises(InputError, match=r"27 degrees.*laminography"):
        open_scan(cil_volume(tmp_path / "a.nxs", False, ray=(0, 2, 1)))


def test_an_axis_beside_the_beam_is_a_center_and_a_notice_if_far(tmp_path):
    near = open_scan(cil_volume(tmp_path / "a.nxs", True, aside=2))
    assert near.geometry.center == pytest.approx(17.5)
    assert not any("yawed" in note for note in near.notes)
    with pytest.warns(Notice, match="yawed"):
        open_scan(cil_volume(tmp_path / "a.nxs", True, aside=14))
