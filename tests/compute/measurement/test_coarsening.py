import numpy as np
import pytest
from ellipses import Ellipses

import napari_flowct as fct
from napari_flowct.compute.measurement.coarsening import coarsened, coarsened_blank
from napari_flowct.compute.measurement.loading import binned

THING = Ellipses((96, 96), [[0, 0.02], [-0.02, 0]], (1, 0))


def scanned(angles, **options):
    return THING.scan(angles, fct.ParallelBeam(), views_per_scan=len(angles) // 2, **options)


def test_merged_views_are_those_at_their_mean_angle_and_time():
    dense = scanned(np.arange(2 * 120) * np.pi / 120)
    coarse, plain = coarsened(dense, 3), binned(dense, 3)
    assert coarse.data.shape == (80, 32)
    assert coarse.scans == (slice(0, 40), slice(40, 80))
    np.testing.assert_allclose(coarse.angles, dense.angles[1::3])
    np.testing.assert_allclose(coarse.times, dense.times[1::3])
    assert np.abs(coarse.data - plain.data[1::3]).mean() < 0.003 * plain.data.max()


@pytest.mark.parametrize("step", [np.pi / 20, 1.9416], ids=["few", "golden"])
def test_views_that_lie_apart_are_not_merged(step):
    acquisition = scanned(np.arange(40) * step)
    np.testing.assert_array_equal(coarsened(acquisition, 3).data, binned(acquisition, 3).data)


def test_a_blank_has_the_sizes_of_uneven_scans_with_weights_and_views_left_over():
    data = np.ones((205, 7, 50), np.float32)
    acquisition = fct.Acquisition(
        data, np.arange(205) * np.pi / 100, views_per_scan=[101, 103], weights=np.arange(50.0)
    )
    coarse, blank = coarsened(acquisition, 2), coarsened_blank(acquisition, 2)
    assert coarse.data.shape == coarse.weights.shape == blank.data.shape == (51 + 52, 3, 25)
    assert (coarse.scans, coarse.geometry) == (blank.scans, blank.geometry)
    np.testing.assert_allclose(coarse.data, 1)
