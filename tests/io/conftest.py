from types import SimpleNamespace

import numpy as np
import pytest
from discs import projections


@pytest.fixture
def scan():
    """Two scans of 20 views, as line integrals and as the counts of an uneven detector."""
    degrees = 9.0 * np.arange(40)
    integrals = projections(np.deg2rad(degrees))
    dark = 100 + np.random.default_rng(0).random((6, 64), np.float32)
    flat = dark + np.linspace(8000, 9000, 6 * 64, dtype=np.float32).reshape(6, 64)
    return SimpleNamespace(
        degrees=degrees,
        angles=np.deg2rad(degrees),
        integrals=integrals,
        counts=dark + (flat - dark) * np.exp(-integrals),
        flat=flat,
        dark=dark,
    )


@pytest.fixture
def same(scan):
    """Assert that an acquisition is the scan, or the given part of its line integrals."""

    def check(acquisition, expected=None, atol=1e-4):
        expected = scan.integrals if expected is None else expected
        assert acquisition.data.shape == expected.shape
        np.testing.assert_allclose(np.asarray(acquisition.data), expected, atol=atol)
        np.testing.assert_allclose(acquisition.angles, scan.angles, atol=1e-6)

    return check
