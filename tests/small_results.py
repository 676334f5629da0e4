"""A made-up result with every part, and ways to look at results on disk."""

import numpy as np

import napari_flowct as fct
from napari_flowct.compute.estimation.checks.assessment import Assessment


def small_result(shape=(6, 6), **changes):
    """Three scans of 30 seconds, with 0.25 mm pixels. Its numbers are counted, not random."""

    def counted(*size):
        return np.arange(np.prod(size), dtype=np.float32).reshape(size) / 8

    ndim = len(shape)
    flow = fct.Flow(
        counted(2, ndim, *[4] * ndim) / 16,
        [0.5, 2.5],
        shape=shape,
        spacing=5.0,
        origin=(-5.0,) * ndim,
        static=counted(*shape) < 0.75,
        confidence=np.full((2,) * ndim, 0.5, np.float32),
        report={"motion": "smooth", "smoothness": 0.25},
    )
    parts = {
        "geometry": fct.FanBeam(100, 100, 2.25, pixel_size=0.5, unit="mm"),
        "n_scans": 3,
        "times": [0.5, 1.5, 2.5],
        "seconds_per_scan": 30.0,
        "frames": counted(3, *shape),
        "flow": flow,
        "corrected": -counted(3, *shape),
        "assessment": Assessment(np.array([1.0, 2, 3]), np.array([4.0, 5, 6]), 0.5),
        "settings": {"format": 1, "correct": {"neighbors": 1}},
        "chosen": {"correct": {"smoothing": 0.125}},
        "notes": ("The center was found.",),
    }
    return fct.Result(**parts | changes)


def assert_same_flow(found, expected):
    for name in "coefficients", "times", "shape", "spacing", "origin", "static", "confidence":
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), strict=True)
    assert found.report == expected.report


def contents(folder):
    """Every file below a folder, with its bytes."""
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}
