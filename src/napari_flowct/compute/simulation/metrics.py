"""The error measures of Ruymbeek and Vanroose, for results whose truth is known."""

import numpy as np

# The published beta, for images whose values run from 0 to 1.
_EDGE = 0.15


def informative_set(frames: np.ndarray, threshold: float = _EDGE) -> np.ndarray:
    """The pixels where, in some frame of `(time, [z,] y, x)`, some derivative exceeds `threshold`.

    Elsewhere the images say nothing about the motion.
    """
    edges = np.zeros(frames.shape[1:], bool)
    for frame in frames:
        edges |= (np.abs(np.gradient(frame)) > threshold).any(0)
    return edges


def flow_error(velocity: np.ndarray, truth: np.ndarray, where: np.ndarray) -> float:
    """The RMS length of the difference of two fields `(component, [z,] y, x)`, over a mask."""
    return float(np.sqrt(((velocity - truth) ** 2).sum(0)[where].mean()))


def image_error(image: np.ndarray, truth: np.ndarray) -> float:
    """The spectral norm of the difference of two 2D images: its largest singular value."""
    return float(np.linalg.norm(image - truth, 2))
