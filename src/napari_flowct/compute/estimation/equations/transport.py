"""From the frame of the matter to that of the images, in which the velocity is given.

A change δ of the displacement moves the matter that passes by. In the template that is a shift of
J⁻¹ δ, with J the Jacobian of the motion so far. The transpose of this lays the pulls of a group of
views along the matter's path, from its mean place to its place in that group.
"""

import numpy as np
from scipy import ndimage

from napari_flowct.compute.runtime.lazy import Box
from napari_flowct.compute.runtime.threads import by_blocks
from napari_flowct.compute.simd.jit import kernel

_POSES = 2  # along the path, at which the tensors are laid down


def at_cells(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """`values[..., mask]`, but with the points side by side in memory, where products are quick."""
    return values.reshape(*values.shape[: -mask.ndim], -1).compress(mask.ravel(), axis=-1)


def inverse_transposes(paths: np.ndarray, labels: np.ndarray, used: np.ndarray) -> np.ndarray:
    """J⁻ᵀ as `(group, i, j, point)` at the `used` cells, for `(group, i, *cells)` places in cells.

    On the border of a body, where differences would span a jump, it is the identity.
    """
    ndim = labels.ndim
    is_inner = (ndimage.minimum_filter(labels, 3) == ndimage.maximum_filter(labels, 3))[used]
    cells = np.array(np.nonzero(used))
    flat = paths.reshape(len(paths), ndim, -1)
    jacobian = np.zeros((3, 3, len(paths), cells.shape[1]), np.float32)
    jacobian[range(3), range(3)] = 1
    for axis, count in enumerate(labels.shape):
        if count > 1:
            step = np.eye(ndim, dtype=int)[axis, :, None]
            ahead, behind = (
                np.clip(cells + s, 0, np.array(labels.shape)[:, None] - 1) for s in (step, -step)
            )
            a, b = (flat.take(np.ravel_multi_index(c, labels.shape), -1) for c in (ahead, behind))
            slopes = (a - b).swapaxes(0, 1) / (ahead - behind)[axis].astype(np.float32)
            np.copyto(jacobian[:ndim, axis], slopes, where=is_inner)
    cofactors = np.empty((ndim, ndim, *jacobian.shape[2:]), np.float32)
    for i, j in np.ndindex(ndim, ndim):
        a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
        cofactors[i, j] = jacobian[a, c] * jacobian[b, d] - jacobian[a, d] * jacobian[b, c]
    volume = (cofactors[0] * jacobian[0, :ndim]).sum(axis=0)
    return np.moveaxis(cofactors / np.maximum(volume, 0.2), 2, 0)


def box_around(paths: np.ndarray, cells: tuple[int, ...]) -> Box:
    """The cells that `(group, i, point)` places touch."""
    low, high = np.floor(paths.min(axis=(0, 2))), np.ceil(paths.max(axis=(0, 2)))
    ends = np.clip([low, high], 0, np.subtract(cells, 1)).astype(int).T
    return tuple(slice(a, b + 1) for a, b in ends.tolist())


def carried_rhs(rhs: np.ndarray, paths: np.ndarray, turns: np.ndarray, box: Box) -> np.ndarray:
    """`(group, i, *box)`, from `(group, i, point)` pulls and the `turns` J⁻ᵀ."""
    first = np.einsum("ijp,gjp->gip", turns.mean(axis=0), rhs)
    return _laid(first, np.einsum("gijp,gjp->gip", turns, rhs), paths.mean(axis=0), paths, box)


def carried_tensors(
    tensors: np.ndarray, paths: np.ndarray, turns: np.ndarray, box: Box
) -> np.ndarray:
    """`(direction, i, j, *box)`: the mean over the groups of `(direction, i, j, point)` tensors."""
    middle = paths.mean(axis=0)
    offsets = (paths - middle).reshape(len(paths), -1)
    order = np.argsort(offsets @ offsets[np.argmax(np.square(offsets).sum(axis=1))])
    some = order[np.linspace(0, len(order) - 1, _POSES).round().astype(int)]
    turn = (turns[some] + turns.mean(axis=0)) / 2
    turned = np.einsum("gikp,dklp->gdilp", turn, tensors)
    turned = np.einsum("gdilp,gjlp->gdijp", turned, turn).reshape(_POSES, -1, paths.shape[-1])
    laid = _laid(turned, turned, middle, paths[some], box).mean(axis=0)
    return laid.reshape(*tensors.shape[:3], *laid.shape[1:])


def _laid(
    first: np.ndarray, last: np.ndarray, starts: np.ndarray, ends: np.ndarray, box: Box
) -> np.ndarray:
    """Spread `(leg, value, point)` values, which change from `first` to `last`, along each leg."""
    corner = np.array([span.start for span in box], np.float32)[:, None]
    shape = [span.stop - span.start for span in box]
    flat = [(0, 0), (3 - len(box), 0), (0, 0)]
    places = [np.pad(each - corner, flat) for each in np.broadcast_arrays(starts, ends)]
    result = np.empty((*first.shape[:2], *shape), np.float32)

    def job(legs: slice) -> None:
        given = [np.ascontiguousarray(a[legs].mT, np.float32) for a in (first, last, *places)]
        laid = np.zeros((len(given[0]), *(1, *shape)[-3:], first.shape[1]), np.float32)
        _lay(*given, laid)
        result[legs] = np.moveaxis(laid, -1, 1).reshape(result[legs].shape)

    by_blocks(job, first)
    return result


@kernel
def _lay(
    first: np.ndarray, last: np.ndarray, starts: np.ndarray, ends: np.ndarray, result: np.ndarray
) -> None:
    """With linear weights, and a sample in about every cell of a leg."""
    _, nz, ny, nx, count = result.shape
    for leg, point in np.ndindex(first.shape[:2]):
        a, b = starts[leg, point], ends[leg, point]
        samples = 1 + min(int(max(abs(b[0] - a[0]), abs(b[1] - a[1]), abs(b[2] - a[2]))), 64)
        for sample in range(samples):
            t = (sample + 0.5) / samples
            z = min(max(a[0] + t * (b[0] - a[0]), 0), nz - 1)
            y = min(max(a[1] + t * (b[1] - a[1]), 0), ny - 1)
            x = min(max(a[2] + t * (b[2] - a[2]), 0), nx - 1)
            for k in range(int(z), min(int(z) + 2, nz)):
                for j in range(int(y), min(int(y) + 2, ny)):
                    for i in range(int(x), min(int(x) + 2, nx)):
                        share = (1 - abs(z - k)) * (1 - abs(y - j)) * (1 - abs(x - i)) / samples
                        for v in range(count):
                            value = first[leg, point, v] * (1 - t) + last[leg, point, v] * t
                            result[leg, k, j, i, v] += share * value
