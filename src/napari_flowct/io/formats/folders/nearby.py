"""Flats, darks and angles that lie beside a scan, and are not read unless they are asked for."""

from contextlib import suppress
from itertools import islice
from pathlib import Path

from napari_flowct.io.formats.folders import images, names, records

# A folder of more entries holds views or many experiments, and says little about one scan.
_MOST_ENTRIES = 500


def found_beside(scan: Path) -> dict[str, list[Path]]:
    """The candidates for "flat", "dark" and "angles" in the folder that holds the scan."""
    found: dict[str, list[Path]] = {}
    with suppress(OSError):
        for entry in sorted(islice(scan.parent.iterdir(), _MOST_ENTRIES)):
            if entry != scan and not entry.name.startswith(".") and (role := _role(entry, scan)):
                found.setdefault(role, []).append(entry)
    return found


def _role(entry: Path, scan: Path) -> str | None:
    if entry.is_dir() or images.kind(entry):
        return names.role([entry.stem], [scan.stem])
    return "angles" if records.is_list(entry) else None
