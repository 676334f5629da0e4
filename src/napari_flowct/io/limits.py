"""Quick refusals: of what is too large, and of files that cannot be read."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from napari_flowct.compute.errors import Cancelled, InputError

MOST_VIEWS = 10_000_000
MOST_PIXELS_A_SIDE = 32_768
MOST_TEXT_BYTES = 100_000_000
# Less than this is never worth asking the system about.
_SMALL_BYTES = 2**27


def require_size(name: str, n_views: int, n_rows: int, n_columns: int) -> None:
    if n_views > MOST_VIEWS or max(n_rows, n_columns) > MOST_PIXELS_A_SIDE:
        raise InputError(
            f"{name} claims {n_views:,} views of {n_rows:,} by {n_columns:,} pixels. The limits "
            f"are {MOST_VIEWS:,} views and {MOST_PIXELS_A_SIDE:,} pixels a side. Check the order "
            "of its axes and that it is not damaged, or split it."
        )


def require_memory(what: str, n_bytes: int) -> None:
    if n_bytes > _SMALL_BYTES and n_bytes > (free := psutil.virtual_memory().available):
        raise InputError(
            f"{what} needs {n_bytes / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB is free. "
            "Read fewer scans or rows, or with binning, from HDF5, Zarr, TIFF or NPY."
        )


def damaged(path: Path, cause: object) -> InputError:
    return InputError(
        f"{path} could not be read: {cause}. "
        "If it is damaged, cut short or still being written, copy it again."
    )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in whatever goes wrong. Libraries raise all sorts of errors on a bad one."""
    try:
        yield
    except (InputError, Cancelled):
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist. Check its name, or put it back.") from error
    except Exception as error:
        raise damaged(path, str(error).rstrip(".") or type(error).__name__) from error
