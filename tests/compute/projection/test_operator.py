import numpy as np
import pytest
from ellipses import Ellipses, rms, turn
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import napari_flowct as fct


@settings(max_examples=40)
@given(
    n=st.sampled_from([5, 16, 37, 270]),
    rows=st.sampled_from([None, 1, 6]),
    beam=st.sampled_from([fct.ParallelBeam, fct.FanBeam, fct.ConeBeam]),
    shift=st.floats(-0.3, 0.3),
    speed=st.floats(0, 30),
    time=st.floats(0, 2),
    conserve=st.sampled_from(["brightness", "mass"]),
)
def test_back_projection_is_the_transpose(n, rows, beam, shift, speed, time, conserve):
    rng, shape = np.random.default_rng(0), (n, n) if rows is None or n > 99 else (rows, n, n)
    distances = () if beam is fct.ParallelBeam else (1.5 * n, n)
    acquisition = fct.Acquisition(
        np.zeros((14, *shape[:-1])),
        turn(7, 2),
        geometry=beam(*distances, center=n * (0.5 + shift)),
        views_per_scan=7,
    )
    velocity = [ndimage.gaussian_filter(rng.normal(0, speed, shape), 2) for _ in shape]
    operator = fct.projector(acquisition, fct.Flow.steady(velocity), time=time, conserve=conserve)
    image, data = rng.random(operator.shape[1]), rng.random(operator.shape[0])
    assert data @ (operator @ image) == pytest.approx(image @ (operator.T @ data), rel=1e-5)


@pytest.mark.parametrize("center", [None, 27.3])
def test_straight_parallel_rays_are_astras(center):
    astra = pytest.importorskip("astra")
    angles, image = turn(45), np.random.default_rng(0).random((64, 64), np.float32)
    geometry = astra.create_proj_geom("parallel", 1.0, 64, angles)
    if center:
        geometry = astra.geom_postalignment(geometry, 31.5 - center)
    theirs = astra.create_projector("linear", geometry, astra.create_vol_geom(64, 64))
    kept, expected = astra.create_sino(image, theirs)
    astra.data2d.delete(kept), astra.projector.delete(theirs)
    acquisition = fct.Acquisition(expected, angles, geometry=fct.ParallelBeam(center))
    ours = fct.projector(acquisition, time=0.5) @ image.ravel()
    assert abs(ours - expected.ravel()).max() < 1e-4 * expected.max()


def test_straight_fan_rays_agree_with_astra():
    astra = pytest.importorskip("astra")
    angles, image = turn(45, arc=2 * np.pi), Ellipses((64, 64)).image()
    geometry = astra.create_proj_geom("fanflat", 1.5, 64, angles, 120, 60)
    theirs = astra.create_projector("line_fanflat", geometry, astra.create_vol_geom(64, 64))
    kept, expected = astra.create_sino(image, theirs)
    astra.data2d.delete(kept), astra.projector.delete(theirs)
    acquisition = fct.Acquisition(expected, angles, geometry=fct.FanBeam(120, 60, pixel_size=1.5))
    ours = fct.projector(acquisition, time=0.5) @ image.ravel()
    assert rms(ours - expected.ravel()) < 0.01 * rms(expected)


SLICE = Ellipses((96, 96), [[0.2, 0.15], [-0.1, -0.05]], (4, -3))
VOLUME = Ellipses((32, 40, 40), [[-0.25, 0.05, 0], [0, 0.05, 0.2], [0.05, -0.2, 0]], (3, 2, -2))


@pytest.mark.parametrize("conserve", ["brightness", "mass"])
@pytest.mark.parametrize(
    ("thing", "geometry", "limit"),
    [
        (SLICE, fct.ParallelBeam(44.2), 0.008),
        (SLICE, fct.FanBeam(130, 0, 50.6), 0.008),
        (VOLUME, fct.ParallelBeam(), 0.025),
        (VOLUME, fct.ConeBeam(80, 0, 20.3), 0.025),
    ],
)
def test_bent_rays_match_moving_ellipses(thing, geometry, limit, conserve):
    acquisition = thing.scan(turn(24), geometry, mass=conserve == "mass", views_per_scan=24)

    def miss(flow):
        operator = fct.projector(acquisition, flow, time=0.5, conserve=conserve)
        return rms(operator @ thing.image().ravel() - acquisition.data.ravel()) / rms(
            acquisition.data
        )

    assert miss(thing.flow) < limit
    assert miss(None) > 4 * limit


def test_a_flow_of_another_size_is_refused():
    acquisition = Ellipses((16, 16)).scan(turn(8))
    with pytest.raises(fct.InputError, match=r"\(20, 20\).*\(16, 16\)"):
        fct.projector(acquisition, Ellipses((20, 20)).flow, time=0.5)
