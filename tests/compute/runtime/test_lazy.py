import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_flowct import InputError
from napari_flowct.compute.runtime.lazy import from_fetch, joined, lazy, transposed

VALUES = np.arange(7 * 5 * 6).reshape(7, 5, 6)
keys = st.tuples(*(st.slices(n) | st.integers(-n, n - 1) for n in VALUES.shape))


@given(keys, st.slices(4))
def test_slices_of_slices_read_as_numpy_does(key, again):
    array = joined([lazy(VALUES[:3]), transposed(lazy(VALUES[3:].T), [2, 1, 0])])
    np.testing.assert_array_equal(np.asarray(array[key]), VALUES[key], strict=True)
    if VALUES[key].ndim:
        np.testing.assert_array_equal(np.asarray(array[key][..., again]), VALUES[key][..., again])


def test_only_the_views_and_rows_asked_for_are_read():
    boxes = []
    array = from_fetch(lambda box: boxes.append(box) or VALUES[box], VALUES.shape, VALUES.dtype)
    np.testing.assert_array_equal(array[[0, 1, 5]][:, 2:4], VALUES[[0, 1, 5], 2:4])
    assert [box[:2] for box in boxes] == [(slice(0, 2), slice(2, 4)), (slice(5, 6), slice(2, 4))]


def test_loading_more_than_fits_is_refused_with_the_size():
    with pytest.raises(InputError, match=r"4,000,000\.0 GB.*binning"):
        np.asarray(from_fetch(None, (10**5,) * 3, np.float32))
