"""What a pair of images says about the motion between them, cell by cell.

If the pair is misaligned by d, its difference is r = -d . grad f. Least squares over a cell gives
`tensor @ d = rhs`, with the structure tensor sum(grad f grad f^T) and the right-hand side
-sum(r grad f), as in Lucas and Kanade (1981).
"""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from operator import call

import numpy as np
from scipy import fft

from napari_flowct.compute.estimation.equations.robust_weights import robust_weights
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.motion.warping import interpolant, trace, warp
from napari_flowct.compute.runtime.threads import thread_map
from napari_flowct.compute.simd.filters import block_sums, blur, gradient
from napari_flowct.compute.simd.jit import kernel, unsigned

#: An edge is seen only by the views along it, so its direction tells when in a scan it was seen.
#: Images are split into this many bands of direction, each with a time of its own.
BANDS = 4

FINEST = 0.8  # pixels of blur: finer detail is aliased, and does not move with the object
_COARSEST = 2.5  # pixels: coarser differences are more likely change than motion
_RIM = 2  # pixels left out along the border of what both scans see
_NEARBY = 4.0  # pixels over which a difference must be explained by one shift


@dataclass(frozen=True)
class NormalEquations:
    """`tensor (observation, i, j, *cells)` and `rhs (observation, i, *cells)`.

    `noise` is the right-hand side for another draw of the noise alone, where there is one.
    """

    tensor: np.ndarray
    rhs: np.ndarray
    noise: np.ndarray

    @classmethod
    def join(cls, parts: "list[NormalEquations]") -> "NormalEquations":
        arrays = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(values) for values in arrays))

    def plus(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations(
            self.tensor + other.tensor, self.rhs + other.rhs, self.noise + other.noise
        )

    def at_rest(self, cells: np.ndarray) -> "NormalEquations":
        """Equations as strong as these that hold the marked cells still, and none elsewhere."""
        return NormalEquations(self.tensor * cells, np.zeros_like(self.rhs), self.noise * cells)

    def shifted(self, fields: np.ndarray) -> "NormalEquations":
        """The equations for d + fields, where fields is `(observation, i, *cells)`."""
        return replace(self, rhs=self.rhs + times(self.tensor, fields))


def times(tensor: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """The product of `(batch, i, j, *cells)` and `(batch, j, *cells)`, cell by cell."""
    product = tensor[:, :, 0] * fields[:, None, 0]
    for j in range(1, fields.shape[1]):
        product += tensor[:, :, j] * fields[:, None, j]
    return product


def symmetric_warp(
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


def coarse_equations(
    before: np.ndarray, after: np.ndarray, seen: np.ndarray, width: float, cell: int
) -> NormalEquations:
    """One observation, from the features of an aligned pair that are about `width` pixels wide."""
    bands = _softened([*gradient((before + after) / 2), before - after], seen, width)
    for band in bands:
        band -= blur(band, 2 * width)
    sums = _sums(bands, bands, cell)
    sums *= robust_weights(sums, max(_NEARBY, width) / cell)
    return NormalEquations(
        sums[None, :-1, :-1], sums[None, :-1, -1], np.zeros_like(sums[None, :-1, -1])
    )


def _softened(images: list[np.ndarray], seen: np.ndarray, width: float) -> np.ndarray:
    """A stack of the images, each weighted by `seen` and then blurred."""
    stack = np.empty((len(images), *seen.shape), np.float32)
    for image, target in zip(images, stack, strict=True):
        target[:] = blur(np.multiply(image, seen, out=target), width)
    return stack


def band_equations(
    changes: np.ndarray, template: np.ndarray, seen: np.ndarray, first_angle: float, cell: int
) -> NormalEquations:
    """One observation per band, from a pair's difference and that of a draw of its noise.

    `changes` holds both, as before minus after. `template` is a clean image of what the pair shows.

    Only one factor of each product is filtered by the band. Were both, a band would smear each edge
    along itself, and claim to see motion along a curved edge.
    """
    ndim, (ny, nx) = seen.ndim, seen.shape[-2:]
    padded = fft.next_fast_len(ny, real=True), fft.next_fast_len(nx, real=True)
    whitening, bands = _filters(padded, first_angle)
    images = _softened([*gradient(template), *changes], seen, FINEST)
    spectra = np.empty((*images.shape[:-2], *whitening.shape), np.complex64)

    def whiten(k: int) -> None:
        np.multiply(fft.rfft2(images[k], padded), whitening, out=spectra[k])
        images[k] = restored(spectra[k])

    def restored(spectra: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(fft.irfft2(spectra, padded)[..., :ny, :nx])

    def sums_in(band: np.ndarray) -> np.ndarray:
        return _sums(restored(spectra[:ndim] * band), images, cell)

    thread_map(whiten, range(len(images)), most=2)
    jobs = [*(partial(sums_in, band) for band in bands[:-1]), partial(_sums, images, images, cell)]
    *some, whole = thread_map(call, jobs, most=2)
    sums = np.stack([*some, whole[:ndim] - sum(some)])  # the bands add up to the whole
    sums *= robust_weights(whole[:-1, :-1], _NEARBY / cell)
    tensor = sums[:, :, :ndim]
    return NormalEquations((tensor + tensor.swapaxes(1, 2)) / 2, sums[:, :, ndim], sums[:, :, -1])


def band_shares(directions: np.ndarray, first_angle: float) -> np.ndarray:
    """`(band, ...)`: how much of each direction belongs to each band. They sum to 1."""
    position = (directions - first_angle) / np.pi * BANDS - 0.5
    distances = [np.abs((position - k + BANDS / 2) % BANDS - BANDS / 2) for k in range(BANDS)]
    return np.sin(np.pi / 2 * np.clip(0.5 + (0.5 - np.array(distances)) / 0.6, 0, 1)) ** 2


@lru_cache(maxsize=2)
def _filters(shape: tuple[int, int], first_angle: float) -> tuple[np.ndarray, np.ndarray]:
    """The filter that whitens FBP's noise, whose power grows with frequency, and the bands.

    The filter's low end is a Gaussian's, whose short reach keeps real change away from other edges.
    """
    down, right = fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])
    frequency = np.hypot(down, right)
    whitening = (
        -np.expm1(-2 * (np.pi * _COARSEST * frequency) ** 2) / np.hypot(frequency, 0.1) ** 0.5
    )
    bands = band_shares(np.arctan2(-down, right), first_angle)
    return whitening.astype(np.float32), bands.astype(np.float32)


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


def pooled(values: np.ndarray, ndim: int, size: int) -> np.ndarray:
    """Sum the last `ndim` axes over blocks of cells."""
    return block_sums(values, size, first_axis=values.ndim - ndim)
