"""NXtomo, Data Exchange, CIL and plain HDF5."""

import h5py
import numpy as np
import pytest
from discs import DISCS
from scipy.ndimage import gaussian_filter

from napari_flowct import ConeBeam, InputError, Notice, ParallelBeam, read, reconstruct
from napari_flowct.io.reading import open_scan


def write(path, content, mode="w"):
    """A value may be a pair of data and attributes."""
    with h5py.File(path, mode) as file:
        for name, value in content.items():
            file[name], attrs = value if isinstance(value, tuple) else (value, {})
            if attrs:
                file[name].attrs.update(attrs)
    return path


def nxtomo(scan, entry="raw/entry0007", **more):
    """A dark, a flat, the views with an invalid frame, an alignment view, and a dimmer flat."""
    fading = np.interp(np.arange(40) + 0.5, [0, 40], [1, 0.8])[:, None, None]
    views = scan.dark + fading * (scan.counts - scan.dark)
    last_flat = scan.dark + 0.8 * (scan.flat - scan.dark)
    frames = [scan.dark, scan.flat, *views[:9], 0 * scan.dark, *views[9:], views[0], last_flat]
    keys = np.r_[2, 1, [0] * 9, 3, [0] * 31, 0, 1]
    degrees = np.r_[0, 0, scan.degrees[:9], 77, scan.degrees[9:], 0, 0]
    content = {
        "definition": np.array([b"NXtomo"]),
        "instrument/detector/data": np.stack(frames),
        "instrument/detector/image_key": keys,
        "instrument/detector/image_key_control": np.r_[keys[:-2], -1, 1],
        "instrument/detector/x_pixel_size": (6.5e-6, {"units": "m"}),
        "instrument/detector/time_stamp": (100.0 * np.arange(45), {"units": "ms"}),
        "sample/rotation_angle": (degrees, {"units": np.bytes_("degree")}),
    }
    return {f"{entry}/{name}": value for name, value in (content | more).items()}


def test_nxtomo_frames_are_sorted_by_their_keys(tmp_path, scan, same):
    acquisition = read(write(tmp_path / "scan.nx", nxtomo(scan)))
    same(acquisition)
    assert (acquisition.geometry.pixel_size, acquisition.geometry.unit) == (0.0065, "mm")
    assert acquisition.seconds_per_scan == pytest.approx(2.1)


def test_nxtomo_angles_follow_their_unit(tmp_path, scan, same):
    content = nxtomo(scan, "entry")
    degrees, _ = content["entry/sample/rotation_angle"]
    content["entry/sample/rotation_angle"] = (np.deg2rad(degrees), {"units": "rad"})
    same(read(write(tmp_path / "scan.nx", content)))


@pytest.mark.parametrize(("meters", "kind"), [(-0.01, ConeBeam), (-145, ParallelBeam)])
def test_a_near_nxtomo_source_makes_a_cone(tmp_path, scan, meters, kind):
    distances = {
        "instrument/source/distance": (meters, {"units": "m"}),
        "instrument/detector/distance": (20, {"units": "mm"}),
    }
    assert type(open_scan(write(tmp_path / "s.nx", nxtomo(scan, **distances))).geometry) is kind


def test_several_nxtomo_entries_ask_for_one(tmp_path, scan, same):
    path = write(tmp_path / "scan.nx", nxtomo(scan, "first") | nxtomo(scan, "second"))
    with pytest.raises(InputError, match=r"dataset.*first, second"):
        read(path)
    same(read(path, dataset="/second"))


def exchange(scan, **more):
    content = {
        "exchange/data": scan.counts,
        "exchange/data_white": np.stack([scan.flat - 5, scan.flat + 5]),
        "exchange/data_dark": scan.dark[None],
        "exchange/theta": scan.degrees,
    } | {name.replace("__", "/"): value for name, value in more.items()}
    return {name: value for name, value in content.items() if value is not None}


def test_data_exchange_is_read_in_sinogram_order_too(tmp_path, scan, same):
    same(read(write(tmp_path / "a.h5", exchange(scan))))
    turned = {
        name: (value.swapaxes(0, 1), {"axes": "y:theta:x"}) if value.ndim == 3 else value
        for name, value in exchange(scan).items()
    }
    same(read(write(tmp_path / "b.h5", turned)))


def test_data_exchange_without_theta_uses_the_rotation_then_half_a_turn(tmp_path, scan, same):
    path = write(tmp_path / "a.h5", exchange(scan, exchange__theta=None))
    with pytest.warns(Notice, match="0 to 180"):
        assert open_scan(path).angles[-1] == pytest.approx(np.pi)
    rotation = "process/acquisition/rotation/rotation"
    same(read(write(path, {f"{rotation}_start": [0.0], f"{rotation}_step": [9.0]}, "a")))


def test_flats_and_darks_of_zeros_are_placeholders(tmp_path, scan, same):
    zeros = np.zeros((1, 6, 64))
    content = exchange(
        scan, exchange__data=scan.integrals, exchange__data_white=zeros, exchange__data_dark=zeros
    )
    same(read(write(tmp_path / "a.h5", content)))


def test_flats_of_ones_do_not_make_line_integrals_counts(tmp_path, scan, same):
    content = exchange(
        scan, exchange__data=scan.integrals, exchange__data_white=np.ones((1, 6, 64))
    )
    same(read(write(tmp_path / "a.h5", content)))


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


def test_any_dataset_can_be_named_with_its_angles_and_flats(tmp_path, scan, same):
    content = {"a/b": scan.counts, "a/c": scan.flat, "d": scan.dark, "motor": scan.degrees}
    path = write(tmp_path / "plain.hdf5", content)
    with pytest.raises(InputError, match=r"dataset, from: a/b \(40, 6, 64\), a/c"):
        read(path)
    same(read(path, dataset="a/b", angles="/motor", flat="a/c", dark="d"))


def test_arrays_with_the_usual_names_need_no_options(tmp_path, scan, same):
    content = {"projections": scan.counts, "flats": scan.flat, "dark": scan.dark}
    same(read(write(tmp_path / "plain.h5", content | {"theta_rad": scan.angles})))


@pytest.mark.parametrize("link", ["external", "soft to external", "virtual"])
def test_linked_data_are_followed_and_a_moved_source_is_named(tmp_path, scan, same, link):
    source = write(tmp_path / "frames.h5", {"frames": scan.counts})
    path = write(tmp_path / "master.h5", exchange(scan, exchange__data=None))
    with h5py.File(path, "a") as file:
        if link == "virtual":
            layout = h5py.VirtualLayout(scan.counts.shape, "f4")
            layout[:] = h5py.VirtualSource("frames.h5", "frames", scan.counts.shape)
            file.create_virtual_dataset("exchange/data", layout)
        else:
            file["camera"] = h5py.ExternalLink("frames.h5", "frames")
            file["exchange/data"] = (
                file.get("camera", getlink=True) if link == "external" else h5py.SoftLink("/camera")
            )
    same(read(path))
    opened = open_scan(path)
    source.rename(tmp_path / "moved.h5")
    for attempt in lambda: read(path), lambda: np.asarray(opened.data):
        with pytest.raises(InputError, match=r"frames\.h5, which is missing"):
            attempt()


@pytest.mark.parametrize("chunks", [None, (1, 512, 512)])
def test_a_header_that_claims_terabytes_is_refused(tmp_path, chunks):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("exchange/data", (100_000, 4096, 4096), "u2", chunks=chunks)
        file["exchange/theta"] = np.arange(100_000.0)
    with pytest.raises(InputError, match=r"huge\.h5.*only 0%"):
        read(tmp_path / "huge.h5")
