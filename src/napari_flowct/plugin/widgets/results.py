"""Looking at a result: before and after, the arrows and their legend, and the plots."""

from functools import partial

import numpy as np
from magicgui.widgets import Container, FloatSlider, Label
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QSizePolicy

from napari_flowct.compute.motion.measures import unit_of
from napari_flowct.plugin.layers import TAG
from napari_flowct.plugin.scene import compare
from napari_flowct.plugin.session import Session
from napari_flowct.plugin.widgets.parts import Fold, Note, button, column, row

_LEGEND_HEIGHT = 16
# Fields of `ArrowStyle`, each with its label, range and tooltip.
_SLIDERS = {
    "density": ("density (factor)", 0.3, 3.0, "How closely the arrows stand."),
    "length": ("length (factor)", 0.2, 4.0, "How long the arrows are drawn."),
    "least_confidence": ("least confidence", 0.0, 1.0, "Hide arrows where the data say less."),
}


class Picture(Label):
    """An RGBA array, stretched to the width that there is."""

    def __init__(self, tooltip: str, height: int) -> None:
        super().__init__(tooltip=tooltip)
        self.native.setScaledContents(True)
        self.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        self.native.setMinimumWidth(1)
        self.native.setFixedHeight(height)

    def draw(self, pixels: np.ndarray) -> None:
        height, width, _ = pixels.shape
        buffer = pixels.tobytes()  # a QImage does not keep its buffer alive
        image = QImage(buffer, width, height, QImage.Format.Format_RGBA8888)
        self.native.setPixmap(QPixmap.fromImage(image.copy()))


class Results(Container):
    """Each part shows only while there is something for it to act on."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self.compare = button("", "Switch between the frames and the corrected images.", self._flip)
        self.colors, self.fastest = (
            Picture("The speed that an arrow's color means.", _LEGEND_HEIGHT),
            Note(),
        )
        self.fastest.native.setWordWrap(False)
        self.fastest.native.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        self.sliders = {
            name: FloatSlider(
                label=label, min=low, max=high, step=0.05, tooltip=tip, tracking=False
            )
            for name, (label, low, high, tip) in _SLIDERS.items()
        }
        style = column(*self.sliders.values(), labels=True)
        self.style = Fold("Arrows", style, "Change the arrows, without recomputing.", flat=True)
        self.arrows = column(row(Label(value="speed 0"), self.colors, self.fastest), self.style)
        self.plot = Picture(
            "Left: the misfit should drop with the flow, toward the noise. Right: the mean speed.",
            150,
        )
        super().__init__(widgets=[self.compare, self.arrows, self.plot], labels=False)
        self.margins = (0, 6, 0, 0)
        self._follow_session()
        for name, slider in self.sliders.items():
            slider.changed.connect(partial(self._restyle, name), max_args=1)
        session.changed.connect(self._follow_session)

    def _flip(self) -> None:
        if study := self.session.study:
            compare(study, after=not study.layers["corrected"].visible)

    def _restyle(self, name: str, value: float) -> None:
        self.session.restyle_arrows(**{name: value})

    def _follow_session(self) -> None:
        study = self.session.study
        layers = study.layers if study else {}
        self.compare.visible = comparable = "frames" in layers and "corrected" in layers
        if comparable:
            after = layers["corrected"].visible
            self.compare.text = "Show before correction" if after else "Show after correction"
        self.arrows.visible = "flow" in layers
        if (arrows := layers.get("flow")) is not None:
            colors = arrows.edge_colormap.map(np.linspace(0, 1, 256))
            self.colors.draw(np.tile(255 * colors, (_LEGEND_HEIGHT, 1, 1)).astype(np.uint8))
            _, unit = unit_of("speed", arrows.metadata[TAG].result)
            self.fastest.say(f"{arrows.edge_contrast_limits[1]:.3g} {unit}")
        for name, slider in self.sliders.items():
            with slider.changed.blocked():
                slider.value = getattr(self.session.arrow_style, name)
        plot = study.state.plot if study else None
        self.plot.visible = plot is not None
        if plot is not None:
            self.plot.draw(plot)
