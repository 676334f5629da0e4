"""Writing small HDF5 files, for the tests of their layouts."""

import h5py
import numpy as np


def write(path, content, mode="w"):
    """A value may be a pair of data and attributes."""
    with h5py.File(path, mode) as file:
        for name, value in content.items():
            file[name], attrs = value if isinstance(value, tuple) else (value, {})
            if attrs:
                file[name].attrs.update(attrs)
    return path


def exchange(scan, **more):
    content = {
        "exchange/data": scan.counts,
        "exchange/data_white": np.stack([scan.flat - 5, scan.flat + 5]),
        "exchange/data_dark": scan.dark[None],
        "exchange/theta": scan.degrees,
    } | {name.replace("__", "/"): value for name, value in more.items()}
    return {name: value for name, value in content.items() if value is not None}
