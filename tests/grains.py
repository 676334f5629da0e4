"""Closed-form views of Gaussian grains that ride on a flow which is no spline."""

import numpy as np
from ellipses import grid

import napari_flowct as fct


class Grains:
    """`pace(t)` multiplies the flow."""

    def __init__(self, shape, count, width, speed=1.5, pace=np.ones_like):
        rng, n = np.random.default_rng(0), shape[-1]
        self.shape, self.width, self.speed, self.pace = shape, width, speed, pace
        radius, bearing = 0.42 * n * np.sqrt(rng.random(count)), 2 * np.pi * rng.random(count)
        height = shape[0] * (rng.random(count) - 0.5)
        self.start = np.array([height, radius * np.sin(bearing), radius * np.cos(bearing)])

    def velocity(self, points, t):
        z, y, x = 2 * np.pi * points / self.shape[-1]
        rise = (len(self.shape) == 3) * 0.3 * np.sin(z + x)
        field = np.array([rise, np.cos(x) * np.sin(y), -np.sin(x) * np.cos(y)])
        return self.speed * self.pace(np.float64(t)) * field

    def _profiles(self, count, middles):
        return np.exp(-0.5 * ((grid((count,))[0] - middles[:, None]) / self.width) ** 2)

    def scan(self, scans, views, noise):
        times, points, data = np.arange(scans * views) / views, self.start, []
        for t in times:
            z, y, x = points
            across = self._profiles(self.shape[-1], x * np.cos(np.pi * t) - y * np.sin(np.pi * t))
            rows = self._profiles(self.shape[0], z).T if len(self.shape) == 3 else np.ones(len(z))
            data.append(self.width * np.sqrt(2 * np.pi) * rows @ across)
            halfway = points + self.velocity(points, t) / (2 * views)
            points = points + self.velocity(halfway, t + 0.5 / views) / views
        noisy = np.random.default_rng(1).normal(data, noise)
        return fct.Acquisition(
            noisy, np.pi * times, geometry=fct.ParallelBeam((self.shape[-1] - 1) / 2)
        )

    def error(self, flow, t):
        """The mean among the grains, in pixels a scan."""
        points = grid((1, *self.shape)[-3:])
        inside = (np.hypot(*points[1:]) < 0.38 * self.shape[-1]) & (
            abs(points[0]) < 0.4 * self.shape[0]
        )
        found = flow.velocity(t).reshape(-1, *inside.shape)
        return np.linalg.norm(found - self.velocity(points, t)[-len(found) :], axis=0)[
            inside
        ].mean()
