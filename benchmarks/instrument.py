"""Alignment and the removal of faults, on simulated scans.

python benchmarks/instrument.py
"""

import time
import warnings

import numpy as np

import napari_flowct as fct

COMMON = {"phantom": "porous", "motion": "vortex", "scans": 3, "noise": 0.5}
VOLUME = {"size": 64, "rows": 48, "views": 96, "noise": 0.2, "motion": "compression"}
CASES = {
    "no fault": {},
    "shaken by 1.5": {"faults": {"jitter": 1.5, "offset": 2.4}},
    "shaken by 12, axis 20 off": {"size": 256, "faults": {"jitter": 12, "offset": -20}},
    "one scan, shaken by 2": {"scans": 1, "motion": "none", "faults": {"jitter": 2, "offset": 3}},
    "30 views, shaken by 1.5": {"views": 30, "faults": {"jitter": 1.5, "offset": 2}},
    "fan, shaken by 2": {"geometry": fct.FanBeam(250, 0), "faults": {"jitter": 2, "offset": -4}},
    "volume, tilted by 2°": {**VOLUME, "faults": {"jitter": 1, "tilt_degrees": 2}},
    "cone, tilted by 3°": {
        **VOLUME,
        "geometry": fct.ConeBeam(160, 0),
        "faults": {"jitter": 1, "offset": 2, "tilt_degrees": -3},
    },
    "stripes, zingers, flicker": {"faults": {"stripes": 0.03, "zingers": 3e-4, "flicker": 0.02}},
}
AS_GIVEN = fct.Settings(
    read={"remove_stripes": False, "remove_drift": False},
    align={"center": False, "tilt": False, "shifts": False},
)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def measure(options):
    simulation = fct.simulate(**options)
    true, truth = simulation.aligned, simulation.images()
    plain, plain_seconds = timed(fct.run, simulation.acquisition, settings=AS_GIVEN)
    fitted = fct.run(simulation.acquisition)
    center = (true.data.shape[-1] - 1) / 2 if true.geometry.center is None else true.geometry.center
    misses = fitted.shifts - (0 if true.shifts is None else true.shifts)
    return [
        abs(fitted.geometry.center - center),
        np.rad2deg(abs(fitted.geometry.tilt - true.geometry.tilt)),
        np.sqrt(np.square(misses).sum(axis=1).mean()),
        *(np.sqrt(np.mean((next(iter(r.images.values())) - truth) ** 2)) for r in (plain, fitted)),
        timed(fct.align, simulation.acquisition)[1] / plain_seconds,
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", fct.Notice)
    fct.run(fct.simulate(size=48, scans=2, faults={"jitter": 1}).acquisition)  # compiles
    heads = ["Center", "Tilt (°)", "Shifts", "Image, as given", "Image, fitted", "Time"]
    print("| Case |", " | ".join(heads), "|\n|" + "---|" * (len(heads) + 1))
    for name, options in CASES.items():
        *errors, ratio = measure(COMMON | options)
        print(f"| {name} |", " | ".join(f"{value:.3f}" for value in errors), f"| {ratio:.2f} |")
