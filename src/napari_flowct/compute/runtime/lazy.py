"""Arrays that stay on disk until their values are asked for.

A Dask array would read whole chunks to give a few rows, and would send that work to whichever
scheduler is active. These read the part that was sliced, in the calling thread, and pickle as
little more than a path.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from napari_flowct.compute.runtime.memory import require_memory
from napari_flowct.compute.runtime.progress import checkpoint
from napari_flowct.compute.runtime.threads import pieces

# So many values are read at a time.
PIECE_VALUES = 2**22

# A block of an array: for each axis a slice with a start, a stop and no step.
Box = tuple[slice, ...]


@dataclass(frozen=True, eq=False, repr=False)
class LazyArray:
    """Slicing gives another lazy array, and `np.asarray` reads. Lists index each axis by itself."""

    fetch: Callable[[Box], np.ndarray]
    index: tuple[int | range | np.ndarray, ...]
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(kept) for kept in self.index if not isinstance(kept, int))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<LazyArray {self.shape}, {self.dtype}>"

    def __getitem__(self, key: Any) -> "LazyArray":
        keys = list(key) if isinstance(key, tuple) else [key]
        at = next((k for k, item in enumerate(keys) if item is Ellipsis), len(keys))
        before, after = keys[:at], keys[at + 1 :]
        if len(before) + len(after) > self.ndim:
            raise IndexError(f"too many indices for an array of shape {self.shape}")
        full = iter([*before, *[slice(None)] * (self.ndim - len(before) - len(after)), *after])
        index = [
            kept if isinstance(kept, int) else _narrow(kept, next(full)) for kept in self.index
        ]
        return replace(self, index=tuple(index))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        dtype = np.dtype(dtype or self.dtype)
        require_memory(self.size * dtype.itemsize, f"An array of shape {self.shape}")
        if not self.index:
            return self.fetch(()).astype(dtype)
        first, *others = (np.atleast_1d(kept) for kept in self.index)
        values = np.empty((len(first), *map(len, others)), dtype)
        if values.size:
            box = [slice(int(kept.min()), int(kept.max()) + 1) for kept in others]
            for run in _runs(first, math.prod(span.stop - span.start for span in box)):
                checkpoint()
                block = self.fetch((slice(int(first[run][0]), int(first[run][-1]) + 1), *box))
                for axis, kept in enumerate(others, 1):
                    if (np.diff(kept) != 1).any():
                        block = block.take(kept - kept.min(), axis)
                values[run] = block
        return values.reshape(self.shape)


def _narrow(kept: range | np.ndarray, key: Any) -> int | range | np.ndarray:
    if isinstance(key, slice):
        return kept[key]
    return int(kept[operator.index(key)]) if np.ndim(key) == 0 else np.asarray(kept)[key]


def _runs(indices: np.ndarray, values_each: int) -> Iterator[slice]:
    """Stretches of consecutive indices, each small enough to read at once."""
    starts = [0, *(np.flatnonzero(np.diff(indices) != 1) + 1).tolist()]
    for start, stop in zip(starts, [*starts[1:], len(indices)], strict=True):
        for piece in pieces(stop - start, PIECE_VALUES // values_each):
            yield slice(start + piece.start, start + piece.stop)


def from_fetch(fetch: Callable[[Box], np.ndarray], shape: Sequence[int], dtype: Any) -> LazyArray:
    """The array whose blocks `fetch` reads. A partial of a top-level function pickles."""
    return LazyArray(fetch, tuple(range(n) for n in shape), np.dtype(dtype).newbyteorder("="))


def with_margins(box: Box, margins: Sequence[int]) -> tuple[Box, Box]:
    """A box that reaches further along each axis, and the place of the first within it."""
    pairs = list(zip(box, margins, strict=True))
    wider = tuple(slice(max(0, span.start - margin), span.stop + margin) for span, margin in pairs)
    inner = (slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, wider, strict=True))
    return wider, tuple(inner)


def view_pieces(array: LazyArray) -> list[slice]:
    """Stretches of the first axis that are small enough to read at once."""
    return pieces(len(array), PIECE_VALUES // math.prod(array.shape[1:]))


def lazy(array: Any) -> LazyArray:
    """Any array that can be sliced: NumPy's, Dask's, Zarr's, h5py's."""
    if isinstance(array, LazyArray):
        return array
    return from_fetch(partial(_sliced, array), array.shape, array.dtype)


def _sliced(array: Any, box: Box) -> np.ndarray:
    return np.asarray(array[box])


def filled(value: float, shape: Sequence[int]) -> LazyArray:
    return from_fetch(partial(_filled, value), shape, np.float32)


def _filled(value: float, box: Box) -> np.ndarray:
    return np.full([span.stop - span.start for span in box], value, np.float32)


def squeezed(array: Any) -> Any:
    return array[tuple(0 if n == 1 else slice(None) for n in array.shape)]


def transposed(array: LazyArray, order: Sequence[int | None]) -> LazyArray:
    """Reorder the axes. None in `order` is a new axis of length 1."""
    if list(order) == list(range(array.ndim)):
        return array
    shape = [1 if axis is None else array.shape[axis] for axis in order]
    return from_fetch(partial(_transposed, array, tuple(order)), shape, array.dtype)


def _transposed(array: LazyArray, order: tuple[int | None, ...], box: Box) -> np.ndarray:
    block = np.asarray(array[tuple(box[order.index(axis)] for axis in range(array.ndim))])
    moved = block.transpose([axis for axis in order if axis is not None])
    return moved.reshape([span.stop - span.start for span in box])


def joined(parts: Sequence[LazyArray]) -> LazyArray:
    """Concatenate along the first axis."""
    starts = np.cumsum([0, *map(len, parts)])
    dtype = np.result_type(*{part.dtype for part in parts})
    shape = (int(starts[-1]), *parts[0].shape[1:])
    return from_fetch(partial(_joined, tuple(parts), starts), shape, dtype)


def _joined(parts: tuple[LazyArray, ...], starts: np.ndarray, box: Box) -> np.ndarray:
    first, last = np.searchsorted(starts, [box[0].start, box[0].stop - 1], side="right") - 1
    blocks = [
        np.asarray(parts[k][max(0, box[0].start - starts[k]) : box[0].stop - starts[k], *box[1:]])
        for k in range(first, last + 1)
    ]
    return np.concatenate(blocks)
