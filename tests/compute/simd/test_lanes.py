import numba
import numpy as np
import pytest

from napari_flowct.compute.simd import lanes, vectors
from napari_flowct.compute.simd.lanes import LANES


@numba.njit
def arithmetic(values, result):
    x = lanes.load_lanes(values, 0)
    vectors.store(result, 0, lanes.positive(x))
    vectors.store(result, LANES, lanes.whole(x))
    vectors.store(result, 2 * LANES, lanes.sums(values, 0))


def test_lanes_compute_like_eight_numbers():
    values = 3 * np.random.default_rng(0).standard_normal((LANES, LANES), np.float32)
    result = np.empty((3, LANES), np.float32)
    arithmetic(values, result)
    plain = np.maximum(values[0], 0), np.trunc(values[0]), values.sum(axis=1)
    np.testing.assert_allclose(result, plain, atol=1e-5)


@numba.njit
def move_runs(runs, detector, views, places, adds):
    row, column = lanes.load_lanes(places, 0), lanes.load_lanes(places, LANES)
    if adds:
        lanes.add_runs(runs, 0, detector, views, row, column)
    else:
        lanes.read_runs(runs, 0, detector, views, row, column)


@pytest.mark.parametrize("views", [(1, 10), (7, 10)])
def test_runs_are_read_and_added_and_never_leave_the_detector(views):
    rng = np.random.default_rng(0)
    detector = rng.random((10, 3, 20), np.float32)
    places = np.float32([[0, 1, 2, 3, 9e8, 1, 0, 2], [0, 5, 12, 13, 4, 9e8, 7, 1]])
    cells = (
        np.minimum(views[0] + np.arange(LANES), views[1] - 1),
        np.minimum(places[0], 2).astype(int),
        np.minimum(places[1], 12).astype(int) + np.arange(LANES)[:, None],
    )
    runs, expected = np.empty((LANES, LANES), np.float32), detector.copy()
    move_runs(runs, detector, views, places, False)
    np.testing.assert_array_equal(runs, detector[cells])
    move_runs(runs, detector, views, places, True)
    np.add.at(expected, cells, runs)
    np.testing.assert_allclose(detector, expected, rtol=1e-6)
