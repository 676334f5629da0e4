import numpy as np
import pytest
import tifffile

from napari_flowct import InputError, read
from napari_flowct.io.reading import open_scan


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
