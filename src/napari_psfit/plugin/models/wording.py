"""The library's messages in the widget's words: a field's label, where Python has a keyword."""

from __future__ import annotations

from functools import cache

from napari_psfit.base.errors import Keyword, reworded
from napari_psfit.calibration.options import OPTIONS
from napari_psfit.pipeline.steps import OPERATIONS, operation_of
from napari_psfit.settings import ALL_SETTINGS


def in_labels(message: str | BaseException) -> str:
    """``emccd=True`` becomes “EM gain” on."""
    return reworded(message, _label)


def _label(keyword: Keyword) -> str:
    if keyword.name not in _labels():
        return str(keyword)
    words, value = f"“{_labels()[keyword.name].partition(' (')[0]}”", keyword.value
    shown = ("off", "on")[value] if isinstance(value, bool) else value
    return words if value is None else f"{words} {shown}"


@cache
def _labels() -> dict[str, str]:
    options = [one for name in OPERATIONS for one in operation_of(name).options.values()]
    options = [one for one in reversed(options) if one.in_form]
    fields = (*options, *OPTIONS.values(), *ALL_SETTINGS.values())
    return {getattr(one, "fills", one.name): one.label for one in fields} | {"overwrite": "Replace"}
