"""Where bodies end: at air, along ridges of strain, and where another motion fits the scans."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_flowct.compute.estimation.models.rigid import UNSEEN
from napari_flowct.compute.motion.field import Flow, displacements_on
from napari_flowct.compute.motion.partition import Partition, nearest_labels, regions
from napari_flowct.compute.motion.sampling import smooth_displacements
from napari_flowct.compute.runtime.lazy import with_margins
from napari_flowct.compute.simd.filters import blur, gradient

# As shares of the densest matter: a gap below the first parts bodies, and air is below the second.
_GAP, _AIR = 0.25, 0.08
_LEAST_SUPPLE = 4  # spacings a side
_SMALLEST = 4  # pixels a side: a smaller speck shows too little to have a motion of its own
# A smooth flow spreads a jump over about two spacings. A ridge of strain is a border if the jump is
# this large, in pixels per scan, and its strain is this many times that on both sides.
_LEAST_JUMP, _CONTRAST = 0.1, 2.5
_STEEP = 4.0  # times the strain a spacing aside: waves on a coarse grid reach about 3
_INNER = 0.8  # of the radius: further out, a flow may bend in the air
_TELLING = 0.02  # of all matter: the flow around a smaller piece is mostly that of its neighbors
_NECK = 0.8  # grains touch where matter is this much thinner than in both
_COMPACT = 1.3  # grains fill less than this many cubes around the largest ball within them
_REACH = 4  # pixels that a border may move in one round
_POOL = 1.5  # pixels over which the misfit of a motion is averaged
_LOYALTY = 0.85  # another body's misfit must be this much lower, or a pixel stays
_COMPARED = 3  # scans on each side


def least_supple(shape: tuple[int, ...], spacing: float) -> float:
    """The pixels that a body needs to show more than a rigid motion."""
    return float(np.prod(np.minimum(shape, _LEAST_SUPPLE * spacing)))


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


def cut_at_cracks(labels: np.ndarray, flow: Flow, time: float, n_scans: int) -> np.ndarray:
    """Cut pieces along the ridges of a smooth flow's strain, by a watershed.

    A flow cannot resolve a ridge within a small piece, so that stays whole.
    """
    is_large = np.bincount(labels.ravel()) >= least_supple(labels.shape, flow.spacing)
    if not is_large[1:].any():
        return labels
    step = _step(flow)
    strain = _strain(flow, step, time, n_scans)
    matter = _every(labels, step) > 0
    width = round(4 * flow.spacing / step)
    ridges = ndimage.white_tophat(strain, width)
    least = _least_strain(flow)
    if (
        not matter.any()
        or (ridges[matter] <= max(least, (_CONTRAST - 1) * np.median(strain[matter]))).all()
    ):
        return labels
    from skimage.segmentation import watershed

    inside = ndimage.binary_fill_holes(ndimage.binary_closing(matter, iterations=2) | matter)
    basins = watershed(strain, mask=inside)
    parts = nearest_labels(_merged(basins, strain, least))
    parts = parts[
        np.ix_(
            *(
                np.minimum((np.arange(n) + step // 2) // step, m - 1)
                for n, m in zip(labels.shape, parts.shape, strict=True)
            )
        )
    ]
    return crossed(labels, parts * is_large[labels])


def may_slip(flow: Flow, n_scans: int) -> bool:
    """Whether a smooth flow's strain has a ridge as narrow as that of a jump."""
    step = _step(flow)
    strain = _strain(flow, step, n_scans / 2, n_scans)
    beside = ndimage.grey_opening(strain, 2 * round(flow.spacing / step) + 1)
    y, x = (np.linspace(-1, 1, n) for n in strain.shape[-2:])
    is_ridge = strain > np.maximum(_STEEP * beside, beside + _least_strain(flow))
    return bool(is_ridge[..., np.hypot(y[:, None], x) < _INNER].any())


