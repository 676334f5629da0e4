"""What a pair of images says about the motion between them, cell by cell.

If the pair is misaligned by d, its difference is r = -d . grad f. Least squares over a cell gives
`tensor @ d = pull`, with tensor = sum(grad f grad f^T) and pull = -sum(r grad f).
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from napari_flowct.compute.filters import block_sums, blur, gradient
from napari_flowct.compute.flow.field import Flow
from napari_flowct.compute.flow.warping import interpolant, trace, warp
from napari_flowct.compute.jit import kernel, unsigned

#: An edge is seen only by the views along it, so its direction tells when in a scan it was seen.
#: Images are split into this many wedges of direction, each with a time of its own.
WEDGES = 4

_FINEST = 0.8  # pixels of blur: finer detail is aliased, and does not move with the object
_COARSEST = 2.5  # pixels: coarser differences are more likely change than motion
_RIM = 2  # pixels left out along the border of what both scans see
_NEARBY = 4.0  # pixels over which a difference must be explained by one shift
_UNEXPLAINED = 3.0  # a cell counts half when its unexplained difference is this many times typical
_CHANCE = 1.3  # times the noise: up to here, an unexplained difference is chance
_NONLINEAR = 0.5  # plus this share of the explained one


@dataclass(frozen=True)
class Evidence:
    """`tensor (observation, i, j, *cells)` and `pull (observation, i, *cells)`.

    `noise` is the pull of another draw of the noise alone, where there is one. `misfit` is the mean
    square of the difference.
    """

    tensor: np.ndarray
    pull: np.ndarray
    noise: np.ndarray
    misfit: float = 0.0

    @classmethod
    def join(cls, parts: "list[Evidence]") -> "Evidence":
        tensor, pull, noise, misfit = zip(*(vars(part).values() for part in parts), strict=True)
        arrays = [np.concatenate(values) for values in (tensor, pull, noise)]
        return cls(arrays[0], arrays[1], arrays[2], float(np.mean(misfit)))

    def plus(self, other: "Evidence") -> "Evidence":
        return Evidence(
            self.tensor + other.tensor, self.pull + other.pull, self.noise + other.noise
        )

    def at_rest(self, cells: np.ndarray) -> "Evidence":
        """Evidence as strong as this that the marked cells do not move, and none elsewhere."""
        return Evidence(self.tensor * cells, np.zeros_like(self.pull), self.noise * cells)

    def shifted(self, fields: np.ndarray) -> "Evidence":
        """The evidence for d + fields, where fields is `(observation, i, *cells)`."""
        return replace(self, pull=self.pull + times(self.tensor, fields))


def times(tensor: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """The product of `(batch, i, j, *cells)` and `(batch, j, *cells)`, cell by cell."""
    product = tensor[:, :, 0] * fields[:, None, 0]
    for j in range(1, fields.shape[1]):
        product += tensor[:, :, j] * fields[:, None, j]
    return product


def meet(
    images: list[list[np.ndarray]], flow: Flow, time: float, conserve: str
) -> tuple[list[list[np.ndarray]], np.ndarray]:
    """Carry [before, after] pairs of images half a scan to `time`; also say where both are seen."""
    maps = trace(flow, time, [time - 0.5, time + 0.5])
    warped = [
        [
            warp(interpolant(image), nodes, conserve=conserve)
            for image, nodes in zip(pair, maps, strict=True)
        ]
        for pair in images
    ]
    seen = warped[0][0][1] & warped[0][1][1] & ~flow.static_mask()
    inner = np.clip(4 * blur(seen, _RIM) - 3, 0, 1)
    return [[image for image, _ in pair] for pair in warped], inner


def coarse_evidence(
    before: np.ndarray, after: np.ndarray, seen: np.ndarray, width: float, cell: int
) -> Evidence:
    """One observation, from the features of an aligned pair that are about `width` pixels wide."""
    mean = (before + after) / 2
    images = [blur(image * seen, width) for image in (*gradient(mean), before - after)]
    bands = np.stack([image - blur(image, 2 * width) for image in images])
    sums = _sums(bands, bands, cell)
    sums *= _trust(sums, len(bands) - 1, max(_NEARBY, width) / cell)[0]
    return Evidence(sums[None, :-1, :-1], sums[None, :-1, -1], 0 * sums[None, :-1, -1])


def wedge_evidence(
    difference: np.ndarray,
    noise: np.ndarray,
    template: np.ndarray,
    seen: np.ndarray,
    first_angle: float,
    cell: int,
) -> Evidence:
    """One observation per wedge. `template` is a clean image of what the pair shows.

    A wedge smears each edge along itself, and would claim to see motion along a curved edge. So
    the wedges only divide up the tensor of the whole image, and filter one factor of the pull.
    """
    ndim, (ny, nx) = difference.ndim, difference.shape[-2:]
    padded = fft.next_fast_len(ny, real=True), fft.next_fast_len(nx, real=True)
    whitening, wedges = _filters(padded, first_angle)
    images = [blur(image * seen, _FINEST) for image in (*gradient(template), -difference, noise)]
    spectra = fft.rfft2(np.stack(images), padded) * whitening

    def restored(spectra: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(fft.irfft2(spectra, padded)[..., :ny, :nx])

    white = restored(spectra)
    whole = _sums(white, white, cell)
    pulls, shapes = [], []
    for wedge in wedges:
        slopes = restored(spectra[:ndim] * wedge)
        pulls.append(_sums(slopes, white[ndim:], cell))
        shapes.append(_sums(slopes, slopes, cell))
    trust, excess = _trust(whole, ndim, _NEARBY / cell)
    tensor, both = _divided(whole[:ndim, :ndim], np.stack(shapes), np.stack(pulls))
    misfit = float(whole[ndim, ndim].sum(dtype=float) / (seen.sum() + 1))
    return Evidence(tensor * trust, both[:, :, 0] * trust, both[:, :, 1] * (trust * excess), misfit)


def _divided(
    tensor: np.ndarray, shapes: np.ndarray, pulls: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Reshape the wedges' tensors so that they sum to `tensor`, and their pulls to match.

    The tensors stay definite and the pulls keep their sum.
    """

    def power(matrices: np.ndarray, exponent: float, floor: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrices)
        values = np.maximum(values, floor * values[..., -1:] + 1e-12) ** exponent
        return (vectors * values[..., None, :]) @ vectors.mT

    tensor, shapes, pulls = (
        np.moveaxis(part, (-tensor.ndim, 1 - tensor.ndim), (-2, -1))
        for part in (tensor, shapes, pulls)
    )
    root, inverse_root = power(tensor, 0.5, 1e-4), power(shapes.sum(axis=0), -0.5, 1e-4)
    shares = inverse_root @ shapes @ inverse_root
    whitened = inverse_root @ pulls
    total = np.linalg.solve(root, pulls.sum(axis=0))
    parts = root @ shares @ root, root @ (whitened + shares @ (total - whitened.sum(axis=0)))
    tensors, pulls = (np.ascontiguousarray(np.moveaxis(p, (-2, -1), (1, 2))) for p in parts)
    return tensors, pulls


