"""The plots of misfit and speed as a picture, which can be drawn off the GUI thread."""

import numpy as np

from napari_flowct.io.result import Result
from napari_flowct.pipeline.picture import plot_misfit, plot_speed


def plot_image(result: Result) -> np.ndarray | None:
    """RGBA rows, or None for a result without a flow."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    if result.flow is None:
        return None
    figure = Figure((5.2, 2.3), dpi=140, layout="constrained")
    left, right = figure.subplots(1, 2)
    plot_misfit(left, result)
    plot_speed(right, result)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())
