import numpy as np
import pytest

from napari_flowct import Acquisition, ConeBeam, FanBeam, InputError, ParallelBeam
from napari_flowct.compute.measurement.acquisition import image_times, views_around
from napari_flowct.compute.measurement.loading import binned, load_views

ANGLES = np.arange(60) * np.pi / 10


@pytest.fixture
def cone():
    data = np.random.default_rng(0).random((60, 8, 16))
    return Acquisition(data, ANGLES, geometry=ConeBeam(100, 0, 7.0), timestamps=np.arange(60))


@pytest.mark.parametrize(
    ("data", "geometry", "message"),
    [
        (np.zeros(60), ParallelBeam(), "shape"),
        (np.zeros((60, 8), complex), ParallelBeam(), "real numbers"),
        ("scan.h5", ParallelBeam(), "read"),
        (np.zeros((60, 8)), "fan", "FanBeam"),
        (np.zeros((60, 8)), ParallelBeam(40), "off the detector"),
        (np.zeros((60, 800)), FanBeam(100, 100), "unit of pixel_size"),
    ],
)
def test_impossible_data_and_geometries_are_refused(data, geometry, message):
    with pytest.raises(InputError, match=message):
        Acquisition(data, ANGLES, geometry=geometry)


def test_a_selection_restarts_time_and_keeps_the_source_level(cone):
    part = cone.select(scans=slice(1, 3), rows=slice(2, 5))
    np.testing.assert_array_equal(part.data, cone.data[20:, 2:5])
    np.testing.assert_allclose(part.times, cone.times[:40])
    assert part.geometry.center_row == 1.5


def test_binning_keeps_the_axis_in_place(cone):
    small = binned(cone, 2)
    assert small.geometry == ConeBeam(100, 0, 3.25, pixel_size=2, center_row=1.5)
    assert small.data[5, 1, 3] == pytest.approx(cone.data[5, 2:4, 6:8].mean())


def test_the_views_around_a_time_are_one_scan_long(cone):
    assert [views_around(cone, t) for t in (0, 1, 3)] == [
        slice(0, 20),
        slice(10, 30),
        slice(40, 60),
    ]


def test_times_outside_the_acquisition_are_refused(cone):
    with pytest.raises(InputError, match="from 0 to 3"):
        image_times(cone, [3.5])


def test_values_that_are_not_finite_are_refused_when_loaded(cone):
    cone.data[3, 0, 0] = np.nan
    with pytest.raises(InputError, match="not finite"):
        load_views(cone, cone.scans[0])
