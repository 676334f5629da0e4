"""The parts of Numba that it does not promise to keep. Any other version gets a clear error."""

import numba

_TRIED = "numba>=0.61,<0.69"

try:
    from numba.core import event
    from numba.core.cgutils import get_or_insert_function, unpack_tuple
    from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
except ImportError as error:
    raise ImportError(
        f"napari-flowct cannot build its kernels with Numba {numba.__version__} ({error}). "
        f'Install one that it works with: pip install "{_TRIED}"'
    ) from error

__all__ = [
    "event",
    "get_or_insert_function",
    "intrinsic",
    "lower_builtin",
    "models",
    "register_model",
    "type_callable",
    "unpack_tuple",
]
