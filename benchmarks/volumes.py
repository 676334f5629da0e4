"""Time and peak memory of `flowct run` on volumes, from file to corrected result.

    python benchmarks/volumes.py [volume] [budget] [length] [--size 256] [--folder FOLDER]

volume: 4 scans of SIZE^3 with SIZE views each, under budgets of 4 GB and of 1 GB.
budget: a series whose input file is four times its memory budget.
length: 3, 30 and 300 scans of 48^3.

The object is a cloud of Gaussian blobs that turns and is squeezed along the axis. Its views have a
closed form, so they owe nothing to the projectors and are quick to write at any size.
"""

import argparse
import math
import tempfile
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np
from commands import run_costs
from dask.utils import parse_bytes

import napari_flowct as fct

BLOBS = 300  # at most; a small volume gets fewer


class Cloud:
    def __init__(self, size, rows):
        rng = np.random.default_rng(0)
        self.size, self.rows = size, rows
        count = min(BLOBS, size * size * rows // 3000 + 10)
        self.radius = 0.4 * size * np.sqrt(rng.random(count))
        self.bearing = 2 * np.pi * rng.random(count)
        self.height = rows * (rng.random(count) - 0.5)
        self.width = np.maximum(1.2, size * rng.uniform(0.008, 0.025, count))

    def _profiles(self, count, centers):
        positions = np.arange(count) - (count - 1) / 2
        return np.exp(-0.5 * ((positions - centers[:, None]) / self.width[:, None]) ** 2)

    def _at(self, t):
        """At full size the rim moves 2 pixels a scan, and the top by up to 1."""
        squeeze = 1 - min(0.1, 8 / self.rows) * np.sin(t / 4)
        return self._profiles(self.rows, self.height * squeeze), self.bearing + min(
            0.08, 5 / self.size
        ) * t

    def view(self, t, angle):
        rows, bearing = self._at(t)
        columns = self._profiles(self.size, self.radius * np.cos(bearing - angle))
        return (rows.T * self.width * math.sqrt(2 * math.pi)) @ columns

    def slice(self, t, row):
        rows, bearing = self._at(t)
        y = self._profiles(self.size, -self.radius * np.sin(bearing))
        return (y.T * rows[:, row]) @ self._profiles(self.size, self.radius * np.cos(bearing))


def write_series(path, cloud, scans, views):
    rng, times = np.random.default_rng(1), np.arange(scans * views) / views
    with h5py.File(path, "w") as file:
        data = file.create_dataset("exchange/data", (len(times), cloud.rows, cloud.size), "f4")
        file["exchange/theta"] = 180 * times
        for index, t in enumerate(times):
            data[index] = cloud.view(t, np.pi * t) + rng.normal(0, 0.5, data.shape[1:])


def measure(folder, size, rows, scans, views, budget, *flags):
    """Run a series, print a table row, and return seconds and bytes."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        source, cloud = Path(scratch, "cloud.h5"), Cloud(size, rows)
        write_series(source, cloud, scans, views)
        output = Path(scratch, "out")
        seconds, peak = run_costs(source, output, (size - 1) / 2, "--memory", budget, *flags)
        result, truth = fct.load(output / "cloud.ome.zarr"), cloud.slice(1.5, rows // 4)
        before, after = (
            np.sqrt(np.mean((np.asarray(images[1, rows // 4]) - truth) ** 2))
            for images in (result.frames, result.corrected)
        )
        print(
            f"| {scans} x {rows} x {size} x {size} | {views} | {source.stat().st_size / 1e9:.3g} GB"
            f" | {budget} | {peak / 1e9:.2f} GB | {seconds:.0f} s | {before:.3f} | {after:.3f} |",
            flush=True,
        )
    return seconds, peak


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("cases", nargs="*", default=["volume", "budget", "length"])
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--budget", default="550MB", help="the budget of the second case")
    parser.add_argument("--folder", help="where to put the files while they are needed")
    args = parser.parse_args()
    size, folder = args.size, args.folder
    fct.run(fct.simulate(size=32, rows=16, scans=3, views=32).acquisition)  # compiles the kernels
    print("| Images | Views a scan | Input | Budget | Peak | Time | Error before | after |")
    print("|---" * 8 + "|")
    if "volume" in args.cases:
        for budget in "4GB", "1GB":
            measure(folder, size, size, 4, size, budget)
    if "budget" in args.cases:
        # Small images, many views and a binned flow give the most data for the least computing.
        columns, rows, views = 48, 32, 512
        scans = math.ceil(parse_bytes(args.budget) / (columns * rows * views))
        measure(folder, columns, rows, scans, views, args.budget, "--flow-binning", "3")
    if "length" in args.cases:
        small = 48
        runs = {n: measure(folder, small, small, n, small, "4GB") for n in (3, 30, 300)}
        for few, many in pairwise(runs):
            seconds, memory = np.divide(runs[many], runs[few])
            print(f"{few} to {many} scans: time x {seconds:.1f}, memory x {memory:.2f}")


if __name__ == "__main__":
    main()
