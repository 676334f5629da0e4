"""The normal equations of one template, as sums over its cells. Views and images both give them."""

from dataclasses import dataclass

import numpy as np

from napari_flowct.compute.simd.jit import kernel, unsigned

#: Stacks of fewer rows than this cannot show motion along the axis.
FEWEST_ROWS = 8
#: Pixels of blur: finer detail is aliased, and does not move with the object.
FINEST = 0.8
#: Times the blur: wider features are more likely change than motion.
WIDEST = 5.0


@dataclass(frozen=True, eq=False)
class Pulls:
    """Sums over the cells of a template, and its `value` of E.

    `rhs` is `(group, i, *cells)`. `tensors` is `(direction, i, j, *cells)` for a view of weight 1,
    and `weights` is `(direction, group)`, from which the `contrasts` follow. `misfits` are in
    proportion to the squared residual in each cell, whether a shift explains it or not.
    """

    rhs: np.ndarray
    tensors: np.ndarray
    weights: np.ndarray
    contrasts: np.ndarray
    misfits: np.ndarray
    value: float

    @property
    def strength(self) -> np.ndarray:
        """For each cell, the summed squares of `rhs` that noise would give."""
        traces = np.einsum("dii...->d...", self.tensors)
        return np.tensordot(np.einsum("dgg->d", self.contrasts), traces, 1)


def unshared(rhs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Without what the groups of each direction share, which is an error of the template."""
    of_direction = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-30)
    of_group = weights / np.maximum(weights.sum(axis=0), 1e-30)
    return rhs - np.tensordot((of_direction.T @ of_group).astype(np.float32), rhs, 1)


def cell_sums(left: np.ndarray, right: np.ndarray, cell: int) -> np.ndarray:
    """The cell sums of the products of two stacks of images, `(left, right, *cells)`."""
    volumes = [
        np.ascontiguousarray(stack, np.float32).reshape(len(stack), -1, *stack.shape[-2:])
        for stack in (left, right)
    ]
    cells = [-(-n // cell) for n in left.shape[1:]]
    return _product_sums(*volumes, cell).reshape(len(left), len(right), *cells)


@kernel
def _product_sums(left: np.ndarray, right: np.ndarray, cell: int) -> np.ndarray:
    _, nz, ny, nx = left.shape
    cells = -(-nz // cell), -(-ny // cell), -(-nx // cell)
    sums = np.zeros((len(left), len(right), *cells), np.float32)
    line = np.empty(nx, np.float32)
    for k, j in np.ndindex(cells[:2]):
        for a, b in np.ndindex(sums.shape[:2]):
            line[:] = 0
            for z in range(k * cell, min(nz, (k + 1) * cell)):
                for y in range(j * cell, min(ny, (j + 1) * cell)):
                    for x in range(nx):
                        line[x] += left[a, z, y, x] * right[b, z, y, x]
            for offset in range(cell):
                for i in range((nx - offset + cell - 1) // cell):
                    sums[a, b, k, j, i] += line[unsigned(i * cell + offset)]
    return sums
