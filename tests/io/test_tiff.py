import numpy as np
import pytest
import tifffile

from napari_flowct import InputError, Notice, read
from napari_flowct.io.reading import is_scan, open_scan


def save(folder, pattern, images, first=1):
    folder.mkdir(exist_ok=True, parents=True)
    for k, image in enumerate(images, first):
        tifffile.imwrite(folder / pattern.format(k), image)
    return folder


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">", "bigtiff": True},
        {"compression": "lzw", "metadata": None},
        {"compression": "zlib", "tile": (16, 16)},
        {"imagej": True},
        {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}},
        {"ome": True, "compression": "zlib"},
    ],
)
def test_a_stack_reads_the_same_however_it_is_encoded(tmp_path, scan, same, options):
    tifffile.imwrite(tmp_path / "stack.tif", scan.integrals, **options)
    same(read(tmp_path / "stack.tif", angles=scan.angles))


def test_a_stack_written_page_by_page_is_one_stack(tmp_path, scan, same):
    for view in scan.integrals:
        tifffile.imwrite(tmp_path / "stack.tif", view, append=True)
    same(read(tmp_path / "stack.tif", angles=scan.angles))


def test_one_image_is_a_sinogram(tmp_path, scan, same):
    tifffile.imwrite(tmp_path / "one.TIFF", scan.integrals[:, 0].T)
    same(read(tmp_path / "one.TIFF", angles=scan.angles), scan.integrals[:, 0])


@pytest.mark.parametrize(
    ("order", "options"),
    [
        (
            (0, 1),
            {
                "imagej": True,
                "resolution": (0.4, 0.4),
                "metadata": {"axes": "TZYX", "unit": "micron"},
            },
        ),
        ((1, 0), {"ome": True, "metadata": {"axes": "ZTYX", "PhysicalSizeX": 2.5}}),
    ],
)
def test_time_counts_the_scans_of_a_hyperstack(tmp_path, scan, same, order, options):
    stack = scan.integrals.reshape(2, 20, 6, 64).transpose(*order, 2, 3)
    tifffile.imwrite(tmp_path / "hyper.tif", stack, **options)
    acquisition = read(tmp_path / "hyper.tif", step_degrees=9)
    same(acquisition)
    assert (acquisition.geometry.pixel_size, acquisition.geometry.unit) == (0.0025, "mm")


def test_sinograms_in_time_are_scans_and_not_rows(tmp_path, scan, same):
    stack = scan.integrals[:, 5].reshape(2, 20, 64)
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, metadata={"axes": "TYX"})
    same(read(tmp_path / "a.tif", angles=scan.angles[:20]), scan.integrals[:, 5])


def test_a_color_picture_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "photo.tif", np.zeros((20, 30, 3), "u1"), metadata=None)
    with pytest.raises(InputError, match="color"):
        open_scan(tmp_path / "photo.tif")


def test_a_folder_is_read_in_numeric_order_and_stray_files_are_sorted_out(tmp_path, scan, same):
    save(tmp_path, "p_{}.tif", scan.counts)
    save(tmp_path, "Flat{:03}.tif", [scan.flat - 1, scan.flat + 1])
    save(tmp_path / "darks", "img_{}.tif", [scan.dark])
    save(tmp_path, "s_180deg.tif", scan.counts[:1])
    for name in "Thumbs.db", "._p_1.tif":
        (tmp_path / name).write_bytes(b"\0\5\x16\7")
    np.savetxt(tmp_path / "angles.txt", scan.degrees)
    assert is_scan(tmp_path)
    acquisition = read(tmp_path)
    same(acquisition)
    assert "Skipped 1 other TIFF file(s): s_180deg.tif." in acquisition.notes


@pytest.mark.parametrize(
    "names",
    [
        [f"s_{k}.tif" for k in range(8, 48)],
        [f"dark_chocolate_{k:04}.tif" for k in range(40)],
        [f"scan{k // 20}_view{k % 20}.tif" for k in range(40)],
        [f"p{k}_{9 * k - 90:.1f}deg.tif" for k in range(40)],
        [f"p_{4.5 * k - 90:g}.tif" for k in range(40)],
    ],
)
@pytest.mark.filterwarnings("error::napari_flowct.compute.runtime.errors.Notice")
def test_other_names_keep_the_order_taken(tmp_path, scan, same, names):
    for name, view in zip(names, scan.integrals, strict=True):
        tifffile.imwrite(tmp_path / name, view)
    same(read(tmp_path, angles=scan.angles))


