"""Small widgets that the others are built from."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from magicgui.widgets import ComboBox, Container, Label, PushButton, Widget
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QFrame, QScrollArea, QSizePolicy

_LEAST_WIDTH = 350


class Note(Label):
    """Wrapped plain text, whatever markup a name in it may hold. It hides while it is empty."""

    def __init__(self) -> None:
        super().__init__(visible=False)
        self.native.setTextFormat(Qt.TextFormat.PlainText)
        self.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.native.setWordWrap(True)
        policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Minimum)
        policy.setHeightForWidth(True)
        self.native.setSizePolicy(policy)

    def say(self, text: str) -> None:
        self.value, self.visible = text, bool(text)


class Fold(Container):
    """A heading that shows or hides its content when it is clicked."""

    def __init__(self, title: str, content: Widget, tooltip: str, *, flat: bool = False) -> None:
        self.title, self.content = title, content
        self.heading = button(title, tooltip, lambda: self.unfold(not self.unfolded))
        clear = "background: transparent;" if flat else ""
        self.heading.native.setStyleSheet(f"QPushButton {{text-align: left; {clear}}}")
        super().__init__(widgets=[self.heading, content], labels=False)
        _tighten(self)
        self.unfold(False)

    @property
    def unfolded(self) -> bool:
        return not self.content.native.isHidden()

    def unfold(self, unfolded: bool = True) -> None:
        self.content.visible = unfolded
        self.heading.text = f"{'▾' if unfolded else '▸'}  {self.title}"


def button(text: str, tooltip: str, action: Callable[[], object]) -> PushButton:
    widget = PushButton(text=text, tooltip=tooltip)
    widget.native.clicked.connect(lambda: action())
    return widget


def menu(**options: Any) -> ComboBox:
    """A drop-down list that a long name does not widen."""
    widget = ComboBox(**options)
    widget.native.setSizeAdjustPolicy(
        QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
    )
    widget.native.setMinimumContentsLength(8)
    return widget


def named_choices(choices: Iterable[tuple[str, Any]]) -> list[tuple[str, Any]]:
    """magicgui drops a choice whose name repeats, so such names get a prime."""
    distinct: dict[str, Any] = {}
    for name, choice in choices:
        while name in distinct:
            name += "'"
        distinct[name] = choice
    return list(distinct.items())


def column(*widgets: Widget, labels: bool = False) -> Container:
    container = Container(widgets=widgets, labels=labels)
    if labels:  # magicgui measures them before napari's font applies
        container.native.setStyleSheet("QLabel {min-width: 9em;}")
    return _tighten(container)


def row(*widgets: Widget) -> Container:
    return _tighten(Container(widgets=widgets, layout="horizontal", labels=False))


def _tighten(container: Container) -> Container:
    container.margins = (0, 0, 0, 0)
    container.native.layout().setSpacing(3)
    return container


class Dock(Container):
    """`fixed` widgets on top and the others in a scroll area, so that it fits any screen."""

    def __init__(self, fixed: Sequence[Widget], scrolling: Sequence[Widget]) -> None:
        super().__init__(widgets=fixed, labels=False)
        self.body = column(*scrolling)
        self.body.native.layout().addStretch()
        self.scroller = QScrollArea()
        self.scroller.setWidgetResizable(True)
        self.scroller.setFrameShape(QFrame.Shape.NoFrame)
        self.scroller.setWidget(self.body.native)
        self.native.layout().addWidget(self.scroller, stretch=1)
        self.native.layout().setSpacing(5)
        self.margins = (6, 4, 6, 4)
        self.min_width = _LEAST_WIDTH
