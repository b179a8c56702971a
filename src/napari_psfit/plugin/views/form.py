"""The pieces that every panel is made of."""

from __future__ import annotations

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from magicgui import widgets
from qtpy.QtCore import QEvent, QObject, Qt, Signal
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QComboBox,
    QDoubleSpinBox,
    QFormLayout,
    QFrame,
    QHBoxLayout,
    QLabel,
    QLayout,
    QLineEdit,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from napari_psfit.plugin.models.draft import is_typed
from napari_psfit.settings.declaring import Setting

_LABEL_WIDTH = 165
_MOST_LINES = 4


def field_of(setting: Setting) -> Any:
    """A setting's field, which magicgui chooses by its type."""
    name, label, tooltip = setting.name, setting.label, setting.help
    if is_typed(setting):
        blank = setting.blank if setting.default is None else str(setting.default)
        return text(name, label, tooltip, blank)
    if setting.kind is bool and setting.default is None:
        return choice(name, label, tooltip, [(setting.blank, None), ("off", False), ("on", True)])
    limits = {"min": setting.low, "max": setting.high} if setting.kind in (int, float) else {}
    return _made(name, label, tooltip, setting.default, setting.kind, **limits)


def _made(name: str, label: str, tooltip: str, value: Any, kind: Any, **options: Any) -> Any:
    field: Any = widgets.create_widget(
        value, kind, name, label=label, options={"tooltip": tooltip, **options}
    )
    if isinstance(field.native, QAbstractSpinBox):
        field.native.setKeyboardTracking(False)
    if isinstance(field.native, QDoubleSpinBox):
        field.native.installEventFilter(_EitherDecimalMark(field.native))
    if kind is bool:
        field.native.setText("")  # the form shows the label
    return field


def text(name: str, label: str, tooltip: str, blank: str = "auto") -> Any:
    """A field that may stay empty, and then shows `blank`."""
    field = widgets.LineEdit(name=name, label=label, tooltip=tooltip)
    field.native.setPlaceholderText(blank)
    return field


def choice(name: str, label: str, tooltip: str, options: Iterable[Any] = ()) -> Any:
    field = widgets.ComboBox(name=name, label=label, tooltip=tooltip, choices=list(options))
    field.native.setSizeAdjustPolicy(
        QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
    )
    return field


def radios(name: str, label: str, tooltip: str, options: Sequence[str]) -> Any:
    made: Any = widgets.RadioButtons
    field = made(
        list(options), "horizontal", value=options[0], name=name, label=label, tooltip=tooltip
    )
    field.native.layout().setContentsMargins(0, 0, 0, 0)
    return field


def number(name: str, label: str, tooltip: str, value: float, **options: Any) -> Any:
    return _made(name, label, tooltip, value, type(value), **options)


def slider(name: str, label: str, tooltip: str) -> Any:
    return widgets.Slider(value=0, name=name, label=label, tooltip=tooltip)


def check(name: str, label: str, tooltip: str) -> Any:
    return _made(name, label, tooltip, False, bool)


class _EitherDecimalMark(QObject):
    """A spin box drops the mark that is not its locale's, which would turn 4,5 into 45."""

    def eventFilter(self, box: QWidget, event: QEvent) -> bool:
        if event.type() != QEvent.Type.KeyPress or event.text() not in (",", "."):
            return False
        line = box.findChild(QLineEdit)
        line.insert(box.locale().decimalPoint())
        return True


class _WheelGuard(QObject):
    def eventFilter(self, watched: QWidget, event: QEvent) -> bool:
        is_passing = event.type() == QEvent.Type.Wheel and not watched.hasFocus()
        if is_passing:
            event.ignore()
        return bool(is_passing)


def guard_wheel(widget: QWidget) -> None:
    """Scrolling the page must not change a value that passes under the pointer."""
    widget.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
    widget.installEventFilter(_WheelGuard(widget))


class Form(QWidget):
    """Labelled magicgui fields, read and set by name. Only the user's changes emit `edited`."""

    edited = Signal(str, object)

    def __init__(self, *fields: Any, label_width: int = _LABEL_WIDTH) -> None:
        super().__init__()
        self.fields = {field.name: field for field in fields}
        self._labels = {}
        layout = QFormLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setVerticalSpacing(4)
        layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        for field in fields:
            label = self._labels[field.name] = QLabel(field.label)
            label.setMinimumWidth(label_width)
            for widget in (label, field.native):
                widget.setToolTip(_wrapped(field.tooltip))
            field.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
            field.changed.connect(lambda value, name=field.name: self.edited.emit(name, value))
            guard_wheel(field.native)
            layout.addRow(label, field.native)

    def __getitem__(self, name: str) -> Any:
        return self.fields[name].value

    def set_values(self, values: Mapping[str, Any]) -> None:
        for name in self.fields.keys() & values.keys():
            if self[name] != values[name]:
                with self.fields[name].changed.blocked():
                    self.fields[name].value = values[name]

    def set_options(self, name: str, options: Iterable[Any]) -> None:
        """Give a choice new (label, value) options. It keeps its value if that is among them."""
        field, options = self.fields[name], list(options)
        value = field.value
        with field.changed.blocked():
            field.choices = []  # or magicgui would match the options by their labels
            field.choices = options
            if value in field.choices:
                field.value = value

    def show_row(self, name: str, visible: bool) -> None:
        self._labels[name].setVisible(visible)
        self.fields[name].native.setVisible(visible)


