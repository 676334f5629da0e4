"""Closed-form line integrals of ellipsoids under any affine motion, in 2D or 3D."""

import numpy as np
from scipy import linalg

import napari_flowct as fct

# Middle and half-axes ([z,] y, x) as shares of the image's side, and the value.
PARTS = [
    ((0, 0, 0), (0.35, 0.3, 0.34), 1.0),
    ((0.1, -0.1, 0.12), (0.15, 0.1, 0.06), 0.8),
    ((-0.08, 0.12, -0.1), (0.12, 0.06, 0.12), -0.7),
]


def grid(shape, fine=1):
    axes = [(np.arange(n * fine) - (n * fine - 1) / 2) / fine for n in shape]
    return np.stack(np.meshgrid(*axes, indexing="ij"))


def mean_of_blocks(values, fine, axes):
    for axis in axes:
        values = values.reshape(*values.shape[:axis], -1, fine, *values.shape[axis + 1 :])
        values = values.mean(axis=axis + 1)
    return values


class Ellipses:
    """The velocity at point p is `rates @ p + drift`; `PARTS` is the object at time 0.5."""

    def __init__(self, shape, rates=0, drift=0, parts=PARTS):
        self.shape, n = shape, len(shape)
        self.generator = np.zeros((n + 1, n + 1))
        self.generator[:n, :n], self.generator[:n, n] = rates, drift
        self.parts = [
            (np.multiply(m[-n:], shape), np.multiply(h[-n:], shape), v) for m, h, v in parts
        ]

    @property
    def flow(self):
        points = np.concatenate([grid(self.shape), np.ones((1, *self.shape))])
        return fct.Flow.steady(np.tensordot(self.generator[:-1], points, 1))

    def _back(self, points, time):
        """Where `(..., component)` points at this time were at time 0.5."""
        matrix = linalg.expm(self.generator * (0.5 - time))
        return points @ matrix[:-1, :-1].T + matrix[:-1, -1]

    def dilution(self, time):
        return np.exp(np.trace(self.generator) * (0.5 - time))

    def image(self, time=0.5):
        points = self._back(np.moveaxis(grid(self.shape, 4), 0, -1), time)
        fine = sum(v * ((((points - m) / h) ** 2).sum(-1) < 1) for m, h, v in self.parts)
        return mean_of_blocks(fine, 4, range(len(self.shape))).astype(np.float32)

    def scan(self, angles, geometry=None, *, mass=False, **options):
        """An acquisition whose pixel size is 1 at the axis."""
        geometry = geometry or fct.ParallelBeam()
        detector = (*self.shape[:-2], self.shape[-1])
        empty = fct.Acquisition(
            np.zeros((len(angles), *detector)), angles, geometry=geometry, **options
        )
        *z, u = grid(detector, 2)
        if geometry.center is not None:
            u = u + (detector[-1] - 1) / 2 - geometry.center
        views = []
        for angle, time in zip(angles, empty.times, strict=True):
            cos, sin = np.cos(angle), np.sin(angle)
            on_axis = np.stack([*z, -u * sin, u * cos], axis=-1)
            along = np.array([*(0 for _ in z), -cos, -sin]) + 0 * on_axis
            if isinstance(geometry, fct.FanBeam):
                along = geometry.source_to_axis * along + on_axis
                along /= np.linalg.norm(along, axis=-1, keepdims=True)
            start, total = self._back(on_axis, time), 0
            step = self._back(on_axis + along, time) - start
            for middle, half, value in self.parts:
                p, d = (start - middle) / half, step / half
                a, b, c = (d * d).sum(-1), (p * d).sum(-1), (p * p).sum(-1) - 1
                total = total + 2 * value * np.sqrt(np.maximum(b * b - a * c, 0)) / a
            views.append(total * (self.dilution(time) if mass else 1))
        data = mean_of_blocks(np.array(views), 2, range(1, len(self.shape)))
        return fct.Acquisition(data, angles, geometry=geometry, **options)


def turn(views, scans=1, arc=np.pi):
    return np.arange(views * scans) * arc / views


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
