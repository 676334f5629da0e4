"""Telling from a few images what a set of files is, where their names leave a doubt."""

from itertools import combinations

import numpy as np

# Images are compared at this many blocks a side, where noise is small and shapes remain.
_BLOCKS = 16
# One difference is clearly less than another at this share of it.
_CLEARLY = 0.5


def outline(images: np.ndarray) -> np.ndarray:
    """`(image, row, column)` as the means of a few blocks."""
    images = np.nan_to_num(np.asarray(images, float), posinf=0, neginf=0)
    for axis in 1, 2:
        blocks = np.array_split(images, min(_BLOCKS, images.shape[axis]), axis)
        images = np.stack([block.mean(axis) for block in blocks], axis)
    return images


def are_views(images: np.ndarray, views: np.ndarray) -> bool | None:
    """Whether the outlines of some images show the object as those of its `views` do.

    Flats and darks do not change as the stage turns, and lack the shadow that all views share.
    None means a shadow so faint that it may be matter which came or went.
    """
    turning = _change(views)
    apart = _distance(_shapes(images).mean(axis=0), _shapes(views).mean(axis=0))
    if _change(images) < _CLEARLY * turning or apart > max(turning, _CLEARLY * views.std()):
        return False
    ours, theirs = (_shapes(each - each.mean(axis=0)) for each in (images, views))
    turns_alike = np.vdot(ours, theirs) > _CLEARLY * np.linalg.norm(ours) * np.linalg.norm(theirs)
    # Matter that moves makes some places brighter and others darker; a shadow only darkens.
    difference = images.mean(axis=0) - views.mean(axis=0)
    is_balanced = abs(difference.mean()) <= _CLEARLY * np.abs(difference).mean()
    return True if turns_alike or is_balanced else None


def growth(images: np.ndarray) -> float:
    """How much further the later outlines get from the first than the second is.

    It is large along the views of a scan, and small from scan to scan at one place of the stage,
    even if every second scan is mirrored.
    """
    distances = [_distance(images[0], image) for image in images[1:]]
    return max(distances) - distances[0]


def runs_on(first: np.ndarray, last: np.ndarray, following: np.ndarray) -> bool:
    """Whether the image after a group goes on from the group's last, and not from its first."""
    return _distance(last, following) < (1 + _CLEARLY) / 2 * _distance(first, following)


def _shapes(images: np.ndarray) -> np.ndarray:
    """Images apart from their brightness."""
    return images - images.mean(axis=(1, 2), keepdims=True)


def _change(images: np.ndarray) -> float:
    """The usual difference between two images."""
    return float(np.median([_distance(*pair) for pair in combinations(_shapes(images), 2)]))


def _distance(image: np.ndarray, other: np.ndarray) -> float:
    return float(np.abs(image - other).mean())