class Note(QLabel):
    """Wrapped plain text that takes no room when empty."""

    def __init__(self, words: str = "") -> None:
        super().__init__()
        self._frame: _Bounded | None = None
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setWordWrap(True)
        self.setMinimumWidth(1)  # or a long path would widen the dock
        self.setText(words)
        if not words:
            self.hide()

    def say(self, words: str, is_error: bool = False) -> None:
        style = "border-left: 3px solid #e0503c; padding-left: 4px" if is_error else ""
        if style != self.styleSheet():
            self.setStyleSheet(style)
        self.setText(words)
        self.setVisible(bool(words))
        if self._frame is not None:
            self._frame.fit()

    def bounded(self) -> QWidget:
        """To lay out in its place: it scrolls beyond a few lines, and squeezes nothing away."""
        self._frame = _Bounded(self)
        return self._frame


class _Bounded(QScrollArea):
    def __init__(self, note: Note) -> None:
        super().__init__()
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setWidgetResizable(True)
        self.setWidget(note)
        self.fit()

    def fit(self) -> None:
        note = self.widget()
        most = _MOST_LINES * note.fontMetrics().lineSpacing()
        self.setFixedHeight(max(min(note.heightForWidth(self.width()), most), 0) + 4)
        if self.parent() is not None or not note.text():  # or it would be a window of its own
            self.setHidden(not note.text())

    def resizeEvent(self, event: QEvent) -> None:
        super().resizeEvent(event)
        self.fit()


def button(label: str, tooltip: str) -> QPushButton:
    made = QPushButton(label)
    made.setToolTip(_wrapped(tooltip))
    return made


def heading(words: str) -> QLabel:
    label = QLabel(words)
    label.setStyleSheet("font-weight: bold; padding-top: 4px")
    return label


def row(*parts: QWidget, stretch: int | None = None) -> QWidget:
    """`parts` side by side. The one at `stretch` takes the spare room."""
    made = _fill(QWidget(), QHBoxLayout(), parts)
    if stretch is not None:
        made.layout().setStretch(stretch, 1)
    return made


def column(*parts: QWidget) -> QWidget:
    return _fill(QWidget(), QVBoxLayout(), parts)


class Task(QWidget):
    """A button, above what its last press had to say."""

    def __init__(self, label: str, tooltip: str) -> None:
        super().__init__()
        self.start, self.note = button(label, tooltip), Note()
        _fill(self, QVBoxLayout(), (self.start, self.note))


class Fold(QWidget):
    """Parts behind a title. superqt's version clips parts that grow while it is open."""

    def __init__(self, title: str, *parts: QWidget) -> None:
        super().__init__()
        self._title, self._content = title, column(*parts)
        self.button = QPushButton()
        self.button.setCheckable(True)
        self.button.setStyleSheet("text-align: left")
        self.button.toggled.connect(self._show)
        _fill(self, QVBoxLayout(), (self.button, self._content))
        self._show(False)

    def _show(self, is_open: bool) -> None:
        self.button.setText(f"{'▾' if is_open else '▸'}  {self._title}")
        self._content.setVisible(is_open)


class Page(QWidget):
    """A tab: parts that scroll if the screen is short, above parts that stay put."""

    def arrange(self, parts: Iterable[QWidget], pinned: Iterable[QWidget] = ()) -> None:
        content = column(*parts)
        content.layout().addStretch()
        scroll = QScrollArea()
        scroll.setWidget(content)
        scroll.setWidgetResizable(True)
        scroll.setFrameShape(QFrame.Shape.NoFrame)
        scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 6, 6, 6)
        layout.setSpacing(4)
        layout.addWidget(scroll, 1)
        for part in pinned:
            layout.addWidget(part.bounded() if isinstance(part, Note) else part)


def _fill(made: QWidget, layout: QLayout, parts: Iterable[QWidget]) -> QWidget:
    made.setLayout(layout)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for part in parts:
        layout.addWidget(part)
    return made


def _wrapped(tooltip: str) -> str:
    """Qt wraps rich text only."""
    return tooltip if tooltip.startswith("<p>") else f"<p>{html.escape(tooltip)}</p>"
