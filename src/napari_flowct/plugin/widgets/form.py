"""A stage's controls as magicgui widgets, kept equal to the session's entries."""

from functools import partial
from typing import Any

from magicgui.widgets import CheckBox, Container, FileEdit, LineEdit, Widget
from napari.layers import Image, Labels, Layer, Points

from napari_flowct.plugin.controls import Control, Kind, Stage
from napari_flowct.plugin.session import Session
from napari_flowct.plugin.widgets.parts import Fold, column, menu, named_choices

_LAYER_TYPES = {Kind.IMAGE: Image, Kind.LABELS: Labels, Kind.POINTS: Points}


class Form(Container):
    """`fields` holds the widget of each control, by name."""

    def __init__(self, session: Session, stage: Stage) -> None:
        self.session, self.stage = session, stage
        self.fields = {control.name: self._field(control) for control in stage.controls}
        basic, advanced = (
            column(*(self.fields[c.name] for c in stage.controls if c.advanced == a), labels=True)
            for a in (False, True)
        )
        self.advanced = Fold("Advanced", advanced, "Settings that are rarely needed.", flat=True)
        super().__init__(widgets=[basic, self.advanced], labels=False)
        self.margins = (0, 0, 0, 0)
        self._follow_session()
        for name, field in self.fields.items():
            _editor(field).changed.connect(partial(session.enter, stage, name), max_args=1)
        session.edited.connect(self._follow_session)

    def _field(self, control: Control) -> Widget:
        options: dict[str, Any] = {"name": control.name, "label": control.label}
        options["tooltip"] = control.tooltip
        default = self.stage.default(control)
        if control.kind is Kind.FLAG:
            return CheckBox(**options)
        if control.kind is Kind.SWITCH:
            return menu(choices=[(control.blank, None), ("yes", True), ("no", False)], **options)
        if control.kind is Kind.CHOICE:
            automatic = [(control.blank, None)] if default is None else []
            return menu(choices=automatic + [(c, c) for c in control.choices], **options)
        if control.kind in _LAYER_TYPES:
            return menu(choices=partial(self._layers, _LAYER_TYPES[control.kind]), **options)
        if control.kind in (Kind.FILE, Kind.NEW_FILE):
            options["mode"] = "r" if control.kind is Kind.FILE else "w"
            field: Any = FileEdit(**options)
            field.choose_btn.text, field.choose_btn.tooltip = "…", "Browse."
            field.line_edit.min_width = 60
        else:
            field = LineEdit(**options)
        _editor(field).native.setPlaceholderText(control.blank if default is None else str(default))
        return field

    def _layers(self, kind: type[Layer], _menu: Widget) -> list[tuple[str, Any]]:
        layers = self.session.viewer.layers
        return named_choices(
            [("none", None), *((x.name, x) for x in layers if isinstance(x, kind))]
        )

    def _follow_session(self) -> None:
        entries = self.session.entries(self.stage)
        applicable = self.stage.applicable(entries, self.session.facts)
        for control in self.stage.controls:
            field = self.fields[control.name]
            editor = _editor(field)
            entry = entries.get(control.name)
            if isinstance(editor, LineEdit):
                entry = entry or ""
            elif entry is None:
                entry = self.stage.default(control)
            with editor.changed.blocked():
                if control.kind in _LAYER_TYPES:
                    editor.reset_choices()
                if editor.value != entry:
                    editor.value = entry
            field.visible = control in applicable
        self.advanced.visible = any(control.advanced for control in applicable)


def _editor(field: Any) -> Any:
    """A file's field is used as text, because it may also name an array inside the scan's file."""
    return field.line_edit if isinstance(field, FileEdit) else field
