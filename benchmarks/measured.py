"""The defaults on two public dynamic series with few views.

    FLOWCT_DATA=FOLDER python benchmarks/measured.py

FOLDER holds gel/data_72.nxs, and chest/data_I0By6_120p.mat and image_HighDose.mat.
docs/measured-data.md says where they come from.
"""

import os
import sys
from pathlib import Path

import astra
import numpy as np
from scipy.io import loadmat

import napari_flowct as fct


def relative(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def row(name, acquisition, error):
    result = fct.run(acquisition)
    print(f"| {name} | {error(result.frames):.4f} | {error(result.corrected):.4f} |", flush=True)


def gel(folder, step):
    """ASTRA projects the images at the angles that were not used."""
    whole = fct.read(folder / "gel/data_72.nxs")
    beam, n, pixel = whole.geometry, whole.data.shape[-1], whole.image_pixel_size
    unused = np.arange(72) % step > 0
    fan = astra.create_proj_geom(
        "fanflat", 1, n, whole.angles[:72][unused], beam.source_to_axis / pixel, 0
    )
    rays = astra.OpTomo(astra.create_projector("strip_fanflat", fan, astra.create_vol_geom(n, n)))
    centered = fct.FanBeam(beam.source_to_axis, beam.axis_to_detector, pixel_size=beam.pixel_size)
    few = fct.Acquisition(
        whole.data[::step], whole.angles[::step], geometry=centered, views_per_scan=72 // step
    )
    others = whole.data.reshape(-1, 72, n)[:, unused]
    row(
        f"Gel, {72 // step} views a turn",
        few,
        lambda images: relative(pixel * np.stack([rays.FP(image) for image in images]), others),
    )


def chest(folder, step):
    """Against the high-dose images in the inscribed circle, with one gain fitted."""
    views = loadmat(folder / "chest/data_I0By6_120p.mat")["dataAll"].T
    truth = np.rot90(loadmat(folder / "chest/image_HighDose.mat")["uTarget"]).transpose(2, 0, 1)
    gates, degrees = (index[::step] for index in np.nonzero(views.any(axis=2)))
    acquisition = fct.Acquisition(
        views[gates, degrees],
        np.deg2rad(degrees),
        geometry=fct.FanBeam(22, 13.2, pixel_size=0.02),
        views_per_scan=np.bincount(gates),
    )
    circle = np.hypot(*(np.indices(truth.shape[1:]) - 174.5)) < 175

    def error(images):
        found, true = (part[:, circle].astype(float) for part in (images, truth))
        return relative(found * np.vdot(found, true) / np.vdot(found, found), true)

    row(f"Chest, about {120 // step} views a phase", acquisition, error)


def data_folder() -> Path:
    if not (name := os.environ.get("FLOWCT_DATA")):
        sys.exit("FLOWCT_DATA is not set to a folder of scans; see docs/measured-data.md.")
    if not (folder := Path(name).expanduser()).is_dir():
        sys.exit(f"FLOWCT_DATA is {name!r}, which is no folder.")
    return folder


if __name__ == "__main__":
    if sys.argv[1:]:
        sys.exit(__doc__)
    folder = data_folder()
    print("| Data | Frames (FBP) | Default |\n|---|---|---|")
    for series, steps in (gel, (2, 4)), (chest, (1, 2)):
        for step in steps:
            series(folder, step)
