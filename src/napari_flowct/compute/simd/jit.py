"""How every kernel is compiled: once, cached on disk, without the GIL, and with a word about it."""

import gc
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numba

from napari_flowct.compute.runtime.progress import announce, notify
from napari_flowct.compute.simd.internals import event
from napari_flowct.messages import Message

COMPILING = Message("compiling")

# The casts that kernels use, which take and give plain numbers as far as a reader is concerned.
float32: Callable[[float], float] = numba.float32  # type: ignore[assignment]
#: An index that is not negative. Numba then leaves out the wraparound, which stops vectorization.
unsigned: Callable[[int], int] = numba.uintp  # type: ignore[assignment]

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,  # wrappers that nothing calls would take much of the compiling time
}
_INLINE_OPTIONS: dict[str, Any] = {
    **_OPTIONS,
    "no_cpython_wrapper": True,
    "forceinline": True,
    "_nrt": False,
}

# Numba compiles a kernel again when its own file changes, but not when one of these does.
_FOLDER = Path(__file__).parent
_SHARED = *sorted(_FOLDER.glob("*.py")), _FOLDER.parent / "motion" / "splines.py"
_STAMP = zlib.crc32(b"".join(file.read_bytes() for file in _SHARED))


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function on first use.

    Numba caches beside the source, or in the user's cache folder when the install is read-only.
    """
    function.__qualname__ += f"_{_STAMP:08x}"  # which names the cached files
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither place can be written to
        notify("no-kernel-cache")
        return numba.njit(**_OPTIONS)(function)
    if cache := getattr(compiled, "_cache", None):
        _forgive(cache)
    return compiled


def _forgive(cache: Any) -> None:
    """A full disk, or a cached file that a power cut has spoiled, only costs compiling again."""

    def forgiving(method: Callable[..., Any], *args: Any) -> Any:
        try:
            return method(*args)
        except Exception:
            with suppress(Exception):
                cache.flush()
            return None

    for name in "load_overload", "save_overload":
        if method := getattr(cache, name, None):
            setattr(cache, name, partial(forgiving, method))


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small function into the kernels that call it.

    It counts no references, which would be slow, so it must neither make nor return an array.
    """
    return numba.njit(**_INLINE_OPTIONS)(function)


class _Listener(event.Listener):
    """Numba sends its compile event only when the cache has no answer, and under its one lock.

    Collecting garbage would take a tenth of the time to compile, so it waits for the end.
    """

    def __init__(self) -> None:
        self._collected: list[bool] = []  # before each of the compilations that are under way

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        self._collected.append(gc.isenabled())
        if module.startswith("napari_flowct"):
            gc.disable()
            announce(COMPILING)

    def on_end(self, compilation: Any) -> None:
        if self._collected and self._collected.pop():
            gc.enable()


event.register("numba:compile", _Listener())
