"""The flow of large data, against the flow at the binning where they fit in memory.

    python benchmarks/detail.py [slice] [volume]

slice: 3 scans of 2048 columns, of grains about 3 pixels wide.
volume: 4 scans of 256^3, with and without a budget of 1 GB, each run in a process of its own.

The grains are Gaussian and ride on a flow that is no spline: vortices, and in a volume a wavy
squeeze. Their views have a closed form, so they owe nothing to the projectors.
"""

import math
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numba
import numpy as np
from commands import RUNS, run_costs

import napari_flowct as fct


class Grains:
    def __init__(self, size, rows, count, width, speed):
        rng = np.random.default_rng(0)
        self.size, self.rows, self.width, self.speed = size, rows, width, speed
        radius, bearing = 0.42 * size * np.sqrt(rng.random(count)), 2 * np.pi * rng.random(count)
        height = (rows > 1) * 1.1 * rows * (rng.random(count) - 0.5)
        self.start = np.array([height, radius * np.sin(bearing), radius * np.cos(bearing)])

    def velocity(self, points):
        z, y, x = 2 * np.pi * np.asarray(points) / self.size
        rise = (self.rows > 1) * -0.4 * np.sin(z) * (1 + 0.5 * np.cos(x))
        swirl = np.cos(1.5 * x) * np.sin(1.5 * y), -np.sin(1.5 * x) * np.cos(1.5 * y)
        return self.speed * np.array([rise, *swirl])

    def views(self, scans, count, noise):
        """Grains go straight for 16 views at a time."""
        rng, points, step = np.random.default_rng(1), self.start, 16 / count
        for first in range(0, scans * count, 16):
            change = step * self.velocity(points + step / 2 * self.velocity(points))
            for k in range(16):
                view = np.zeros((self.rows, self.size), np.float32)
                _add_shadows(view, points, change, k / 16, np.pi * (first + k) / count, self.width)
                yield view + rng.normal(0, noise, view.shape).astype(np.float32)
            points = points + change

    def error(self, flow, scans):
        """The mean error among the grains, in pixels a scan."""
        axes = [np.arange(n) - (n - 1) / 2 for n in (self.rows, self.size, self.size)]
        points = np.array(np.meshgrid(*(axis[::4] for axis in axes), indexing="ij"))
        inside = (np.hypot(*points[1:]) < 0.38 * self.size) & (abs(points[0]) <= 0.45 * self.rows)
        true, errors = self.velocity(points)[-len(flow.shape) :], []
        for t in range(1, scans):
            found = flow.velocity(t).reshape(len(true), self.rows, self.size, -1)[:, ::4, ::4, ::4]
            errors.append(np.linalg.norm(found - true, axis=0)[inside].mean())
        return np.mean(errors)


@numba.njit(fastmath=True)
def _add_shadows(view, points, change, share, angle, width):
    (rows, columns), reach = view.shape, math.ceil(3.5 * width)
    cos, sin = math.cos(angle), math.sin(angle)
    for k in range(points.shape[1]):
        y, x = points[1, k] + share * change[1, k], points[2, k] + share * change[2, k]
        u = x * cos - y * sin + (columns - 1) / 2
        v = points[0, k] + share * change[0, k] + (rows - 1) / 2
        for row in range(max(int(v) - reach + 1, 0), min(int(v) + reach + 1, rows)):
            for column in range(max(int(u) - reach + 1, 0), min(int(u) + reach + 1, columns)):
                squared = (row - v) ** 2 + (column - u) ** 2
                view[row, column] += (
                    width * math.sqrt(2 * math.pi) * math.exp(-squared / 2 / width**2)
                )


def row(what, flow, error, seconds, memory=""):
    print(
        f"| {what} | {flow.report['binning']} | {error:.4f} | {seconds:.0f} s | {memory} |",
        flush=True,
    )


def wide_slice(size=2048, scans=3, views=1536):
    grains = Grains(size, 1, size * size // 40, 1.2, 4.0)
    data = np.array(list(grains.views(scans, views, 8.0)))[:, 0]
    acquisition = fct.Acquisition(data, np.pi * np.arange(len(data)) / views)
    for what, binning in ("binning=4", 4), ("default", None):
        times = []
        for _ in range(RUNS):
            start = time.perf_counter()
            flow = fct.estimate_flow(acquisition, binning=binning)
            times.append(time.perf_counter() - start)
        seconds = np.median(times)
        row(f"{scans} x {size} x {size}, {what}", flow, grains.error(flow, scans), seconds)


def volume(size=256, scans=4):
    grains = Grains(size, size, size**3 // 4000, 2.5, 2.0)
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "grains.h5")
        with h5py.File(source, "w") as file:
            data = file.create_dataset("exchange/data", (scans * size, size, size), "f4")
            file["exchange/theta"] = 180 * np.arange(len(data)) / size
            for index, view in enumerate(grains.views(scans, size, 2.0)):
                data[index] = view
        flows, settings = {}, Path(folder, "smooth.toml")
        settings.write_text("[flow]\nbodies = false\n")  # or each grain would be tried as one
        for budget in "1GB", "16GB":
            flags = "--memory", budget, "--until", "flow", "--no-align", "--settings", settings
            seconds, peak = run_costs(source, Path(folder, budget), (size - 1) / 2, *flags)
            flows[budget] = seconds, f"{peak / 1e9:.2f} GB"
        for budget, costs in flows.items():  # only now, to keep this process small
            flow = fct.load(Path(folder, budget, "grains.ome.zarr")).flow
            row(f"{scans} x {size}^3, budget {budget}", flow, grains.error(flow, scans), *costs)


if __name__ == "__main__":
    parts = {"volume": volume, "slice": wide_slice}  # a child's peak starts at its parent's
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    fct.run(fct.simulate(size=32, rows=16, scans=3, views=32).acquisition)  # compiles the kernels
    print("| Images | Last binning | Flow error | Time | Peak memory |\n" + "|---" * 5 + "|")
    for name in sys.argv[1:] or parts:
        parts[name]()
