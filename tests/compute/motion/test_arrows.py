import math
from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from napari_flowct import Flow
from napari_flowct.compute.motion.arrows import grid_axes, sample_arrows, step_within


@given(st.lists(st.integers(1, 3000), min_size=2, max_size=3), st.integers(1, 10**6))
def test_the_step_keeps_a_grid_within_its_size(shape, most):
    assert math.prod(map(len, grid_axes(shape, step_within(shape, most)))) <= most


def test_arrows_are_the_velocity_where_they_start_and_spare_static_regions():
    velocity = np.random.default_rng(0).normal(size=(3, 5, 9, 70))
    flow = replace(Flow.steady(velocity), static=np.array([[[True, False]]]))
    arrows = sample_arrows(flow, np.array([0.5, 1.5]), 2).thinned(2, 0.5)
    time, *place = arrows[:, 0].astype(int).T
    assert set(time) == {0, 1}
    assert place[-1].min() >= 35
    np.testing.assert_allclose(arrows[:, 1, 1:], velocity[:, *place].T, atol=1e-4)


def test_a_jump_between_scans_shows_on_the_scan_before_it():
    steady = Flow.steady(np.ones((2, 8, 8)))
    paces = np.reshape([0, 200, 0], (3, 1, 1, 1))
    flow = replace(steady, coefficients=steady.coefficients * paces, times=[0.99, 1, 1.01])
    arrows = sample_arrows(flow, np.arange(3) + 0.5, 3)
    np.testing.assert_allclose(arrows.velocity[:, 0, 4, 4], [2, 0, 0], atol=1e-3)
