import numpy as np
import pytest

import napari_flowct as fct
from napari_flowct.compute.motion.region import flow_curve, gray_curve, region_paths
from napari_flowct.compute.reconstruction.matter import shows_matter

TIMES = np.array([0.5, 1.5, 2.5])


def block(*spans):
    return np.stack(np.meshgrid(*(np.arange(*span) for span in spans)), -1).reshape(-1, len(spans))


@pytest.mark.parametrize("shape", [(40, 40), (12, 40, 40)])
def test_a_stretch_along_x_has_its_closed_form_in_each_component(shape):
    velocity = np.zeros((len(shape), *shape))
    velocity[-1] = 0.1 * (np.arange(40) - 10)
    flow, growth = fct.Flow.steady(velocity), np.exp(0.1 * (TIMES - 0.5))
    pixels = block(*[(5, 6)] * (len(shape) - 2), (10, 20), (14, 19))
    paths = region_paths(pixels, 0.5, TIMES, flow)
    expected = {"displacement-x": 6 * (growth - 1), "strain-xx": (growth**2 - 1) / 2}
    for quantity in *expected, "displacement-y", "strain-yy", "strain-xy":
        curve = flow_curve(flow, quantity, paths, TIMES, since=0.5)
        np.testing.assert_allclose(curve.mean, expected.get(quantity, 0), atol=3e-3)
    whole = fct.measure(flow, "strain", times=TIMES)
    np.testing.assert_array_equal(fct.measure(flow, "strain-xx", times=TIMES), whole[:, -1, -1])


def test_a_slice_has_no_component_along_z():
    with pytest.raises(fct.InputError, match="no strain-xz"):
        fct.measure(fct.Flow.steady(np.zeros((2, 9, 9))), "strain-xz", times=[1])


def test_a_region_keeps_the_gray_of_its_matter_and_its_error_is_that_of_the_mean():
    rng, flow = np.random.default_rng(0), fct.Flow.steady(np.full((2, 60, 60), 8.0))
    images = rng.normal(0, 0.1, (3, 60, 60))
    for k, image in enumerate(images):
        image[10 + 8 * k : 26 + 8 * k, 10 + 8 * k : 26 + 8 * k] += 1
    pixels = block((18, 34), (18, 34))
    followed, fixed = (
        gray_curve(images, region_paths(pixels, 1.5, TIMES, f)) for f in (flow, None)
    )
    np.testing.assert_allclose([followed.mean, fixed.mean], [[1] * 3, [0.25, 1, 0.25]], atol=0.02)
    np.testing.assert_allclose(followed.error, 0.1 / 16, rtol=0.15)


def test_a_faint_body_with_dense_parts_is_matter_and_noise_and_corners_are_not():
    radius = np.hypot(*(np.indices((80, 80)) - 39.5))
    image = 1.0 * (radius < 25) + 4 * (radius < 6) + 9 * (radius > 45)
    found = shows_matter(image + np.random.default_rng(0).normal(0, 0.2, image.shape))
    assert found[radius < 24].all() and not found[radius > 27].any()
