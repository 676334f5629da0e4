import numpy as np
import pytest

from napari_flowct.compute.simulation.metrics import flow_error, image_error, informative_set


def test_the_informative_set_holds_the_strong_edges_of_any_frame():
    frames = np.zeros((3, 8, 8))
    frames[0, :, 2:], frames[1, 6:], frames[2, :, 5:] = 1, -1, 0.2
    expected = np.zeros((8, 8), bool)
    expected[:, 1:3] = expected[5:7] = True
    np.testing.assert_array_equal(informative_set(frames), expected)


def test_flow_error_is_the_rms_length_over_the_mask():
    velocity = np.array([[[3.0, 0, 99]], [[4.0, 0, 99]]])
    where = np.array([[True, True, False]])
    assert flow_error(velocity, np.zeros((2, 1, 3)), where) == pytest.approx(5 / 2**0.5)


def test_image_error_is_the_largest_singular_value():
    assert image_error(np.diag([4.0, 5]), np.eye(2)) == pytest.approx(4)
