import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

import napari_flowct as fct
from napari_flowct.compute.estimation.horn_schunck import horn_schunck
from napari_flowct.compute.simulation.metrics import flow_error, informative_set
from napari_flowct.compute.simulation.phantoms import centered_axes


def error(simulation, frames, **options):
    where = informative_set(simulation.images())
    return flow_error(horn_schunck(frames, **options), simulation.flow.velocity(0), where)


def test_depth_0_solves_the_published_equations_summed_over_the_triples():
    frames = ndimage.gaussian_filter(np.random.default_rng(0).random((5, 12, 12)), (0, 1, 1))
    frames /= max(np.ptp(ndimage.gaussian_filter(frame, 2)) for frame in frames)
    mirrored, eye = np.eye(12)[[0, *range(12), 11]], np.eye(12)
    first, second = (mirrored[2:] - mirrored[:-2]) / 2, np.diff(mirrored, 2, axis=0)
    laplacian = sparse.kron(second, eye) + sparse.kron(eye, second)
    matrix, side = 0, 0
    for k in 1, 2, 3:
        gradient = [(first @ frames[k]).ravel(), (frames[k] @ first.T).ravel()]
        matrix += sparse.bmat([[sparse.diags(a * b) for b in gradient] for a in gradient])
        matrix -= 0.3 * sparse.block_diag([laplacian] * 2)
        side -= np.ravel(gradient * (frames[k + 1] - frames[k - 1]).ravel() / 2)
    velocity = horn_schunck(frames, smoothness=0.3, depth=0)
    np.testing.assert_allclose(velocity.ravel(), spsolve(matrix.tocsc(), side), atol=1e-3)


@pytest.mark.parametrize("scans", [2, 3, 5])
@pytest.mark.parametrize("size", [64, 75])
def test_a_shift_is_found_in_noisy_frames_of_any_size_from_two_scans_up(size, scans):
    simulation = fct.simulate("logo", "shift", size=size, scans=scans, views=90, noise=0.5)
    assert error(simulation, fct.reconstruct(simulation.acquisition)) < 0.1


@pytest.mark.parametrize(("motion", "rows"), [("rise", 27), ("shift", 27), ("shift", 1)])
def test_three_components_are_found_in_a_volume(motion, rows):
    simulation = fct.simulate("porous", motion, size=40, rows=rows, scans=3, views=2)
    velocity = horn_schunck(simulation.images())
    assert np.abs(velocity - simulation.flow.velocity(0)).mean() < 0.05


def test_depth_finds_motion_that_is_too_fast_for_one_level():
    simulation = fct.simulate("porous", "rise", speed=4, size=96, scans=3, views=2)
    assert error(simulation, simulation.images(), depth=0) > 1
    assert error(simulation, simulation.images(), depth=3) < 0.1
    assert error(simulation, simulation.images(), depth=1000) < 0.1


@pytest.mark.parametrize("scale", [1e-6, 1e5])
def test_the_gray_scale_does_not_matter(scale):
    frames = fct.simulate("textured", "vortex", size=48, scans=3, views=2).images()
    np.testing.assert_allclose(horn_schunck(scale * (frames + 1)), horn_schunck(frames), atol=1e-3)


@pytest.mark.parametrize("frame", [np.zeros((9, 9)), np.eye(9)])
def test_frames_that_do_not_change_give_no_flow(frame):
    assert not horn_schunck(np.stack([frame] * 3)).any()


@pytest.mark.parametrize("options", [{"smoothness": 0}, {"depth": -1}, {"depth": 1.5}])
def test_bad_settings_are_refused(options):
    with pytest.raises(fct.InputError, match=next(iter(options))):
        horn_schunck(np.zeros((3, 8, 8)), **options)


def test_the_flow_equation_carries_over_to_the_frames():
    """The published theorem, for a uniform velocity, on frames that motion has visibly spoiled.

    Its time derivative is a central difference, whose own error the frames inherit.
    """
    y, x = centered_axes((96, 96))
    image = sum(
        np.exp(-((y - a) ** 2 + (x - b) ** 2) / 72) for a, b in [(-14, 3), (6, -12), (9, 14)]
    )
    simulation = fct.simulate(image, "shift", scans=3)

    def residual(images):
        change = (images[2] - images[0]) / 2
        return np.linalg.norm(sum(np.gradient(images[1])) + change) / np.linalg.norm(change)

    frames, truth = fct.reconstruct(simulation.acquisition), simulation.images()
    assert np.linalg.norm(frames[1] - truth[1]) > 0.1 * np.linalg.norm(truth[2] - truth[1])
    assert residual(truth) < 0.02
    assert residual(frames) < 1.5 * residual(truth)
    half_steps = fct.reconstruct(simulation.acquisition, times=[1, 1.5, 2])
    assert residual(half_steps * np.array([2, 1, 2])[:, None, None]) > 5 * residual(frames), (
        "it holds only between frames a whole scan apart"
    )