def cut_at_necks(labels: np.ndarray) -> np.ndarray:
    """Cut pieces where they are thin, if that gives grains and not the struts of a foam."""
    from skimage.morphology import h_maxima
    from skimage.segmentation import watershed

    depth = blur(ndimage.distance_transform_edt(labels > 0).astype(np.float32), 0.7)
    cores = h_maxima(np.log(np.maximum(depth, 1)), -np.log(_NECK))
    seeds = ndimage.label(cores, np.ones((3,) * labels.ndim))[0]
    grains = crossed(labels, watershed(-depth, seeds, mask=labels > 0))
    sizes = np.bincount(grains.ravel())[1:]
    radii = ndimage.maximum(depth, grains, np.arange(len(sizes)) + 1)
    cubes = np.prod(np.minimum.outer(2 * np.asarray(radii), labels.shape), axis=1)
    return grains if sizes.sum() < _COMPACT * cubes.sum() else labels


def crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A label for each pair of labels that occurs within the matter of `first`."""
    pairs = np.where(first, first.astype(np.int64) * (int(second.max()) + 1) + second, 0)
    values, numbers = np.unique(pairs, return_inverse=True)
    return without_specks(numbers.reshape(first.shape) + bool(values[0]))


def _strain(flow: Flow, step: int, time: float, n_scans: int) -> np.ndarray:
    """The RMS strain from scan to scan, of the matter that is on a grid at `time`."""
    axes = [np.arange(0, n, step) for n in flow.shape]
    moves = np.diff(displacements_on(flow, axes, time, np.arange(n_scans) + 0.5), axis=0)
    long = [axis for axis, places in enumerate(axes) if len(places) > 1]
    squares = np.zeros(moves.shape[2:], np.float32)
    for i in long:
        for j in long:
            shear = np.gradient(moves[:, i], step, axis=1 + j) + np.gradient(
                moves[:, j], step, axis=1 + i
            )
            squares += np.square(shear).mean(axis=0) / 4
    return np.sqrt(squares)


def _merged(basins: np.ndarray, strain: np.ndarray, least: float) -> np.ndarray:
    """Join basins, from the lowest common border up, unless that border stands out from both."""
    count = int(basins.max()) + 1
    sizes = np.bincount(basins.ravel(), minlength=count).astype(float)
    # A geometric mean, which the flanks of a ridge hardly raise.
    logs = np.bincount(basins.ravel(), np.log(strain + least / 10).ravel(), count)
    lengths, heights = np.zeros((2, count, count), np.float32)
    for axis in range(basins.ndim):
        labels, values = np.moveaxis(basins, axis, 0), np.moveaxis(strain, axis, 0)
        at = (labels[1:] != labels[:-1]) & (labels[1:] > 0) & (labels[:-1] > 0)
        for pair in (labels[1:][at], labels[:-1][at]), (labels[:-1][at], labels[1:][at]):
            np.add.at(lengths, pair, 1)
            np.add.at(heights, pair, np.maximum(values[1:], values[:-1])[at])
    owner = np.arange(count)
    first, second = np.nonzero(np.triu(lengths))
    while True:
        apart = first != second
        first, second = first[apart], second[apart]
        height = heights[first, second] / lengths[first, second]
        level = np.exp(np.maximum(logs[first] / sizes[first], logs[second] / sizes[second]))
        weak = np.flatnonzero((height < _CONTRAST * level) | (height - level < least))
        if not weak.size:
            return owner[basins]
        lowest = weak[np.argmin(height[weak])]
        kept, gone = first[lowest], second[lowest]
        for table in lengths, heights:
            table[kept] += table[gone]
            table[:, kept] += table[:, gone]
        for total in sizes, logs:
            total[kept] += total[gone]
        for names in owner, first, second:
            names[names == gone] = kept


def redrawn(partition: Partition, images: Sequence[np.ndarray]) -> np.ndarray:
    """The labels, with each pixel near a border given to the body whose motion fits it best.

    `images` are those of the scans, and the partition's time is the middle of one.
    """
    labels, own = partition.labels, int(partition.time)
    others = [k for k in range(len(images)) if 0 < abs(k - own) <= _COMPARED]
    soft = {k: blur(images[k], 0.8) for k in (own, *others)}
    best, result = np.full(labels.shape, np.inf, np.float32), labels.copy()
    for index, box, _ in regions(labels):
        box, _ = with_margins(box, [_REACH + 3] * labels.ndim)
        mine, matter = labels[box] == index + 1, labels[box] > 0
        axes = [np.arange(n)[span] for n, span in zip(labels.shape, box, strict=True)]
        places = np.stack(np.meshgrid(*axes, indexing="ij"))
        moves = smooth_displacements(partition.flows[index], axes, own + 0.5, np.add(others, 0.5))
        misfit = sum(
            np.abs(
                ndimage.map_coordinates(soft[k], places + moved, order=1, mode="nearest")
                - soft[own][box]
            )
            for k, moved in zip(others, moves, strict=True)
        )
        misfit = blur(misfit * matter, _POOL) * np.where(mine, _LOYALTY, 1)
        # A body grows only through matter.
        near = ndimage.binary_dilation(mine, iterations=_REACH, mask=matter)
        wins = near & (misfit < best[box])
        best[box][wins], result[box][wins] = misfit[wins], index + 1
    return result


def strained_apart(labels: np.ndarray, flow: Flow, time: float, n_scans: int) -> bool:
    """Whether a smooth flow is strained in the air around a piece, rather than within it."""
    step, names = _step(flow), _large(labels)
    strain, matter = _strain(flow, step, time, n_scans), _every(labels, step)
    filled = nearest_labels(matter)
    rims = filled * (ndimage.maximum_filter(filled, 3) != ndimage.minimum_filter(filled, 3))
    between, within = (_means(strain, where)[names] for where in (rims, matter))
    return bool((between > np.maximum(_CONTRAST * within, _least_strain(flow))).any())


def moved_unseen(labels: np.ndarray, flow: Flow, image: np.ndarray, time: float) -> bool:
    """Whether a smooth flow moves a piece only along its own edges, as it turns a tube."""
    step, names = _step(flow), _large(labels)
    axes = [np.arange(0, n, step) for n in flow.shape]
    moves = displacements_on(flow, axes, time, [time - 0.5, time + 0.5]) * 2
    edges = gradient(blur(image, 1.0))
    edges = np.stack([_every(slope, step) for slope in edges])
    strength, near = np.square(edges).sum(axis=0), ndimage.maximum_filter(_every(labels, step), 3)
    across = _means(np.square((moves * edges).sum(axis=1)).mean(axis=0), near)[names]
    whole = _means(np.square(moves).sum(axis=1).mean(axis=0) * strength, near)[names]
    moving = whole > _LEAST_JUMP**2 * _means(strength, near)[names]
    return bool((moving & (across < UNSEEN * whole / image.ndim)).any())


def _large(labels: np.ndarray) -> np.ndarray:
    sizes = np.bincount(labels.ravel())[1:]
    return 1 + np.flatnonzero(sizes > _TELLING * sizes.sum())


def _least_strain(flow: Flow) -> float:
    """That of the least jump, once the flow has spread it."""
    return _LEAST_JUMP / (2 * flow.spacing)


def _step(flow: Flow) -> int:
    """The pixels between samples that show all of a flow's strain."""
    return max(1, round(flow.spacing / 3))


def _every(image: np.ndarray, step: int) -> np.ndarray:
    return image[(slice(None, None, step),) * image.ndim]


def _means(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    sums, counts = (np.bincount(labels.ravel(), w, 2**16) for w in (values.ravel(), None))
    return sums / np.maximum(counts, 1)


def completed(given: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """A user's labels, numbered from 1 in their order. Matter left out is one more body."""
    names, numbers = np.unique(given, return_inverse=True)
    labels = numbers.reshape(given.shape) + bool(names[0])
    others = without_specks(1 * ((pieces > 0) & ~ndimage.maximum_filter(labels > 0, 5)))
    return np.where(others, labels.max() + 1, labels)
