import numpy as np
import pytest
from ellipses import Ellipses, rms, turn

import napari_flowct as fct
from napari_flowct.compute.reconstruction.cone_slabs import leveled, slab_images

THING = Ellipses((40, 32, 32), [[-0.02, 0, 0], [0, 0, 0.05], [0, -0.05, 0]], (0.8, 0, 0))
SLAB = slice(6, 17)


@pytest.fixture(scope="module", params=[{}, {"center": 14.2, "center_row": 24.5}])
def cone(request):
    return THING.scan(turn(130, 2, 2 * np.pi), fct.ConeBeam(120, 0, **request.param))


def test_a_slab_is_that_of_the_whole_fdk(cone):
    times = np.array([0.5, 1.2])
    frames = fct.reconstruct(cone, times=times, filter="hann")
    np.testing.assert_allclose(
        slab_images(cone, SLAB, times=times, filter="hann"), frames[:, SLAB], atol=1e-4
    )
    bent = fct.correct(cone, THING.flow, method="fbp", times=times)
    assert rms(slab_images(cone, SLAB, times=times, flow=THING.flow) - bent[:, SLAB]) < 1e-3


def test_leveled_views_are_those_of_a_stack_of_fans(cone):
    fans, flow = leveled(cone, THING.flow, SLAB, "brightness")
    true = THING.scan(cone.angles, fct.FanBeam(120, 0)).data[:, SLAB]
    assert (fans.data.shape[-1], flow.shape) == (34, (11, 32, 32))
    errors = [rms(fans.data[:, 2:-2, 1:-1] - true[:, k : k + 7]) for k in (1, 2, 3)]
    assert errors[1] < 0.05 * rms(true)  # FDK itself errs so much near the tip of an ellipsoid
    assert errors[1] < 0.7 * min(errors[::2])  # one row up or down