def test_a_gap_in_the_numbers_is_reported(tmp_path, scan):
    (save(tmp_path, "p_{}.tif", scan.counts) / "p_10.tif").unlink()
    with pytest.warns(Notice, match=r"between p_9\.tif and p_11\.tif"):
        assert len(open_scan(tmp_path).data) == 39


@pytest.mark.parametrize("names", [("flat_before", "flat_after"), ("flat_0", "flat_41")])
def test_flats_are_placed_in_time_by_their_names(tmp_path, scan, names):
    save(tmp_path, "p_{}.tif", scan.counts)
    for name in names:
        tifffile.imwrite(tmp_path / f"{name}.tif", scan.flat)
    assert sorted(open_scan(tmp_path).flat_positions) == [0, 40]


def test_a_folder_for_each_scan(tmp_path, scan, same):
    save(tmp_path / "step_9", "p_{}.tif", scan.counts[:20])
    save(tmp_path / "step_10", "p_{}.tif", scan.counts[20:])
    save(tmp_path, "dark.tif", [scan.dark])
    acquisition = read(
        tmp_path, step_degrees=9, flat=save(tmp_path / "flats", "{}.tif", [scan.flat])
    )
    same(acquisition)
    assert acquisition.n_scans == 2


def test_many_flats_above_the_folder_of_views_are_not_the_views(tmp_path, scan, same):
    save(tmp_path / "projections", "{}.tif", scan.counts - scan.dark)
    save(tmp_path, "open_beam_{}.tif", [scan.flat - scan.dark] * 50)
    same(read(tmp_path, angles=scan.angles))


def test_a_folder_whose_files_are_not_views_asks_for_the_axes(tmp_path, scan, same):
    save(tmp_path, "slice_{}.tif", scan.integrals.swapaxes(0, 1))
    with pytest.raises(InputError, match=r"40 angles for 6 views.*Set axes"):
        read(tmp_path, angles=scan.angles)
    same(read(tmp_path, angles=scan.angles, axes="row,view,column"))


def test_an_ome_image_in_several_files_is_read_once_and_whole(tmp_path, scan, same):
    parts = "".join(
        f'<TiffData FirstZ="{20 * k}" PlaneCount="20"><UUID FileName="p_{k}.ome.tif">urn:uuid:{k}'
        "</UUID></TiffData>"
        for k in (0, 1)
    )
    for k in 0, 1:
        xml = (
            f'<?xml version="1.0"?><OME UUID="urn:uuid:{k}"><Image><Pixels DimensionOrder="XYZCT" '
            f'Type="float" SizeX="64" SizeY="6" SizeZ="40" SizeC="1" SizeT="1">{parts}</Pixels>'
            "</Image></OME>"
        )
        views = scan.integrals[20 * k : 20 * k + 20]
        tifffile.imwrite(tmp_path / f"p_{k}.ome.tif", views, description=xml, metadata=None)
    same(read(tmp_path, angles=scan.angles))
    (tmp_path / "p_1.ome.tif").unlink()
    with pytest.raises(InputError, match=r"missing.*p_1\.ome\.tif"):
        read(tmp_path, angles=scan.angles)


def test_files_called_sinograms_are_rows(tmp_path, scan, same):
    same(read(save(tmp_path, "sino_{}.tif", scan.integrals.swapaxes(0, 1)), angles=scan.angles))


def test_a_name_that_only_begins_like_sinogram_is_a_view(tmp_path, scan, same):
    same(read(save(tmp_path, "sinoatrial_{}.tif", scan.integrals), step_degrees=9))


def test_a_wrong_list_in_the_folder_is_blamed_and_can_be_replaced(tmp_path, scan, same):
    save(tmp_path, "p_{}.tif", scan.integrals)
    np.savetxt(tmp_path / "angles.txt", 9 * np.arange(50))
    with pytest.raises(InputError, match="comes with 50 angles for 40 views"):
        read(tmp_path)
    same(acquisition := read(tmp_path, step_degrees=9))
    assert any("replaced" in note for note in acquisition.notes)


def test_two_series_in_one_folder_are_refused(tmp_path, scan):
    save(tmp_path, "wet_{}.tif", scan.counts[:10])
    save(tmp_path, "dry_{}.tif", scan.counts[:10])
    with pytest.raises(InputError, match="more than one series"):
        open_scan(tmp_path)


def test_a_bad_file_among_the_views_is_named(tmp_path, scan):
    save(tmp_path, "p_{}.tif", scan.integrals)
    save(tmp_path, "p_7.tif", [np.zeros((3, 3))])
    with pytest.raises(InputError, match=r"p_7\.tif has shape"):
        read(tmp_path, angles=scan.angles)
