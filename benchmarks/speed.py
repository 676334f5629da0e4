"""Speed as ratios to peers in one run. Run it alone on an idle machine.

    python benchmarks/speed.py [pair] [avx2] [fbp] [job] [svmbir] [wide] [volume] [threads]
        [region] [growth] [start]

Needs the `benchmark` extra.
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import astra
import numpy as np
import psutil

import napari_flowct as fct
from napari_flowct.compute.runtime.threads import thread_count

SLICES = {"phantom": "logo", "motion": "rotation", "size": 256, "scans": 10, "noise": 2}
VORTEX = {"phantom": "porous", "motion": "vortex", "size": 256, "scans": 5, "noise": 2}
WIDE = VORTEX | {"size": 1024, "scans": 4, "views": 720}
SQUEEZE = {
    "phantom": "porous",
    "motion": "compression",
    "size": 96,
    "rows": 48,
    "scans": 4,
    "views": 96,
    "noise": 1,
}
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+64bit"}


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def medians(*jobs, repeats=5):
    """The median time of each job; they take turns after the first has warmed up."""
    jobs[0]()
    return np.median([[seconds(job) for job in jobs] for _ in range(repeats)], axis=0)


def row(what, ours, theirs, peer):
    print(f"| {what} | {peer} | {theirs / ours:.3g} | {ours:.3g} s | {theirs:.3g} s |", flush=True)


def random_scan(shape, views, geometry=None):
    geometry = geometry or fct.ParallelBeam()
    arc = np.pi if isinstance(geometry, fct.ParallelBeam) else 2 * np.pi
    data = np.random.default_rng(0).random((views, *shape[:-1]), np.float32)
    return fct.Acquisition(data, np.arange(views) * arc / views, geometry=geometry)


def bent_pair(shape, views):
    """Forward and back through a vortex, in a volume also a squeeze, with no air to skip."""
    *z, y, x = np.indices(shape, np.float32) - np.reshape(shape, (-1, *[1] * len(shape))) / 2
    spin = 0.07 * np.exp(-(x * x + y * y) / (0.3 * shape[-1]) ** 2)
    flow = fct.Flow.steady([*(-0.03 * height for height in z), spin * x, -spin * y])
    operator = fct.projector(random_scan(shape, views), flow, time=0.5)
    image = np.random.default_rng(0).random(operator.shape[1], np.float32) + 1
    return lambda: operator.T @ (operator @ image)


def astra_operator(n, angles):
    geometry = astra.create_proj_geom("parallel", 1.0, n, angles)
    return astra.OpTomo(astra.create_projector("linear", geometry, astra.create_vol_geom(n, n)))


def astra_pair(shape, views):
    operator = astra_operator(shape[-1], np.arange(views) * np.pi / views)
    slices = np.ones((np.prod(shape[:-2], dtype=int), shape[-1] ** 2), np.float32)
    return lambda: [operator.T @ (operator @ image) for image in slices]


def clock_rate():
    if frequency := psutil.cpu_freq():
        return frequency.current * 1e6
    return float("nan")


def pair(cases=(((256, 256), 180), ((1024, 1024), 720))):
    for shape, views in cases:
        ours, theirs = medians(bent_pair(shape, views), astra_pair(shape, views), repeats=3)
        target = ", AVX2 only" if os.environ.get("NUMBA_CPU_NAME") == "haswell" else ""
        what = f"Bent pair, {' x '.join(map(str, shape))}, {views} views{target}"
        row(what, ours, theirs, "ASTRA's straight pair")


def avx2():
    """Most laptops have no AVX-512. Numba chooses its target once, so this takes a process."""
    code = "import speed; speed.pair()"
    options = {"env": os.environ | AVX2, "cwd": Path(__file__).parent}
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], check=True, **options)


def fbp():
    from algotom.rec.reconstruction import fbp_reconstruction

    for n, views in (256, 180), (1024, 720):
        scan = random_scan((n, n), views)

        def algotom(scan=scan, center=(n - 1) / 2):
            fbp_reconstruction(scan.data, center, angles=scan.angles, apply_log=False, gpu=False)

        algotom()
        times = medians(lambda scan=scan: fct.reconstruct(scan), algotom, repeats=9)
        row(f"FBP, {n} x {n}, {views} views", *times, "algotom")


def whole_job(**scene):
    acquisition = fct.simulate(**scene).acquisition
    return acquisition, lambda: fct.correct(acquisition, fct.estimate_flow(acquisition))


def job():
    acquisition, ours = whole_job(**SLICES)

    def theirs():
        for scan in acquisition.scans:
            operator = astra_operator(256, acquisition.angles[scan])
            operator.reconstruct("CGLS", acquisition.data[scan], 20)

    what = "Flow and correction, 10 scans of 256 x 256"
    row(what, *medians(ours, theirs, repeats=3), "20 uncorrected ASTRA CGLS iterations a scan")


def svmbir():
    """The peer takes each scan as if nothing moved, with its own prior and default settings."""
    from svmbir import recon

    for what, scene in ("5 scans of 256 x 256", VORTEX), ("4 scans of 48 x 96 x 96", SQUEEZE):
        acquisition, ours = whole_job(**scene)
        with tempfile.TemporaryDirectory() as matrices:

            def theirs(acquisition=acquisition, matrices=matrices):
                angles = acquisition.angles[acquisition.scans[0]]
                for scan in acquisition.scans:
                    views = acquisition.data[scan].reshape(
                        len(angles), -1, acquisition.data.shape[-1]
                    )
                    recon(views, angles, svmbir_lib_path=matrices, verbose=0)

            theirs()  # makes its matrix
            row(
                f"Flow and correction, {what}",
                *medians(ours, theirs, repeats=3),
                "svmbir, uncorrected",
            )


def wide():
    acquisition, ours = whole_job(**WIDE)
    times = medians(lambda: fct.reconstruct(acquisition), ours, repeats=3)
    row("Flow and correction, 4 scans of 1024 x 1024", *times[::-1], "Our FBP of the same scans")


def rtk_fdk(scan):
    import itk
    from itk import RTK

    n, image_type = scan.data.shape[-1], itk.Image[itk.F, 3]
    distance = scan.geometry.source_to_axis
    geometry = RTK.ThreeDCircularProjectionGeometry.New()
    for angle in np.rad2deg(scan.angles):
        geometry.AddProjection(distance, distance, angle)
    views = itk.image_from_array(scan.data)
    views.SetOrigin([-(n - 1) / 2, -(n - 1) / 2, 0])

    def run():
        volume = itk.image_from_array(np.zeros((n, n, n), np.float32))
        volume.SetOrigin([-(n - 1) / 2] * 3)
        fdk = RTK.FDKConeBeamReconstructionFilter[image_type].New()
        fdk.SetInput(0, volume)
        fdk.SetInput(1, views)
        fdk.SetGeometry(geometry)
        fdk.Update()

    run()
    return run


def volume():
    pair([((128, 128, 128), 128)])
    scan = random_scan((160, 160, 160), 240, fct.ConeBeam(500, 0))
    times = medians(lambda: fct.reconstruct(scan), rtk_fdk(scan), repeats=3)
    row("FDK, 160 x 160 x 160, 240 views", *times, "RTK")


def threads():
    def on(count, work):
        def run():
            fct.set_threads(count)
            work()
            fct.set_threads(None)

        return run

    scan = random_scan((1024, 1024), 720)
    series = fct.simulate(**VORTEX | {"size": 512, "scans": 4, "views": 360}).acquisition
    for what, work, repeats in [
        ("Bent pair, 256 x 256", bent_pair((256, 256), 180), 201),
        ("Bent pair, 1024 x 1024", bent_pair((1024, 1024), 720), 5),
        ("Bent pair, 128 x 128 x 128", bent_pair((128, 128, 128), 128), 5),
        ("FBP, 1024 x 1024", lambda: fct.reconstruct(scan), 51),
        ("`run`, 4 scans of 512 x 512", lambda: fct.run(series), 3),
    ]:
        times = medians(on(2, work), on(1, work), repeats=repeats)
        row(f"{what}, two threads", *times, "One thread")


def region():
    acquisition = fct.simulate(**WIDE).acquisition
    boxes = ((300, 556), (420, 676)), None
    jobs = (partial(fct.run, acquisition, None, fct.Settings(region=box)) for box in boxes)
    row("`run`, a sixteenth of 4 scans of 1024 x 1024", *medians(*jobs, repeats=3), "The whole")


def growth():
    print("\n| Pixels | Views | ns a pixel and view | Peak memory over image and data |")
    print("|---|---|---|---|")
    for n in 256, 512, 1024, 2048:
        views = n // 2
        work = bent_pair((n, n), views)
        (duration,) = medians(work, repeats=3)
        tracemalloc.start()
        work()
        share = tracemalloc.get_traced_memory()[1] / (4 * n * (n + views))
        tracemalloc.stop()
        print(f"| {n} | {views} | {duration / (n * n * views) * 1e9:.2f} | {share:.1f} |")


def start():
    def python(code):
        return lambda: subprocess.run([sys.executable, "-c", code], check=True, cwd=Path.home())

    discover = "import npe2; npe2.PluginManifest.from_distribution('napari-flowct')"
    ours, bare = medians(
        python(f"import napari_flowct; {discover}"), python("import npe2.manifest")
    )
    print(f"\nImport and plugin discovery add {ours - bare:.2f} s to importing npe2.")
    code = "import napari_flowct as f; f.run(f.simulate(size=128).acquisition)"

    def twice():
        with tempfile.TemporaryDirectory() as cache:
            run = partial(subprocess.run, check=True, env=os.environ | {"NUMBA_CACHE_DIR": cache})
            return [
                seconds(partial(run, [sys.executable, "-W", "ignore", "-c", code]))
                for _ in range(2)
            ]

    first, second = np.median([twice() for _ in range(3)], axis=0)
    print(f"A first run takes {first:.0f} s, which is {first / second:.1f} times the second.")


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (pair, avx2, fbp, job, svmbir, wide, volume, threads, region, growth, start)
    }
    warnings.simplefilter("ignore", fct.Notice)
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    print(f"{thread_count()} threads at {clock_rate() / 1e9:.1f} GHz\n")
    print("| Ours | Peer | Times as fast | Our time | Peer's time |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or parts:
        parts[name]()
