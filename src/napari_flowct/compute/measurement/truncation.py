"""Continuing views past the detector, where the object is wider than it.

Such a view ends in a cliff, and would reconstruct with a bright rim. Near the rim of a cylinder the
square of a line integral falls in a straight line, which tells how much further the object goes
(Hsieh et al., 2004).
"""

import numpy as np

#: A view is continued over at most this share of its width.
FARTHEST = 0.25
_BASELINE = 1 / 16  # of the width: the slope at an edge is taken over this stretch
_SAME_AREA = 4 / 3  # a squared cosine is this much longer than a parabola of its area


def overhang(views: np.ndarray) -> np.ndarray:
    """`(..., 2)`: over how many columns each line fades out, past its left and its right end."""
    n = views.shape[-1]
    step = min(max(2, round(_BASELINE * n)), n - 1)
    ends, inner = (np.square(views[..., [k, -1 - k]], dtype=float) for k in (0, step))
    return np.minimum(_SAME_AREA * step * ends / np.maximum(inner - ends, 1e-100), FARTHEST * n)


def continued(views: np.ndarray, margin: int) -> np.ndarray:
    """The views with `margin` more columns on each side, in which they fall smoothly to zero."""
    reach = np.maximum(overhang(views), 1).astype(np.float32)[..., None]
    steps = np.arange(1, margin + 1, dtype=np.float32)
    fall = np.square(np.cos(np.pi / 2 * np.minimum(steps / reach, 1)))
    fall *= views[..., [0, -1], None]
    return np.concatenate([fall[..., 0, ::-1], views, fall[..., 1, :]], axis=-1)
