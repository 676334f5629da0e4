import sys
from contextlib import suppress

import numpy as np
import pytest
from scipy.sparse.linalg import lsqr

import napari_flowct as fct
from napari_flowct.compute.projection.astra_door import DEFAULT_ITERATIONS


@pytest.fixture
def astra():
    return pytest.importorskip("astra", reason="ASTRA has no build for this platform")


def still(**options):
    return fct.simulate("porous", "none", size=48, scans=1, views=72, **options)


@pytest.mark.parametrize("method", DEFAULT_ITERATIONS)
@pytest.mark.parametrize(
    "geometry", [fct.ParallelBeam(20.3, pixel_size=0.1), fct.FanBeam(30, 15, 26, pixel_size=0.6)]
)
def test_off_center_scans_give_the_right_gray_values(astra, method, geometry):
    simulation = still(geometry=geometry)
    truth, images = simulation.images(), fct.reconstruct(simulation.acquisition, method=method)
    assert np.linalg.norm(images - truth) < 0.15 * np.linalg.norm(truth)
    assert images.sum() == pytest.approx(truth.sum(), rel=0.02)


def test_cgls_keeps_its_search_directions_from_one_pass_to_the_next(astra):
    acquisition = still().acquisition
    expected = lsqr(fct.projector(acquisition, time=0.5), acquisition.data.ravel(), iter_lim=4)[0]
    images = fct.reconstruct(acquisition, method="cgls", iterations=4)
    np.testing.assert_allclose(images.ravel(), expected, atol=0.02)


def test_a_stack_is_reconstructed_slice_by_slice_and_may_hold_empty_ones(astra):
    flat = still().acquisition
    stack = fct.Acquisition(flat.data[:, None] * [[1], [0], [2]], flat.angles)
    image = fct.reconstruct(flat, method="cgls", iterations=3)[0]
    volume = fct.reconstruct(stack, method="cgls", iterations=3)[0]
    np.testing.assert_allclose(volume, [image, 0 * image, 2 * image], atol=1e-4)


@pytest.mark.parametrize("cancel", [False, True])
def test_no_object_outlives_a_finished_or_cancelled_run(astra, monkeypatch, cancel):
    made = []
    for module, name, exists in [
        (astra, "create_projector", astra.projector.volume_geometry),
        (astra.data2d, "create", astra.data2d.get),
        (astra.data2d, "link", astra.data2d.get),
        (astra.algorithm, "create", astra.algorithm.run),
    ]:

        def record(*arguments, make=getattr(module, name), exists=exists):  # noqa: B008
            made.append((exists, make(*arguments)))
            return made[-1][1]

        monkeypatch.setattr(module, name, record)

    def watcher(stage, fraction):
        if cancel and 0 < fraction < 1:
            raise fct.Cancelled

    acquisition, images = still().acquisition, None
    with fct.watch(watcher), suppress(fct.Cancelled):
        images = fct.reconstruct(acquisition, method="sirt", iterations=3)
    assert (images is None) == cancel
    assert len(made) == 4
    for exists, handle in made:
        with pytest.raises(astra.log.AstraError):
            exists(handle)


def test_without_astra_the_message_says_what_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "astra", None)
    with pytest.raises(fct.InputError, match="astra-toolbox"):
        fct.reconstruct(still().acquisition, method="sirt")


def test_cone_beam_is_refused_with_the_methods_that_serve():
    acquisition = still(rows=2, geometry=fct.ConeBeam(100, 0)).acquisition
    with pytest.raises(fct.InputError, match="fbp or lsqr"):
        fct.reconstruct(acquisition, method="cgls")
