"""Plain HDF5, and its links."""

import h5py
import numpy as np
import pytest
from hdf5_files import exchange, write

from napari_flowct import InputError, read
from napari_flowct.io.reading import open_scan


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


def test_links_to_one_array_count_once(tmp_path, scan, same):
    content = {"camera/frames": scan.counts, "view/images": h5py.SoftLink("/camera/frames")}
    content |= {"view/flat": scan.flat, "view/dark": scan.dark, "view/theta_deg": scan.degrees}
    with h5py.File(path := write(tmp_path / "a.h5", content), "a") as file:
        file["again"] = file["camera/frames"]
    same(read(path))


@pytest.mark.parametrize("name", ["a.h5", "a.npz"])
def test_keys_beside_any_array_tell_flats_from_views(tmp_path, scan, same, name):
    content = {
        "frames": np.stack([scan.dark, *scan.counts, scan.flat]),
        "image_key": np.r_[2, [0] * 40, 1],
        "theta_deg": np.r_[0, scan.degrees, 0],
    }
    np.savez(tmp_path / "a.npz", **content)
    write(tmp_path / "a.h5", content)
    same(read(tmp_path / name))


def virtual(path, scan, source):
    """A scan whose views are the first 40 `frames` of another file."""
    path.parent.mkdir(exist_ok=True)
    with h5py.File(write(path, exchange(scan, exchange__data=None)), "a") as file:
        layout = h5py.VirtualLayout(scan.counts.shape, "f4")
        layout[:] = h5py.VirtualSource(source, "frames", (50, 6, 64))[:40]
        file.create_virtual_dataset("exchange/data", layout)
    return path


def test_a_moved_source_is_asked_for_where_it_will_be_found(tmp_path, scan, same):
    path = virtual(tmp_path / "master.h5", scan, "raw/frames.h5")
    source = write(tmp_path / "frames.h5", {"frames": scan.counts})
    with pytest.raises(InputError) as caught:
        read(path)
    assert str(caught.value).endswith(f"at {tmp_path / 'raw/frames.h5'}.")
    (tmp_path / "raw").mkdir()
    source.rename(tmp_path / "raw/frames.h5")
    same(read(path))


def test_a_source_with_an_absolute_name_may_lie_beside_the_file(tmp_path, scan, same):
    write(tmp_path / "frames.h5", {"frames": scan.counts})
    same(read(virtual(tmp_path / "master.h5", scan, str(tmp_path / "beamline/frames.h5"))))


@pytest.mark.parametrize("home", ["real", "link"])
def test_a_symbolic_link_finds_the_sources(tmp_path, scan, same, home):
    (link := tmp_path / "link/scan.h5").parent.mkdir()
    link.symlink_to(virtual(tmp_path / "real/master.h5", scan, "frames.h5"))
    write(tmp_path / home / "frames.h5", {"frames": scan.counts})
    same(read(link))


def test_a_namesake_beside_a_symbolic_link_is_not_the_source(tmp_path, scan, same):
    (link := tmp_path / "scan.h5").symlink_to(virtual(tmp_path / "real/a.h5", scan, "frames.h5"))
    write(tmp_path / "real/frames.h5", {"frames": scan.counts})
    write(tmp_path / "frames.h5", {"frames": scan.counts[::-1]})
    same(read(link))


def test_a_source_that_ends_early_is_named(tmp_path, scan):
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file.create_dataset("frames", data=scan.counts[:25], maxshape=(None, 6, 64))
    with pytest.raises(InputError, match=r"frames\.h5.*only 25 of its 40 frames"):
        read(virtual(tmp_path / "master.h5", scan, "frames.h5"))
