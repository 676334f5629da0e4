from functools import partial

import numpy as np
from scipy import ndimage

from napari_flowct.compute.reconstruction.blending import Blend, prior_weight

blur = partial(ndimage.gaussian_filter, mode="nearest", truncate=3)


def test_a_neighbor_counts_where_it_differs_by_no_more_than_noise():
    own, other = np.random.default_rng(0).standard_normal((2, 6, 20, 40), np.float32)
    other[..., :8] += 5
    inside = np.indices(own.shape)[1] > 2
    difference = (other - own) * inside
    weight = inside / (1 + (blur(blur(difference, 1) ** 2, 1.5) / (2 * (2.5 * 0.2) ** 2)) ** 4)
    blend = Blend(own, 0.2)
    blend.add(other, inside)
    np.testing.assert_allclose(blend.count, 1 + weight, atol=1e-4)
    np.testing.assert_allclose(blend.total, weight * difference, atol=1e-4)
    assert blend.count[:, 8:, :6].max() < 1.01 < 1.9 < blend.count[:, 8:, 20:].min()


def test_the_prior_is_weak_on_slopes_and_where_many_scans_count():
    guide, count = 1 + 3 * np.random.default_rng(0).random((2, 20, 30), np.float32)
    slope, noise = blur(np.hypot(*np.gradient(guide)), 0.8), 0.1 / np.sqrt(count)
    plain = 38 * noise**2 / (slope + 7 * noise)
    np.testing.assert_allclose(prior_weight(guide, count, 0.1), plain, rtol=1e-4)
