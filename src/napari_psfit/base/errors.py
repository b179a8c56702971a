"""The package's errors and its warning, and the checks of single values that raise them."""

import inspect
import math
import warnings
from collections.abc import Callable, Collection
from contextvars import ContextVar
from numbers import Integral, Real
from string import Formatter
from types import FrameType
from typing import NamedTuple


class Keyword(NamedTuple):
    """An option that a message names, and perhaps the value to give it."""

    name: str
    value: object = None

    def __str__(self) -> str:
        return self.name if self.value is None else f"{self.name}={self.value!r}"


class Message(str):
    """Text that knows which of its parts are options, so that each front end can word those."""

    parts: tuple[str | Keyword, ...] = ()


def worded(template: str, *values: object) -> Message:
    """`template`, in which ``{name}`` is that option, and each ``{}`` is one of `values`.

    A value is a `Keyword`, a message, an error, or any text. Users' text is never the template.
    """
    pending, parts = iter(values), list[str | Keyword]()
    for text, name, *_ in Formatter().parse(template):
        parts.append(text)
        value = "" if name is None else Keyword(name) if name else next(pending)
        if isinstance(value, BaseException):
            value = message_of(value)
        if isinstance(value, Message):
            parts += value.parts
        else:
            parts.append(value if isinstance(value, Keyword) else str(value))
    message = Message("".join(map(str, parts)))
    message.parts = tuple(parts)
    return message


def reworded(message: str | BaseException, word: Callable[[Keyword], str]) -> str:
    """A message, or that of an error or a warning, with each option as `word` gives it."""
    text = message_of(message) if isinstance(message, BaseException) else message
    parts = text.parts if isinstance(text, Message) else (text,)
    return "".join(word(part) if isinstance(part, Keyword) else part for part in parts)


def message_of(error: BaseException) -> str:
    """As ``str(error)``, which would lose a message's options."""
    return error.args[0] if error.args and isinstance(error.args[0], Message) else str(error)


class PsfitError(ValueError):
    """Bad input. The message names the cause and the cure."""

    # Never a RuntimeError: napari's generator workers swallow those.


class MissingFileError(PsfitError, FileNotFoundError):
    """A file that is not there."""


class DeviceError(PsfitError):
    """A device that was asked for by name cannot be used."""


class PsfitWarning(UserWarning):
    """The work goes on, on an assumption or with a loss that the user should know of."""


caller: ContextVar[tuple[FrameType, int] | None] = ContextVar("caller", default=None)
"""The user's frame and line, for work that was moved to another thread than theirs."""


collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
"""A list that takes this thread's warnings, in place of Python."""


def find_caller() -> tuple[FrameType, int]:
    """The frame and line that called into the package."""
    frame = outside = inspect.currentframe()
    while frame is not None:
        if str(frame.f_globals.get("__name__")).partition(".")[0] == "napari_psfit":
            outside = frame.f_back or frame
        frame = frame.f_back
    assert outside is not None
    return outside, outside.f_lineno


def warn(message: str) -> None:
    """Issue a `PsfitWarning` at the user's own line, however deep in the package it arises."""
    if (notes := collected.get()) is not None:
        notes.append(message)
        return
    frame, line = caller.get() or find_caller()
    warnings.warn_explicit(
        message,
        PsfitWarning,
        frame.f_code.co_filename,
        line,
        module=str(frame.f_globals.get("__name__")),
        registry=frame.f_globals.setdefault("__warningregistry__", {}),
    )


def check_number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> float:
    """Return `value` as a finite float from `low` (excluded if `above`) to `high`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and low <= number <= high and not (above and number == low):
            return number
    limits = []
    if low > -math.inf:
        limits.append(f" above {low:g}" if above else f" of at least {low:g}")
    if high < math.inf:
        limits.append(f" no more than {high:g}")
    raise _refusal(name, f"a finite number{' and'.join(limits)}", value)


def check_integer(name: str, value: object, low: int, high: int | None = None) -> int:
    """Return `value` as an int from `low` to `high`."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if low <= number and (high is None or number <= high):
            return number
    span = f"of at least {low}" if high is None else f"from {low} to {high}"
    raise _refusal(name, f"a whole number {span}", value)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value`, which must be one of `choices`."""
    if isinstance(value, str) and value in choices:
        return value
    raise _refusal(name, f"one of {', '.join(map(repr, choices))}", value)


def _refusal(name: str, wanted: str, value: object) -> PsfitError:
    return PsfitError(worded("{} must be {}, not {}.", Keyword(name), wanted, repr(value)))
