"""Zingers: stray rays that brighten a few pixels of one view."""

import numpy as np

# (view, column) steps to the values that a zinger of up to three columns does not reach.
_AROUND = np.array([(v, c) for v in (-1, 1) for c in (-1, 0, 1)] + [(0, c) for c in (-3, -2, 2, 3)])


def find_zingers(
    views: np.ndarray, depth: float, *, strict: bool = False
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Their places in successive `(view, row, column)` line integrals, and values to put there.

    A zinger lies below all its neighbors in its line and in the views beside it, by `depth` more
    than these differ. A pore or a crack shows in those views too. At the rim of the object the
    neighbors differ much, but unless `strict` it is enough there to be brighter than the air.
    """
    padded = np.pad(views, [(1, 1), (0, 0), (3, 3)], "reflect")
    beside = np.minimum(padded[1:-1, :, 1:-5], padded[1:-1, :, 5:-1])
    view, row, column = np.nonzero(views < beside - depth)
    around = padded[view + 1 + _AROUND[:, :1], row, column + 3 + _AROUND[:, 1:]]
    low, high = around.min(axis=0), around.max(axis=0)
    allowance = high - low if strict else np.clip(low, 0, high - low)
    found = views[view, row, column] < low - depth - allowance
    return (view[found], row[found], column[found]), np.median(around, axis=0)[found]
