"""A flow with bodies, through all that takes a flow."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_flowct as fct
from napari_flowct.compute.estimation.models.motion import Grid
from napari_flowct.compute.motion.arrows import sample_arrows
from napari_flowct.compute.motion.partition import Partition
from napari_flowct.compute.motion.poses import body_paths
from napari_flowct.compute.motion.reshaping import rescaled, select_flow
from napari_flowct.compute.motion.warping import PREFILTER, interpolant, trace, warp, warp_transpose
from napari_flowct.compute.projection.rays import Rays
from napari_flowct.compute.reconstruction.chunks import largest_rise


def broken(motion, rows=None, size=48, views=6):
    return fct.simulate("textured", motion, speed=2, size=size, rows=rows, scans=3, views=views)


@pytest.mark.parametrize(("motion", "rows"), [("slip", None), ("grains", None), ("crack", 9)])
def test_projection_and_warping_have_exact_transposes(motion, rows):
    simulation, rng = broken(motion, rows), np.random.default_rng(0)
    acquisition, flow = simulation.acquisition, simulation.flow
    rays = Rays(acquisition, flow, 1.5, acquisition.scans[1], endless=True)
    x, y = (rng.random(shape, np.float32) for shape in (flow.shape, rays.data_shape))
    assert np.vdot(rays.project(x), y) == pytest.approx(np.vdot(x, rays.transpose(y)), rel=1e-4)
    layers, other = trace(flow, 1.5, [2.5])[0], rng.random(flow.shape, np.float32)
    back = warp_transpose(other, layers, PREFILTER, conserve="brightness")
    assert np.vdot(warp(interpolant(x), layers)[0], other) == pytest.approx(
        np.vdot(x, back), rel=1e-4
    )
    np.testing.assert_allclose(sum(layer.share for layer in layers), 1, atol=1e-5)


@pytest.mark.parametrize("motion", ["slip", "crack", "grains"])
def test_rays_that_follow_the_bodies_give_the_simulators_views(motion):
    simulation = broken(motion, size=96, views=30)
    acquisition, image = simulation.acquisition, simulation.images([1.5])[0]
    bent, straight = (
        np.std(
            Rays(acquisition, flow, 1.5, acquisition.scans[1]).project(image)
            - acquisition.data[30:60]
        )
        for flow in (simulation.flow, None)
    )
    assert bent < 0.6 * straight


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2), st.integers(0, 6), st.floats(0, 1))
def test_a_part_of_the_flow_has_the_same_bodies(first, top, time):
    flow = broken("crack", 9).flow
    part = select_flow(flow, scans=slice(first, 3), rows=slice(top, top + 3))
    assert np.mean(part.bodies(time) != flow.bodies(first + time)[top : top + 3]) < 0.01


def test_bodies_follow_a_change_of_scale():
    flow = broken("slip").flow
    fine = rescaled(flow, 3, (144, 144))
    np.testing.assert_array_equal(fine.bodies(2)[1::3, 1::3], flow.bodies(2))


@pytest.mark.parametrize("rows", [None, 9])
def test_each_leaf_of_a_crack_turns_its_own_way(rows):
    left, right = body_paths(broken("crack", rows).flow, np.array([0.5, 2.5]))
    expected = [2.8] if rows is None else [2.8, 0, 0]  # counterclockwise
    np.testing.assert_allclose([left.turns[1], -right.turns[1]], [expected] * 2, atol=0.01)
    assert left.centers[1, -1] < left.centers[0, -1] < right.centers[0, -1] < right.centers[1, -1]


def test_a_smooth_flow_is_one_body():
    flow = fct.simulate(motion="rotation", size=32, scans=3, views=2).flow
    (path,) = body_paths(flow, np.array([0, 2.0]))
    assert path.turns[1, 0] == pytest.approx(-6, abs=0.01)


@pytest.mark.parametrize("moment", [0.2, 0.8])
def test_the_arrows_of_a_single_scan_show_a_jolt_at_any_moment(moment):
    steady = fct.Flow.steady(np.ones((2, 16, 16)))
    speeds = np.multiply.outer([0, 30, 0], steady.coefficients[0])
    flow = replace(steady, coefficients=speeds, times=moment + np.array([-0.1, 0, 0.1]))
    np.testing.assert_allclose(sample_arrows(flow, np.array([0.5]), 1).velocity, 3, rtol=1e-3)


def test_a_small_body_that_tumbles_rises_only_as_its_own_matter_does():
    grid = Grid((200, 200, 200), 400)
    z, y, _ = np.array(np.meshgrid(*grid.axes, indexing="ij")) - 100
    tumbling = grid.flow(0.05 * np.stack([y, -z, 0 * z])[None], np.zeros(1))
    labels = np.zeros(grid.shape, np.uint16)
    labels[96:104, 96:104, 96:104] = 1
    flow = replace(tumbling, partition=Partition((tumbling,), labels, 0.5, (0.0,) * 3, 1.0))
    assert 1 <= largest_rise(flow, 2, 1) <= 2 < largest_rise(tumbling, 2, 1)
