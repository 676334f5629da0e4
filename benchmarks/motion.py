"""Motion within a single scan, and how well the error bars match the real errors.

python benchmarks/motion.py
"""

import warnings

import numpy as np

import napari_flowct as fct

FAN = fct.FanBeam(source_to_axis=400, axis_to_detector=0)
TURN = {"size": 192, "scans": 1, "views": 300, "noise": 1.0, "geometry": FAN}
HALF = {**TURN, "views": 200, "geometry": None}
SINGLE = {
    "Full turn, shift": {**TURN, "motion": "shift", "speed": 3},
    "Full turn, vortex": {**TURN, "motion": "vortex"},
    "Full turn, still": {**TURN, "motion": "none"},
    "Half turn, shift": {**HALF, "motion": "shift", "speed": 2},
    "Half turn, compression": {**HALF, "motion": "compression"},
    "Half turn, vortex": {**HALF, "motion": "vortex"},
}
SERIES = {"size": 192, "scans": 5, "views": 150, "noise": 1.5}
BARS = {
    "vortex": {"phantom": "porous", "motion": "vortex"},
    "two scans": {"phantom": "textured", "motion": "vortex", "scans": 2},
    "bare edges": {"phantom": "logo", "motion": "vortex"},
    "oscillating": {"phantom": "textured", "motion": "saddle", "timing": "oscillating"},
    "orbit": {"phantom": "textured", "motion": "orbit"},
    "front": {"phantom": "porous", "motion": "front", "scans": 6},
    "crack": {"phantom": "porous", "motion": "crack"},
    "grains": {"phantom": "textured", "motion": "grains"},
}
EDGE = 0.05


def on_edges(simulation, field_at):
    """`(component, point)`, from the middle of each scan."""
    edges = (np.abs(np.gradient(image)).max(axis=0) > EDGE for image in simulation.images())
    return np.hstack([field_at(k + 0.5)[:, where] for k, where in enumerate(edges)])


def single(options):
    simulation = fct.simulate("porous", **options)
    scan, truth = simulation.acquisition, simulation.images()
    flows = fct.estimate_flow(scan), fct.Flow.steady(np.zeros((2, *scan.image_shape)))
    true = on_edges(simulation, simulation.flow.velocity)
    misses = [np.linalg.norm(on_edges(simulation, f.velocity) - true, axis=0).mean() for f in flows]
    images = (fct.correct(scan, flow) for flow in (*flows, simulation.flow))
    return *misses, *(np.sqrt(np.mean(np.square(image - truth))) for image in images)


def bars(options):
    simulation = fct.simulate(**{**SERIES, **options})
    flow = fct.estimate_flow(simulation.acquisition)
    misses = abs(on_edges(simulation, lambda t: flow.velocity(t) - simulation.flow.velocity(t)))
    stated = on_edges(simulation, flow.uncertainty)
    return np.median(misses), np.median(stated), np.mean(misses > 2 * stated)


def table(heads, row, cases):
    print("| Case |", " | ".join(heads), "|\n|" + "---|" * (len(heads) + 1))
    for name, options in cases.items():
        print(f"| {name} |", " | ".join(f"{value:.3f}" for value in row(options)), "|", flush=True)
    print()


if __name__ == "__main__":
    warnings.simplefilter("ignore", fct.Notice)
    table(["Flow", "With no flow", "Image", "With no flow", "With the true flow"], single, SINGLE)
    table(["Real error", "Stated error", "Share past twice the stated"], bars, BARS)
