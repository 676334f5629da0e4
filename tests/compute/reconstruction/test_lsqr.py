from itertools import islice

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator, lsqr

import napari_flowct as fct
from napari_flowct.compute.reconstruction.lsqr import lsqr_image, lsqr_steps


def test_the_steps_are_those_of_scipys_lsqr():
    rng = np.random.default_rng(0)
    matrix, data = rng.normal(size=(30, 20)), rng.normal(size=30)
    for count, step in enumerate(islice(lsqr_steps(aslinearoperator(matrix), data), 8), 1):
        np.testing.assert_allclose(step, lsqr(matrix, data, iter_lim=count)[0])


@pytest.mark.parametrize("noise", [0, 0.3, 2])
def test_it_stops_near_the_best_iteration_with_and_without_noise(noise):
    simulation = fct.simulate("porous", "none", size=64, scans=1, views=60, noise=noise)
    acquisition, truth = simulation.acquisition, simulation.images()[0].ravel()
    steps = lsqr_steps(fct.projector(acquisition, time=0.5), acquisition.data.ravel())
    best = min(np.linalg.norm(step - truth) for step in islice(steps, 100))
    assert np.linalg.norm(lsqr_image(acquisition, None, 0.5).ravel() - truth) < 1.15 * best


@pytest.mark.parametrize("time", [0.5, 1.3])
def test_the_published_correction_removes_most_of_the_error_that_motion_causes(time):
    simulation = fct.simulate("logo", "rotation", speed=5, size=64, scans=2, views=90)
    plain, corrected = (
        np.linalg.norm(lsqr_image(simulation.acquisition, flow, time) - simulation.images([time]))
        for flow in (None, simulation.flow)
    )
    assert corrected < 0.6 * plain


@pytest.mark.parametrize("rows", [None, 12])
def test_values_are_attenuation_per_unit_of_length(rows):
    geometry = fct.ConeBeam(2, 1, pixel_size=0.02) if rows else fct.ParallelBeam(pixel_size=1e-6)
    simulation = fct.simulate("textured", "none", size=32, rows=rows, scans=1, geometry=geometry)
    image, truth = lsqr_image(simulation.acquisition, None, 0.5), simulation.images()[0]
    assert np.linalg.norm(image - truth) < 0.1 * np.linalg.norm(truth)


def test_empty_views_give_an_empty_image():
    acquisition = fct.Acquisition(np.zeros((6, 8)), np.arange(6) * np.pi / 6)
    np.testing.assert_array_equal(lsqr_image(acquisition, None, 0.5), np.zeros((8, 8)))
