"""Everything in napari: readers, writers, samples, layers and widgets. No numerics."""

from importlib.util import find_spec

from packaging.version import Version

# napari lists the plugin whatever its own version, since pip checks that only for the extra "all".
_LEAST_NAPARI = "0.9"

if find_spec("napari") is not None:
    import napari

    if Version(napari.__version__).release < Version(_LEAST_NAPARI).release:
        raise ImportError(
            f"napari-flowct needs napari {_LEAST_NAPARI} or newer, and this is "
            f"{napari.__version__}. Update it: pip install --upgrade napari"
        )