def wedge_shares(directions: np.ndarray, first_angle: float) -> np.ndarray:
    """`(wedge, ...)`: how much of each direction belongs to each wedge. They sum to 1."""
    position = (directions - first_angle) / np.pi * WEDGES - 0.5
    distances = [np.abs((position - k + WEDGES / 2) % WEDGES - WEDGES / 2) for k in range(WEDGES)]
    return np.sin(np.pi / 2 * np.clip(0.5 + (0.5 - np.array(distances)) / 0.6, 0, 1)) ** 2


@lru_cache(maxsize=2)
def _filters(shape: tuple[int, int], first_angle: float) -> tuple[np.ndarray, np.ndarray]:
    """The filter that whitens FBP's noise, whose power grows with frequency, and the wedges.

    The filter's low end is a Gaussian's, whose short reach keeps real change away from other edges.
    """
    down, right = fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])
    frequency = np.hypot(down, right)
    whitening = (
        -np.expm1(-2 * (np.pi * _COARSEST * frequency) ** 2) / np.hypot(frequency, 0.1) ** 0.5
    )
    wedges = wedge_shares(np.arctan2(-down, right), first_angle)
    return whitening.astype(np.float32), wedges.astype(np.float32)


def _sums(left: np.ndarray, right: np.ndarray, cell: int) -> np.ndarray:
    """The cell sums of the products of two stacks of images, `(left, right, *cells)`."""
    volumes = [stack.reshape(len(stack), -1, *stack.shape[-2:]) for stack in (left, right)]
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


def _trust(sums: np.ndarray, ndim: int, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Judge each cell by the part of its difference that no local shift explains.

    That part is change, not motion. `sums` holds the products of the slopes, the difference and
    the noise with each other. Returns a weight, and how many times the noise that part is.
    """
    local = ndimage.gaussian_filter(sums, width, axes=range(2, 2 + ndim), truncate=2)
    strength = np.trace(local[:ndim, :ndim])
    if not strength.any():
        return np.ones_like(strength), np.ones_like(strength)
    whole = local[ndim, ndim]
    for i in range(ndim):  # Gaussian elimination leaves the unexplained parts on the diagonal
        pivot = local[i, i] + 0.02 * strength + 1e-4 * strength.mean()
        local = local - local[:, i, None] * (local[None, i] / pivot)
    unexplained = np.maximum(local[ndim, ndim], 0)
    typical = np.quantile(unexplained, 0.3, method="inverted_cdf", weights=np.sqrt(strength))
    # A large shift leaves a part in proportion. Without noise, a fiftieth of a pixel is let pass.
    limit = _UNEXPLAINED * (typical + 0.02**2 * (strength + strength.mean()))
    limit += _NONLINEAR * np.maximum(whole - unexplained, 0)
    noise = ndimage.gaussian_filter(np.maximum(local[-1, -1], 0), 2 * width) + 1e-6 * limit
    trust = 1 / (1 + ndimage.maximum_filter(unexplained / limit, 3) ** 4)
    return trust, np.sqrt(np.maximum(unexplained / (_CHANCE * noise), 1))


def pooled(values: np.ndarray, ndim: int, size: int) -> np.ndarray:
    """Sum the last `ndim` axes over blocks of cells."""
    return block_sums(values, size, first_axis=values.ndim - ndim)
