"""What labs measure from a flow: displacement, speed, spin, strain and tracks."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any, Protocol, runtime_checkable

import numpy as np

from napari_flowct.compute.measurement.geometry import Geometry, image_pixel_size
from napari_flowct.compute.motion.field import (
    Flow,
    by_body,
    displacements_on,
    errors_on,
    trajectories,
    velocity_on,
)
from napari_flowct.compute.runtime.arguments import (
    OneOf,
    Step,
    Time,
    checked,
)
from napari_flowct.compute.runtime.errors import InputError, require_choice
from napari_flowct.compute.runtime.progress import each

# Components by name, each with its quantity and its axes, counted from the last.
COMPONENTS = {
    f"{quantity}-{axes}": (quantity, tuple("zyx".index(axis) - 3 for axis in axes))
    for quantity, names in {"displacement": "x y z", "strain": "xx yy zz xy xz yz"}.items()
    for axes in names.split()
}
# The powers of length and of time in each quantity's unit.
QUANTITIES = {
    "displacement": (1, 0),
    "distance": (1, 0),
    "velocity": (1, -1),
    "speed": (1, -1),
    "divergence": (0, -1),
    "curl": (0, -1),
    "vorticity": (0, -1),
    "strain": (0, 0),
    "volumetric-strain": (0, 0),
    "equivalent-strain": (0, 0),
}
QUANTITIES |= {name: QUANTITIES[whole] for name, (whole, _) in COMPONENTS.items()}
# One number per pixel, so that an image can show them.
SCALARS = tuple(q for q in QUANTITIES if q not in ("displacement", "velocity", "curl", "strain"))
GRIDS = ("current", "reference")
FIRST_IMAGE_TIME = 0.5


@runtime_checkable
class Experiment(Protocol):
    """What an `Acquisition` knows of its duration and units; anything else that does will serve."""

    @property
    def geometry(self) -> Geometry: ...
    @property
    def n_scans(self) -> int: ...
    @property
    def seconds_per_scan(self) -> float | None: ...


def unit_of(quantity: str, acquisition: Experiment | None = None) -> tuple[float, str]:
    """The factor from pixels and scans to the unit that `measure` uses, and that unit's name.

    Strains have no unit; their name is empty.
    """
    require_choice("quantity", quantity, QUANTITIES)
    pixel, length, scan, time = 1.0, "px", 1.0, "scan"
    if acquisition is not None and acquisition.geometry.unit:
        pixel, length = image_pixel_size(acquisition.geometry), acquisition.geometry.unit
    if acquisition is not None and acquisition.seconds_per_scan:
        scan, time = acquisition.seconds_per_scan, "s"
    lengths, times = QUANTITIES[quantity]
    name = length * lengths
    return pixel**lengths * scan**times, f"{name or 1}/{time}" if times else name


@checked
def measure(
    flow: Flow,
    quantity: Annotated[str, OneOf(QUANTITIES)],
    acquisition: Experiment | None = None,
    *,
    times: Any = None,
    since: Time = FIRST_IMAGE_TIME,
    grid: Annotated[str, OneOf(GRIDS)] = "current",
    step: Step = 1,
    error: bool = False,
) -> np.ndarray:
    """Measure a quantity at every pixel.

    Parameters
    ----------
    flow
        The motion, 2D or 3D.
    quantity
        At an instant: "velocity", its length "speed", "divergence", "curl" and "vorticity" (in 2D
        positive counterclockwise as displayed; in 3D the length of the curl).
        Since a time: "displacement", its length "distance", "strain" (the Green-Lagrange tensor E,
        which rotation leaves at zero), "volumetric-strain" (the relative change of area or volume)
        and "equivalent-strain" (von Mises, of E; in 2D for plane strain).
        One component, such as "displacement-x" or "strain-xy". x points right and y down.
    acquisition
        Gives the default times, and the units: its geometry's unit of length if that has a name,
        and seconds if it has timestamps. Otherwise the units are pixels and scans.
    times
        In scans; by default the middle of each scan.
    since
        The time that displacement and strain count from; by default the middle of the first scan.
    grid
        Where displacement and strain are placed: "current", where the matter is at each time, so
        that they overlay that time's image; or "reference", where it was at `since`.
    step
        Measure only at every so many pixels, which makes large volumes affordable.
    error
        Give the quantity's standard error instead, in the same shape and unit.

    Returns
    -------
    ndarray
        `(time, [z,] y, x)`. Vectors have one more axis after time, and "strain" has two. Their
        components are in array-axis order.
    """
    times = _checked_times(acquisition, times, since)
    factor, _ = unit_of(quantity, acquisition)

    require_axes(quantity, len(flow.shape))
    axes = [np.arange(0, n, step) for n in flow.shape]
    job = partial(measure_on, flow, quantity, axes, step, since=since, grid=grid, error=error)
    values = np.stack(each("Measuring", job, times), dtype=np.float32)
    values *= factor
    return values


def has_axes(quantity: str, ndim: int) -> bool:
    return quantity not in COMPONENTS or min(COMPONENTS[quantity][1]) >= -ndim


def require_axes(quantity: str, ndim: int) -> None:
    if not has_axes(quantity, ndim):
        raise InputError(f"A slice has no {quantity}. Choose a component along x and y.")


def measure_on(
    flow: Flow,
    quantity: str,
    axes: Sequence[np.ndarray],
    step: int,
    time: float,
    *,
    since: float,
    grid: str = "current",
    error: bool = False,
) -> np.ndarray:
    """In pixels and scans, at one time, on a grid whose `axes` are `step` pixels apart."""
    quantity, component = COMPONENTS.get(quantity, (quantity, ()))
    span: tuple[float, float | None]
    if QUANTITIES[quantity][1]:
        span, values_of = (time, None), partial(_rate, quantity, step, time)
    else:
        ends = (time, since) if grid == "current" else (since, time)
        span, values_of = ends, partial(_deformation, quantity, step, ends, grid == "current")
    if error:
        return _error(quantity, span, flow, axes)[component]
    # Each body is measured by itself, so that a crack is no strain.
    return by_body(flow, axes, span[0], values_of, margin=2)[component]


def label_of(quantity: str, acquisition: Experiment | None, *, error: bool = False) -> str:
    """As on an axis or a color bar: "speed (mm/s)"."""
    unit = unit_of(quantity, acquisition)[1]
    return quantity + " error" * error + (f" ({unit})" if unit else "")


@checked
def track(
    flow: Flow,
    points: Any,
    acquisition: Experiment | None = None,
    *,
    times: Any = None,
    since: Time = FIRST_IMAGE_TIME,
    physical: bool = False,
) -> np.ndarray:
    """Follow the matter that is at `points` at time `since`, forward and backward in time.

    `points` is `(point, component)`: array indices `([z,] y, x)`, whole or not. The result is
    `(time, point, component)`, also in pixels, or with `physical` in the unit of length that
    `measure` uses, from the middle of pixel 0. The other arguments are those of `measure`.
    """
    times = _checked_times(acquisition, times, since)
    starts = np.atleast_2d(_numbers(points))
    if starts.shape[1:] != (len(flow.shape),) or not np.isfinite(starts).all():
        raise InputError(
            f"Give each point as {len(flow.shape)} finite numbers, "
            f"its place in an image of shape {flow.shape}."
        )
    paths = trajectories(flow, starts, since, times)
    return paths * unit_of("distance", acquisition)[0] if physical else paths


def _numbers(values: Any) -> np.ndarray:
    """As floats; whatever is not numbers becomes one NaN."""
    try:
        return np.array(values, float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def _checked_times(acquisition: Experiment | None, times: Any, since: Any) -> np.ndarray:
    last = np.inf if acquisition is None else acquisition.n_scans
    if times is None:
        if acquisition is None:
            raise InputError("Give the times, in scans, or the acquisition for one time per scan.")
        times = np.arange(last) + FIRST_IMAGE_TIME
    chosen, start = _numbers(times).ravel(), _numbers(since)
    both = np.append(chosen, start)
    if (
        not chosen.size
        or start.ndim
        or not (np.isfinite(both) & (both >= 0) & (both <= last)).all()
    ):
        raise InputError(
            f"Nothing can be measured at times {times!r} since {since!r}. "
            f"Give times in scans, from 0 {'up' if acquisition is None else f'to {last}'}."
        )
    return chosen


def _gradient(vectors: np.ndarray, step: int) -> np.ndarray:
    """`[i, j]` is the derivative of component i along axis j."""
    gradient = np.zeros((len(vectors), *vectors.shape), np.float32)
    for axis, n in enumerate(vectors.shape[1:]):
        if n > 1:
            gradient[:, axis] = np.gradient(vectors, step, axis=axis + 1, edge_order=min(n - 1, 2))
    return gradient


def _rate(
    quantity: str, step: int, time: float, flow: Flow, axes: Sequence[np.ndarray]
) -> np.ndarray:
    velocity = velocity_on(flow, axes, time)
    if quantity in ("velocity", "speed"):
        return velocity if quantity == "velocity" else np.linalg.norm(velocity, axis=0)
    gradient = _gradient(velocity, step)
    if quantity == "divergence":
        return np.trace(gradient)
    planes = [(0, 1)] if len(velocity) == 2 else [(1, 2), (2, 0), (0, 1)]
    curl = np.stack([gradient[j, i] - gradient[i, j] for i, j in planes])
    if quantity == "curl":
        return curl
    return curl[0] if len(curl) == 1 else np.linalg.norm(curl, axis=0)


def _deformation(
    quantity: str,
    step: int,
    span: tuple[float, float],
    backward: bool,
    flow: Flow,
    axes: Sequence[np.ndarray],
) -> np.ndarray:
    if tuple(map(len, axes)) == flow.shape:
        moved = flow.displacement(*span)
    else:
        moved = displacements_on(flow, axes, span[0], span[1:])[0]
    if quantity == "displacement":
        return -moved if backward else moved
    if quantity == "distance":
        return np.linalg.norm(moved, axis=0)
    identity = np.eye(len(moved), dtype=np.float32)
    stretch = identity + np.moveaxis(_gradient(moved, step), (0, 1), (-2, -1))
    if backward:
        # Where a wild flow folds space there is no inverse, and no strain to speak of.
        stretch[np.linalg.det(stretch) <= 0] = np.nan
        stretch = np.linalg.inv(stretch)
    if quantity == "volumetric-strain":
        return np.linalg.det(stretch) - 1
    strain = np.moveaxis((stretch.mT @ stretch - identity) / 2, (-2, -1), (0, 1))
    if quantity == "strain":
        return strain
    deviatoric_squared = (strain**2).sum((0, 1)) - np.trace(strain) ** 2 / 3
    return np.sqrt(2 / 3 * deviatoric_squared.clip(0))


def _error(
    quantity: str, span: tuple[float, float | None], flow: Flow, axes: Sequence[np.ndarray]
) -> np.ndarray:
    """The error of a slope is that of the field, over the length in which that error changes."""
    errors = errors_on(flow, axes, *span)
    if quantity in ("velocity", "displacement"):
        return errors
    if quantity in ("speed", "distance"):
        return np.sqrt(np.square(errors).mean(axis=0))
    squares = np.square(errors / np.float32(flow.report.get("error_length", np.nan)))
    if quantity == "strain":
        diagonal = np.eye(len(axes)).reshape(len(axes), len(axes), *[1] * len(axes))
        return np.sqrt((squares[:, None] + squares) / 4 * (1 + diagonal))
    if quantity == "curl" and len(axes) == 3:
        return np.sqrt(squares.sum(axis=0) - squares)
    total = np.sqrt(squares.sum(axis=0))
    return (
        total[None] if quantity == "curl" else total / (2 if quantity == "equivalent-strain" else 1)
    )
