"""The defaults beside the published method and general tools, on simulated scans.

    python benchmarks/accuracy.py [CASE...]

Needs the `benchmark` extra. The peers get the benefit of the truth: ASTRA's CGLS is stopped at its
best iteration, and scikit-image's flows use the better of two settings on those frames.
"""

import sys

import numpy as np
from scipy import ndimage
from skimage.registration import optical_flow_ilk, optical_flow_tvl1

import napari_flowct as fct

COMMON = {"size": 192, "scans": 5, "views": 150, "noise": 1.5}
CASES = {
    "rotation": {"phantom": "logo", "motion": "rotation"},
    "fast shift": {"phantom": "porous", "motion": "shift", "speed": 7, "scans": 3},
    "vortex": {"phantom": "porous", "motion": "vortex"},
    "shear zone": {"phantom": "porous", "motion": "shear"},
    "oscillating": {"phantom": "textured", "motion": "saddle", "timing": "oscillating"},
    "jolt": {"phantom": "porous", "motion": "rotation", "timing": "jolt"},
    "load steps": {"phantom": "textured", "motion": "compression", "timing": "steps"},
    "24 views": {"phantom": "porous", "motion": "vortex", "views": 24, "scans": 8},
    "12 interlaced views": {
        "phantom": "porous",
        "motion": "vortex",
        "views": 12,
        "scans": 8,
        "order": "interlaced",
        "speed": 0.4,
    },
    "24 random views": {"phantom": "porous", "motion": "vortex", "views": 24, "order": "random"},
    "wave": {"phantom": "porous", "motion": "wave"},
    "orbit": {"phantom": "textured", "motion": "orbit"},
    "front": {"phantom": "porous", "motion": "front", "scans": 6},
    "slip": {"phantom": "porous", "motion": "slip"},
    "crack": {"phantom": "porous", "motion": "crack"},
    "grains": {"phantom": "textured", "motion": "grains"},
    "two scans": {"phantom": "textured", "motion": "vortex", "scans": 2},
    "bare edges": {"phantom": "logo", "motion": "vortex"},
    "still": {"phantom": "textured", "motion": "none"},
}
EDGE = 0.05
CGLS_ITERATIONS = (4, 6, 9, 14)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def best_cgls(simulation):
    middle = simulation.acquisition.n_scans // 2 + 0.5
    truth = simulation.images([middle])

    def frames(iterations, times=None):
        return fct.reconstruct(
            simulation.acquisition, method="cgls", times=times, iterations=iterations
        )

    return frames(min(CGLS_ITERATIONS, key=lambda count: rms(frames(count, [middle]) - truth)))


def compare(options):
    simulation, motionless = fct.simulate(**options), fct.simulate(**{**options, "motion": "none"})
    acquisition, truth = simulation.acquisition, simulation.images()
    pairs = range(len(truth) - 1)
    true = [simulation.flow.displacement(k + 0.5, k + 1.5) for k in pairs]
    edges = [np.abs(np.gradient(image)).max(axis=0) > EDGE for image in truth]
    for k in pairs:  # a pixel on a border holds two bodies, and has no one true motion
        bodies = simulation.flow.bodies(k + 0.5)
        edges[k] &= ndimage.minimum_filter(bodies, 3) == ndimage.maximum_filter(bodies, 3)

    def flow_error(displacement):
        misses = [np.linalg.norm(displacement(k) - true[k], axis=0)[edges[k]] for k in pairs]
        return rms(np.concatenate(misses))

    frames = best_cgls(simulation)

    def peer(method, name, values):
        return min(
            flow_error(lambda k, value=value: method(frames[k], frames[k + 1], **{name: value}))
            for value in values
        )

    ours, paper = (fct.estimate_flow(acquisition, method=m) for m in ("spline", "horn-schunck"))
    flows = [flow_error(lambda k, f=f: f.displacement(k + 0.5, k + 1.5)) for f in (ours, paper)]
    flows += [
        peer(optical_flow_tvl1, "attachment", (5, 15)),
        peer(optical_flow_ilk, "radius", (7, 15)),
    ]
    k = len(truth) // 2
    images = [
        rms(fct.correct(acquisition, ours)[k] - truth[k]),
        rms(fct.correct(acquisition, paper, method="lsqr", times=[k + 0.5])[0] - truth[k]),
        rms(frames[k] - truth[k]),
        rms(best_cgls(motionless)[k] - motionless.images()[k]),
    ]
    return flows, images


def table(heads, rows):
    print("| Case |", " | ".join(heads), "|\n|" + "---|" * (len(heads) + 1))
    for name, values in rows.items():
        print(f"| {name} |", " | ".join(f"{value:.3f}" for value in values), "|")
    print()


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(CASES):
        sys.exit(f"{__doc__}\nCases: {', '.join(CASES)}")
    results = {name: compare({**COMMON, **CASES[name]}) for name in sys.argv[1:] or CASES}
    table(["Default", "Horn-Schunck", "TV-L1", "ILK"], {n: r[0] for n, r in results.items()})
    heads = ["Default", "Published", "Uncorrected CGLS", "CGLS, object at rest"]
    table(heads, {n: r[1] for n, r in results.items()})
