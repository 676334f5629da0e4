import numpy as np
import pytest

import napari_flowct as fct
from napari_flowct.compute.measurement.acquisition import views_around
from napari_flowct.compute.projection.matrix import moved_ray_matrix
from napari_flowct.compute.simulation.phantoms import centered_axes

N = 64
GEOMETRIES = [fct.ParallelBeam(), fct.ParallelBeam(29.2), fct.FanBeam(30, 20, 33.7, pixel_size=0.5)]


def blobs():
    y, x = centered_axes((N, N))
    return sum(np.exp(-((y - a) ** 2 + (x - b) ** 2) / 32) for a, b in [(-11, 3), (6, -9), (8, 10)])


def blank(angles):
    return fct.Acquisition(np.zeros((len(angles), 8)), angles, views_per_scan=len(angles))


def difference(a, b):
    return np.linalg.norm(np.ravel(a) - np.ravel(b)) / np.linalg.norm(b)


def test_without_motion_the_entries_are_the_lengths_of_rays_in_pixels():
    still = fct.Flow.steady(np.zeros((2, 8, 8)))
    rows = (
        moved_ray_matrix(blank(np.deg2rad([0, 45, 90])), still, 0.5).toarray().reshape(3, 8, 8, 8)
    )
    np.testing.assert_allclose(rows[0, 2], np.tile(np.eye(8)[2], (8, 1)), atol=1e-5)
    np.testing.assert_allclose(rows[2, 2].T, np.tile(np.eye(8)[5], (8, 1)), atol=1e-5)
    chords = 8 * 2**0.5 - 2 * np.abs(np.arange(8) - 3.5)
    np.testing.assert_allclose(rows[1].sum((1, 2)), chords, rtol=1e-5)


def test_a_stretched_ray_weighs_by_its_moved_length_as_published():
    velocity = np.zeros((2, 8, 8))
    velocity[0] = 0.5 * (np.arange(8)[:, None] - 3.5)
    matrix = moved_ray_matrix(blank([0, 1]), fct.Flow.steady(velocity), 0.5)
    np.testing.assert_allclose(matrix[:8].sum(1), 8, rtol=1e-5)  # the straight piece is 6.4 long


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize(("motion", "time"), [("shift", 0.5), ("rotation", 1.2), ("rise", 2.0)])
def test_under_rigid_motion_it_agrees_with_the_projector_and_the_simulator(geometry, motion, time):
    simulation = fct.simulate(blobs(), motion, speed=2, scans=2, views=30, geometry=geometry)
    acquisition, image = simulation.acquisition, simulation.images([time]).ravel()
    views = moved_ray_matrix(acquisition, simulation.flow, time) @ image
    assert difference(views, acquisition.data[views_around(acquisition, time)]) < 0.015
    assert difference(views, fct.projector(acquisition, simulation.flow, time=time) @ image) < 0.015
    assert difference(views, fct.projector(acquisition, time=time) @ image) > 0.03


def test_it_follows_a_flow_that_changes_within_the_scan():
    simulation = fct.simulate(blobs(), "shift", timing="jolt", speed=2, scans=1, views=30)
    matrix = moved_ray_matrix(simulation.acquisition, simulation.flow, 0.5)
    assert difference(matrix @ simulation.images().ravel(), simulation.acquisition.data) < 0.015


def test_extra_points_converge_on_the_curved_ray():
    flow = fct.Flow.steady(np.random.default_rng(0).normal(size=(2, 8, 8)))
    none, few, many = (
        moved_ray_matrix(blank([0.3, 1, 2]), flow, 0.5, extra_points=n).toarray()
        for n in (0, 5, 60)
    )
    assert difference(few, many) < difference(none, many) / 4


def test_a_volume_and_an_absurd_flow_are_refused():
    volume = fct.simulate(size=8, rows=4, scans=1, views=4)
    with pytest.raises(fct.InputError, match="2D"):
        moved_ray_matrix(volume.acquisition, volume.flow, 0.5)
    with pytest.raises(fct.InputError, match="pixels per scan"):
        moved_ray_matrix(blank([0, 1]), fct.Flow.steady(np.full((2, 8, 8), 1e6)), 0.5)
