import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import napari_flowct as fct
from napari_flowct.compute.measurement.acquisition import views_around
from napari_flowct.compute.reconstruction.chunks import Cutter, largest_rise


def size(part, count):
    return math.prod(part.data.shape) + count * math.prod(part.image_shape)


@given(
    scans=st.integers(1, 20),
    rows=st.integers(1, 30),
    moments=st.lists(st.floats(0, 1), min_size=1, max_size=25),
    budget=st.integers(0, 5000),
    margins=st.tuples(st.integers(0, 2), st.integers(0, 3)),
    cone=st.booleans(),
)
def test_chunks_cover_the_images_once_and_fit_if_any_can(
    scans, rows, moments, budget, margins, cone
):
    geometry = fct.ConeBeam(20, 0) if cone else fct.ParallelBeam()
    angles = np.arange(4 * scans) * np.pi / (2 if cone else 4)
    acquisition = fct.Acquisition(
        np.zeros((4 * scans, rows, 4)), angles, geometry=geometry, views_per_scan=4
    )
    times = scans * np.array(moments)
    cutter = Cutter(acquisition, times, size, *margins)
    layout = cutter.cut(budget)
    covered = np.zeros((len(times), rows), int)
    for chunk in layout.chunks:
        covered[chunk.images, chunk.slab] += 1
        assert chunk.rows.start <= chunk.slab.start < chunk.slab.stop <= chunk.rows.stop
        assert size(chunk.select(acquisition), len(times[chunk.images])) <= layout.peak
        for time in times[chunk.images]:
            views = views_around(acquisition, time)
            assert 4 * chunk.scans.start <= views.start < views.stop <= 4 * chunk.scans.stop
    assert (covered == 1).all()
    assert layout.peak <= max(budget, cutter.cut(0).peak)


def test_the_margin_counts_a_brief_jump_by_its_length_and_not_its_speed():
    coefficients = np.zeros((3, 3, 4, 4, 4))
    coefficients[1, 0] = -250
    jump = fct.Flow(coefficients, [0.99, 1, 1.01], shape=(4, 4, 4), spacing=4, origin=(-4,) * 3)
    assert largest_rise(jump, 3, 2) == 3
    assert largest_rise(fct.Flow.steady(np.full((3, 4, 4, 4), 1.4)), 5, 3) == 5
