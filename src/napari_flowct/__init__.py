"""CT of things that move: read, reconstruct, estimate the flow, correct.

Names load on first use, so that importing the package and discovering the plugin cost nothing.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "Acquisition": "compute.acquisition",
    "Cancelled": "compute.errors",
    "ConeBeam": "compute.geometry",
    "FanBeam": "compute.geometry",
    "Flow": "compute.flow.field",
    "InputError": "compute.errors",
    "Notice": "compute.errors",
    "ParallelBeam": "compute.geometry",
    "Result": "io.result",
    "Settings": "pipeline.settings",
    "assess": "compute.assessment",
    "correct": "compute.reconstruction.correction",
    "correction_settings": "compute.reconstruction.correction",
    "estimate_flow": "compute.flow.estimation",
    "find_center": "compute.center",
    "load": "io.result",
    "measure": "compute.flow.measures",
    "plan": "pipeline.planning",
    "projector": "compute.projection.operator",
    "read": "io.reading",
    "reconstruct": "compute.reconstruction.frames",
    "run": "pipeline.stages",
    "save": "io.result",
    "save_tiff": "io.export",
    "save_tracks": "io.export",
    "save_vectors": "io.export",
    "save_acquisition": "io.acquisition_file",
    "set_threads": "compute.threads",
    "simulate": "compute.simulation",
    "track": "compute.flow.measures",
    "watch": "compute.progress",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
