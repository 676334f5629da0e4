"""Where each body is and how it has turned: the rigid motion that fits its matter best."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from napari_flowct.compute.motion.arrows import LEAST_CONFIDENCE, grid_axes, step_within
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.motion.partition import regions
from napari_flowct.compute.motion.sampling import sample_map, smooth_trajectories

_MOST_POINTS = 2000  # of a body


class BodyPath(NamedTuple):
    """A body's `centers`, `(time, component)` in pixels, and its `turns` since the first time.

    Turns are in degrees. In 2D they are `(time, 1)`, counterclockwise as displayed. In 3D they are
    rotation vectors in array-axis order, whose z is that same turn of a slice.
    """

    label: int
    centers: np.ndarray
    turns: np.ndarray


def body_paths(flow: Flow, times: np.ndarray) -> Iterator[BodyPath]:
    for label, body, points, time in _matter(flow, float(times[0])):
        paths = smooth_trajectories(body, points, time, times).astype(float)
        centers = paths.mean(axis=1)
        offsets = np.pad(paths - centers[:, None], [(0, 0), (0, 0), (3 - len(flow.shape), 0)])
        if len(flow.shape) == 2 or flow.shape[0] == 1:
            turned = (offsets[..., 1] + 1j * offsets[..., 2]) @ (offsets[0] @ [0, 1, -1j])
            turns = (
                np.unwrap(np.angle(turned))[:, None]
                * np.eye(3)[0, : 1 + 2 * (len(flow.shape) == 3)]
            )
        else:  # Kabsch (1976)
            left, _, right = np.linalg.svd(offsets.mT @ offsets[0])
            left[..., -1] *= np.sign(np.linalg.det(left @ right))[:, None]
            turns = Rotation.from_matrix(left @ right).as_rotvec()
        yield BodyPath(label, centers, np.rad2deg(turns))


def _matter(flow: Flow, time: float) -> Iterator[tuple[int, Flow, np.ndarray, float]]:
    """For each body its label, its flow, and `(point, component)` samples of it at some time."""
    if partition := flow.partition:
        for index, box, mask in regions(partition.labels):
            step = step_within(mask.shape, _MOST_POINTS)
            cells = np.argwhere(mask)
            sampled = cells[~((cells - cells[len(cells) // 2]) % step).any(axis=1)]
            points = partition.origin + partition.step * (sampled + [span.start for span in box])
            yield index + 1, partition.flows[index], points, partition.time
        return
    axes = grid_axes(flow.shape, step_within(flow.shape, _MOST_POINTS))
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).astype(float)
    if flow.confidence is not None:
        sure = sample_map(flow, flow.confidence, axes) >= LEAST_CONFIDENCE
        points = points[sure] if sure.any() else points
    yield 1, flow, points.reshape(-1, len(axes)), time
