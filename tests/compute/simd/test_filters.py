import numpy as np
import pytest
from scipy import ndimage

from napari_flowct.compute.simd.filters import block_sums, blur, gradient, squared_slope


@pytest.mark.parametrize(
    "shape", [(9, 40), (1, 7, 20), (6, 11, 5), (3, 2, 53), (7, 512), (2, 3, 512)]
)
@pytest.mark.parametrize("width", [0.8, 5.0])
def test_blur_is_scipys_gaussian(shape, width):
    image = np.random.default_rng(0).normal(size=shape)
    expected = ndimage.gaussian_filter(image, width, mode="reflect", truncate=3)
    np.testing.assert_allclose(blur(image, width), expected, atol=1e-5)


def test_block_sums_keep_a_ragged_edge():
    assert block_sums(np.ones((5, 7)), 3).tolist() == [[9, 9, 3], [6, 6, 2]]


@pytest.mark.parametrize("shape", [(2, 33), (5, 4, 19)])
def test_the_gradient_is_numpys(shape):
    image = np.random.default_rng(0).normal(size=shape)
    np.testing.assert_allclose(gradient(image), np.gradient(image), atol=1e-5)
    np.testing.assert_allclose(squared_slope(image), np.square(gradient(image)).sum(0), rtol=1e-5)


def test_a_single_slice_has_no_slope_across_it():
    assert gradient(np.arange(6.0).reshape(1, 2, 3))[:, 0, 0, 0].tolist() == [0, 3, 1]
