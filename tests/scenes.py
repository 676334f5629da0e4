"""Small simulated experiments that several tests share."""

from functools import cache

import numpy as np
import pytest
from ellipses import grid

import napari_flowct as fct

# Limits that the estimator does not reach; see docs/limits.md.
LATE_JOLT = pytest.mark.xfail(reason="a jolt that few directions see is fitted as smooth motion")
WIDE_AT_REST = pytest.mark.xfail(reason="away from a front, the error bar is far too wide")
SHARP_START = pytest.mark.xfail(reason="the velocity is rounded off where a motion starts at once")


@cache
def simulated(phantom="porous", *, keep=None, **options):
    """A simulation; `keep` is "top" or "bottom" to scan only that part of the phantom."""
    options = {"size": 96, "scans": 4, "views": 80, "noise": 0.5, **options}
    if keep:
        whole, y = (
            fct.simulate(phantom, "none", size=96, scans=1, views=2).images()[0],
            grid((96, 96))[0],
        )
        phantom = whole * (y < -12 if keep == "top" else y > 8)
    return fct.simulate(phantom, seed=int(keep == "top"), **options)


@cache
def changing(change):
    """Five scans of a still object that changes from scan 2 on, and its true images."""
    still = simulated(motion="none", scans=5)
    before, (y, x) = still.images()[0], grid((96, 96))
    if change == "crack":
        extra, amounts = -before * (abs(y - 0.3 * x) < 0.8), [0, 0, 1, 1, 1]
    elif change == "agent":
        extra, amounts = (1 - before) * (np.hypot(y, x - 10) < 18), [0, 0, 0.3, 0.6, 0.8]
    else:  # a faint spot in one scan only
        extra, amounts = 0.25 * (np.hypot(y - 5, x) < 3), [0, 0, 1, 0, 0]
    shadow = fct.simulate(abs(extra), "none", scans=5, views=80).acquisition.data * np.sign(
        extra.sum()
    )
    data = still.acquisition.data + np.repeat(amounts, 80)[:, None] * shadow
    return fct.Acquisition(data, still.acquisition.angles), before + np.multiply.outer(
        amounts, extra
    )
