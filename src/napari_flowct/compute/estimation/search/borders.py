"""Where bodies end: at air, at thin necks, where the motion jumps, and where another one fits."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_flowct.compute.simd.filters import blur, gradient

# As shares of the densest matter: a gap below the first parts bodies, and air is below the second.
_GAP, _AIR = 0.25, 0.08
_SMALLEST = 4  # pixels a side: a smaller speck shows too little to have a motion of its own
_NECK = 0.8  # grains touch where matter is this much thinner than in both
_NECK_STEPS = 32
_COMPACT = 1.3  # grains fill less than this many cubes around the largest ball within them
_NORMALS = {2: 90, 3: 500}  # of the planes that are tried
_MOST_POINTS = 5000
_UNFIT = 1.7  # times the misfit elsewhere: most smooth motion leaves under 1.4, most slips 2 to 8
_SMALLER_SIDE = 0.05  # of the matter, at least
# In pixels: a motion's misfit is averaged over the first, and a border is smooth over the second.
_POOL, _SMOOTH = 1.2, 4.0
_TENSION, _SWEEPS = 1.5, 8  # of a border, in units of the usual misfit


def pieces_of_matter(image: np.ndarray) -> np.ndarray:
    """Labels of the parts of an image that air separates. Air is 0."""
    soft = blur(image, 0.6)
    densest = np.quantile(soft[soft > 0.1 * soft.max()], 0.9) if soft.max() > 0 else np.inf
    dense = without_specks(ndimage.label(soft > _GAP * densest)[0])
    # The rims of dense matter are faint too, so faint matter counts only at a distance.
    far = ~ndimage.maximum_filter(dense > 0, 2 * _SMALLEST - 1)
    faint, count = ndimage.label(far & (blur(image, 1.5) > _AIR * densest))
    return without_specks(np.where(dense, dense + count, faint))


def without_specks(labels: np.ndarray) -> np.ndarray:
    """Numbered anew from the largest to the smallest, with specks as air."""
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    smallest = np.prod(np.minimum(labels.shape, _SMALLEST))
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes >= smallest)]
    numbers = np.zeros(len(sizes), np.int32)
    numbers[order] = np.arange(len(order)) + 1
    return numbers[labels]


def cut_at_necks(labels: np.ndarray) -> np.ndarray:
    """Cut pieces where they are thin, if that gives grains and not the struts of a foam."""
    from skimage.morphology import h_maxima
    from skimage.segmentation import watershed

    depth = blur(ndimage.distance_transform_edt(labels > 0).astype(np.float32), 0.7)
    heights = np.rint(_NECK_STEPS * np.log(np.maximum(depth, 1)) / -np.log(_NECK))
    cores = h_maxima(heights.astype(np.uint16), _NECK_STEPS)  # whole numbers sort far quicker
    seeds = ndimage.label(cores, np.ones((3,) * labels.ndim))[0]
    grains = without_specks(watershed(-depth, seeds, mask=labels > 0))
    sizes = np.bincount(grains.ravel())[1:]
    radii = ndimage.maximum(depth, grains, np.arange(len(sizes)) + 1)
    cubes = np.prod(np.minimum.outer(2 * np.asarray(radii), labels.shape), axis=1)
    return grains if 0 < sizes.sum() < _COMPACT * cubes.sum() else labels


def completed(given: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """A user's labels, numbered from 1 in their order. Matter left out is one more body."""
    names, numbers = np.unique(given, return_inverse=True)
    labels = numbers.reshape(given.shape) + bool(names[0])
    others = without_specks(1 * ((pieces > 0) & ~ndimage.maximum_filter(labels > 0, 5)))
    return np.where(others, labels.max() + 1, labels)


def plane_of_jump(
    moves: np.ndarray, misfits: np.ndarray, inside: np.ndarray, width: float
) -> tuple[np.ndarray, float] | None:
    """The normal and the offset of the plane across which `(channel, i, *cells)` moves jump most.

    A smooth field spreads a jump into a ridge of strain, about `width` cells to each side. Strain
    is summed over each plane, as in Hough's transform, and held against the planes nearby. A band
    that only shears has a ridge too. Without large `misfits` there, the result is None.
    """
    points = np.argwhere(inside)
    if not len(points := points[:: len(points) // _MOST_POINTS + 1]):
        return None
    slopes = np.array([[gradient(part)[:, *points.T] for part in move] for move in moves])
    strain = np.sqrt(np.square(slopes + slopes.swapaxes(1, 2)).sum(axis=(0, 1, 2)))
    strain = np.log1p(strain / (np.median(strain) + 1e-30))
    best, found = 0.0, None
    for normal in _normals(inside.shape):
        depths = points @ normal
        layers = np.rint(depths - depths.min()).astype(int)
        sums = np.stack([np.bincount(layers, values) for values in (np.ones(len(points)), strain)])
        near, wide = (
            ndimage.gaussian_filter1d(sums, w, mode="constant") for w in (width / 2, 2 * width)
        )
        ridges = (near[1] - near[0] * wide[1] / (wide[0] + 1e-9)) / np.sqrt(near[0] + 1)
        ridges *= np.abs(np.cumsum(sums[0]) / len(points) - 0.5) < 0.5 - _SMALLER_SIDE
        if ridges.max() > best:
            best, found = ridges.max(), (normal, float(depths.min() + ridges.argmax()))
    if found is None:
        return None
    is_near, misfits = np.abs(points @ found[0] - found[1]) < 1, misfits[*points.T]
    near, far = (misfits[side].sum() / max(side.sum(), 1) for side in (is_near, ~is_near))
    return found if near > _UNFIT * far else None


def _normals(shape: tuple[int, ...]) -> np.ndarray:
    """Evenly spread over a half circle, or by the golden angle over a half sphere."""
    ndim = 2 if len(shape) == 2 or shape[0] < _SMALLEST else 3
    steps = (np.arange(_NORMALS[ndim]) + 0.5) / _NORMALS[ndim]
    heights = steps * (ndim == 3)
    angles = np.pi * (steps if ndim == 2 else (3 - np.sqrt(5)) * len(steps) * steps)
    level = np.sqrt(1 - heights**2)
    return np.stack([heights, level * np.sin(angles), level * np.cos(angles)], axis=1)[
        :, -len(shape) :
    ]


def redrawn(owners: np.ndarray, misfits: Sequence[np.ndarray], inside: np.ndarray) -> np.ndarray:
    """Which of some bodies each pixel goes to, from its `misfits` under their motions.

    Borders are drawn tight by blurring and choosing in turns (Merriman, Bence and Osher, 1992).
    """
    pooled = np.stack([blur(misfit * inside, _POOL) for misfit in misfits])
    usual = np.median(pooled.min(axis=0)[inside]) + 1e-30
    costs = np.log1p(pooled / usual)
    for _ in range(_SWEEPS):
        shares = np.stack([blur(owners == k, _SMOOTH) for k in range(len(misfits))])
        owners = np.argmin(np.where(shares > 0.02, costs - _TENSION * shares, np.inf), axis=0)
    return np.argmax([blur((owners == k) * inside, 3.0) for k in range(len(misfits))], axis=0)
