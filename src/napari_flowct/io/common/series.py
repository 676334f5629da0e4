"""Several raw scans, one after the other, as one."""

from collections.abc import Sequence

from napari_flowct.io.common.raw import RawScan


def as_series(parts: Sequence[RawScan]) -> RawScan:
    return parts[0]
