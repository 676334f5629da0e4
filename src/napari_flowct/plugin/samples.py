"""Sample data, which are simulated when they are asked for."""

from typing import Any

from napari_flowct.plugin.layers import LayerData, simulation_layer
from napari_flowct.plugin.readers import attend_viewer
from napari_flowct.plugin.record import Record, call

SAMPLES: dict[str, dict[str, Any]] = {
    "swirl": {
        "phantom": "porous",
        "motion": "vortex",
        "speed": 2.0,
        "size": 192,
        "scans": 6,
        "noise": 1.0,
    },
    "shaken": {
        "phantom": "porous",
        "motion": "vortex",
        "size": 192,
        "scans": 4,
        "noise": 0.7,
        "faults": {"jitter": 2.0, "offset": 3.0, "stripes": 0.02, "zingers": 3e-4, "flicker": 0.02},
    },
    "crack": {"phantom": "porous", "motion": "crack", "size": 192, "scans": 6, "noise": 0.7},
    "squeeze": {
        "phantom": "porous",
        "motion": "compression",
        "size": 64,
        "rows": 48,
        "scans": 4,
        "views": 64,
        "noise": 0.3,
    },
}


def simulated_layers(name: str, options: dict[str, Any]) -> list[LayerData]:
    record = Record().define("simulation", call("fct.simulate", **options))
    return [simulation_layer(record, name)]


def swirl() -> list[LayerData]:
    attend_viewer()
    return simulated_layers("swirl", SAMPLES["swirl"])


def squeeze() -> list[LayerData]:
    attend_viewer()
    return simulated_layers("squeeze", SAMPLES["squeeze"])


def shaken() -> list[LayerData]:
    attend_viewer()
    return simulated_layers("shaken", SAMPLES["shaken"])


def crack() -> list[LayerData]:
    attend_viewer()
    return simulated_layers("crack", SAMPLES["crack"])
