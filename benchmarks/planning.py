"""The time that `plan` foresees, against the time taken: medians of three. Run it alone.

python benchmarks/planning.py
"""

import time
import warnings

import numpy as np

import napari_flowct as fct
from napari_flowct.compute.projection.pace import _pace_of

FAN, CONE = fct.FanBeam(900, 0), fct.ConeBeam(200, 0)
CASES = {
    "10 x 256 x 256": {"phantom": "logo", "motion": "rotation", "size": 256, "scans": 10},
    "6 x 256 x 256, 40 views": {"motion": "vortex", "size": 256, "scans": 6, "views": 40},
    "4 x 384 x 384, fan": {
        "motion": "vortex",
        "size": 384,
        "scans": 4,
        "views": 360,
        "geometry": FAN,
    },
    "4 x 48 x 96 x 96": {"motion": "compression", "size": 96, "rows": 48, "scans": 4, "views": 96},
    "3 x 64 x 64 x 64, cone": {
        "motion": "rise",
        "size": 64,
        "rows": 64,
        "scans": 3,
        "views": 128,
        "geometry": CONE,
    },
    "20 x 128 x 128": {
        "phantom": "textured",
        "motion": "shift",
        "size": 128,
        "scans": 20,
        "speed": 0.2,
    },
    # The plan's factors were not fitted to these.
    "3 x 768 x 768": {
        "phantom": "textured",
        "motion": "shear",
        "size": 768,
        "scans": 3,
        "views": 600,
    },
    "3 x 24 x 160 x 160": {"motion": "rotation", "size": 160, "rows": 24, "scans": 3, "views": 120},
    "3 x 1280 x 1280": {"motion": "saddle", "size": 1280, "scans": 3, "views": 800},
    "3 x 128 x 160 x 160": {"motion": "vortex", "size": 160, "rows": 128, "scans": 3, "views": 160},
    "5 x 192 x 192, a crack": {"motion": "crack", "size": 192, "scans": 5},
}


def planned_and_taken(acquisition):
    _pace_of.cache_clear()  # as in a new process
    planned, start = sum(fct.plan(acquisition).seconds.values()), time.perf_counter()
    fct.run(acquisition)
    return planned, time.perf_counter() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore", fct.Notice)
    fct.run(fct.simulate(size=32, rows=16, scans=3, views=32).acquisition)  # compiles the kernels
    print("| Images | Planned | Taken | Ratio |\n|---|---|---|---|")
    for name, scene in CASES.items():
        acquisition = fct.simulate(**{"phantom": "porous", "noise": 1} | scene).acquisition
        planned, taken = np.median([planned_and_taken(acquisition) for _ in range(3)], axis=0)
        print(f"| {name} | {planned:.1f} s | {taken:.1f} s | {taken / planned:.2f} |", flush=True)
