"""Refusing early what cannot fit."""

import psutil

from napari_flowct.compute.errors import InputError


def require_memory(needed: int) -> None:
    """Refuse a job that this computer could not hold even if it did nothing else."""
    total = psutil.virtual_memory().total
    if needed > total:
        raise InputError(
            f"This needs about {needed / 1e9:.0f} GB of memory, and the computer has "
            f"{total / 1e9:.0f} GB. Crop or bin the data, or stream it to disk with `flowct run`."
        )
