"""The defaults on studies that are drawn at random. Only the statistics count, never one study.

python benchmarks/population.py [FIRST_SEED LAST_SEED]
"""

import sys
import warnings

import numpy as np
from scipy import ndimage

import napari_flowct as fct

SMOOTH = ["shift", "rotation", "saddle", "vortex", "shear", "compression", "wave", "orbit", "front"]
BROKEN = ["slip", "crack", "grains"]
TIMINGS = ["steady", "speeding", "oscillating", "settling", "jolt", "steps"]
FAULTS = {"stripes": 0.005, "flicker": 0.01, "zingers": 2e-4}
EDGE = 0.05


def draw(seed):
    """The options of `simulate`. Every eighth study is a volume."""
    rng, is_volume = np.random.default_rng(seed), seed % 8 == 7
    size, is_fan = 64 if is_volume else 128, rng.random() < 0.4
    beam = fct.ConeBeam if is_volume else fct.FanBeam
    motions = ["none"] if rng.random() < 0.08 else BROKEN if rng.random() < 0.2 else SMOOTH
    return {
        "phantom": str(rng.choice(["porous", "textured", "logo"], p=[0.45, 0.45, 0.1])),
        "motion": str(rng.choice(motions)),
        "timing": str(rng.choice(TIMINGS)),
        "speed": round(float(np.exp(rng.uniform(np.log(0.4), np.log(2)))), 2),
        "size": size,
        "rows": 24 if is_volume else None,
        "scans": int(rng.integers(2, 5 if is_volume else 8)),
        "views": int(size * rng.choice([0.25, 0.5, 1]) * (1.5 if is_fan else 1)),
        "order": str(rng.choice(["even", "interlaced", "golden"], p=[0.7, 0.2, 0.1])),
        "geometry": beam(3 * size, 0) if is_fan else None,
        "photons": round(float(np.exp(rng.uniform(np.log(3000), np.log(50000))))),
        "faults": {"offset": round(rng.uniform(-1.5, 1.5), 2)} | (FAULTS if seed % 3 == 0 else {}),
        "seed": seed,
    }


def judged(simulation, time):
    """Matter at an edge. A pixel on the border of two bodies has no one true motion."""
    image, labels = simulation.images([time])[0], simulation.flow.bodies(time)
    is_pure = ndimage.minimum_filter(labels, 3) == ndimage.maximum_filter(labels, 3)
    return is_pure & (image > 0.1) & (np.abs(np.gradient(image)).max(axis=0) > EDGE)


def outcome(seed):
    options = draw(seed)
    simulation = fct.simulate(**options)
    result, lengths = fct.run(simulation.acquisition), []
    for start in np.arange(options["scans"] - 1) + 0.5:
        true, found = (f.displacement(start, start + 1) for f in (simulation.flow, result.flow))
        span = {"since": start, "times": [start + 1], "grid": "reference"}
        stated = fct.measure(result.flow, "displacement", error=True, **span)[0]
        lengths.append(
            np.linalg.norm([found - true, true, stated], axis=1)[:, judged(simulation, start)]
        )
    error, motion, bar = np.hstack(lengths).mean(axis=1)
    truth = simulation.images()
    ours, plain = (np.std(images - truth) for images in (result.corrected, result.frames))
    trusted = result.assessment.trusted
    print(
        f"{seed:4} error {error:.3f} of {motion:.2f}, bar {bar:.3f}, image {ours / plain:.2f}, "
        f"trusted {trusted}:",
        *(options[name] for name in ("phantom", "motion", "timing", "scans", "views", "order")),
        file=sys.stderr,
    )
    return error, motion, bar, ours / plain, trusted


def main(first=0, last=48):
    warnings.simplefilter("ignore", fct.Notice)
    error, motion, bar, image, trusted = np.transpose([*map(outcome, range(first, last))])
    moves, trusted = motion > 1e-3, trusted.astype(bool)
    wrong = error > 0.1 + 0.05 * motion
    figures = {
        "Median flow error, in pixels": f"{np.median(error[moves]):.3f}",
        "Flow error that nine in ten stay under": f"{np.percentile(error[moves], 90):.3f}",
        "Wrong flows": wrong.sum(),
        "Wrong, trusted, and past twice the error bar": (wrong & trusted & (error > 2 * bar)).sum(),
        "Right, but not trusted": (~wrong & ~trusted).sum(),
        "Median of the error bar over the real error": f"{np.median((bar / error)[moves]):.1f}",
        "Median image error over that of FBP": f"{np.median(image):.2f}",
        "Images that are worse than FBP": (image > 1).sum(),
    }
    print(f"| Of {last - first} studies | Default |\n|---|---|")
    for name, value in figures.items():
        print(f"| {name} | {value} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
