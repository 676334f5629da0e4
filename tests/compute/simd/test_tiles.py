import numba
import numpy as np
import pytest

from napari_flowct.compute.simd import tiles, vectors
from napari_flowct.compute.simd.patches import read_tile, write_tile


@numba.njit
def arithmetic(a, b, result):
    x, y = tiles.load(a, 0), tiles.load(b, 3)
    value = max(abs(x - y) * 2, 0.5) / (3 + min(y * y, x * x)) + (x < y) - (x >= 0)
    vectors.store(result, 1, value)
    return vectors.lowest(value), vectors.highest(value), value[5], vectors.peek(b, 4)


def test_a_tile_computes_like_sixteen_numbers():
    a, b, result = np.random.default_rng(0).standard_normal((3, 20), np.float32)
    x, y = a[:16], b[3:19]
    plain = np.maximum(abs(x - y) * 2, 0.5) / (3 + np.minimum(y * y, x * x)) + (x < y) - (x >= 0)
    assert arithmetic(a, b, result) == pytest.approx((plain.min(), plain.max(), plain[5], b[4]))
    np.testing.assert_allclose(result[1:17], plain, atol=1e-6)


@numba.njit
def add_sums(target, weights, values):
    def four(at):
        a, b = tiles.load(weights, at), tiles.load(weights, at + 16)
        return a, b, tiles.load(weights, at + 32), tiles.load(weights, at + 48)

    run = four(0) + four(64)
    tiles.add_sums(target, 2, run, tiles.load(values, 0))


def test_sums_land_on_a_run_of_the_array():
    numbers = np.random.default_rng(0).standard_normal((9, 16), np.float32)
    target = np.ones(12, np.float32)
    add_sums(target, numbers[:8], numbers[8])
    np.testing.assert_allclose(target, 1 + np.pad(numbers[:8] @ numbers[8], 2), atol=1e-5)


@numba.njit
def doubled(image, result):
    spare, total = np.empty(16, np.float32), tiles.full(0)
    for y in range(0, image.shape[1], 4):
        for x in range(0, image.shape[2], 4):
            tile = read_tile(image, 1, y, x, spare)
            write_tile(result, 1, y, x, 2 * tile)
            total += tile
    vectors.store(spare, 0, total)
    return spare.sum()


@pytest.mark.parametrize("size", [(1, 1), (4, 8), (7, 10)])
def test_tiles_stop_at_the_edge_of_an_image(size):
    image = np.random.default_rng(0).random((3, *size), np.float32)
    result = np.zeros_like(image)
    assert doubled(image, result) == pytest.approx(image[1].sum())
    np.testing.assert_array_equal(result, image * np.float32([0, 2, 0])[:, None, None])
